"""Advice of ``solve`` and ``score``. That on other tools' designs is in tests/cli/test_score_conventions.py."""

import re
from pathlib import Path

import numpy as np
import pytest

import torchbf
from tests import commands
from tests.advice.following import APART, GAINS, H, advice, close, one_stream, run, shared
from tests.cli.scoring import link_rate, users_rates
from tests.cli.test_score_stored import as_an_early_file
from tests.helpers import gaussian

DIGITAL = "solve h.npy --layout torchbf --solver fully-digital --streams 1"
USERS = "solve users.npy --layout batch,subcarrier,user,tx --chains 2"
PILOTS = "--pilot-frames 2 --estimator least-squares"


@pytest.fixture(autouse=True)
def files(folder):
    np.save("h.npy", H), np.save("users.npy", APART)


def test_a_link_budget_that_is_missing_half_given_or_not_needed():
    np.save("h.npy", H * 1e-6)
    advice("include path loss, and need a link budget. Check the SNR, or power and noise", run, DIGITAL)
    advice("give either the SNR in dB .*, or both power and noise in dBm", run, f"{DIGITAL} --power-dbm 33")
    budget = "--power-dbm 40 --noise-dbm -90"
    for flags in (budget, "--snr-db 130"):
        close(run(f"{DIGITAL} {flags}"), one_stream(H, 10))
    np.save("h.npy", H)
    advice("are normalised, and need no link budget", run, f"{DIGITAL} {budget}")
    close(run(DIGITAL), one_stream(H))


def test_users_that_stand_alone_are_grouped():
    np.save("list.npy", APART.reshape(6, 4))
    line = "solve list.npy --layout batch,tx --solver fully-digital"
    (flag,) = advice(r"each sample has one user; (\S+) N groups them", run, f"{line} --multi-user")
    close(run(f"{line} --multi-user {flag} 2"), shared())


def test_weights():
    (example,) = advice("--weights takes numbers, as in (.*), or random", run, f"{USERS} --weights first")
    np.save("four.npy", np.eye(4)[None, None] + 0j)
    weights = np.array(example.split(","), float)
    powers = weights / weights.sum() * (100 + 4) - 1  # water-filling
    line = f"solve four.npy --layout batch,subcarrier,user,tx --solver fully-digital --snr-db 20 --weights {example}"
    close(run(line), weights @ np.log2(1 + powers))
    run(f"{USERS} --weights random")
    kept = torchbf.load_results("rates.npz")
    Path("rates.npz").rename("d.npz")
    advice("--weights random is for solve; leave it out", run, "score users.npy d.npz --weights random")
    each = users_rates(APART.numpy(), kept.design.precoder.numpy())
    close(run("score users.npy d.npz"), (each * kept.arrays["weights"].numpy()).sum(-1))


def test_a_design_below_the_power_and_an_unread_combiner():
    channel, precoder, combiner = (gaussian(6, 3, *shape).numpy() for shape in ((2, 4), (4, 1), (2, 1)))
    np.save("h.npy", channel)
    precoder /= np.linalg.norm(precoder, axis=-2, keepdims=True)
    np.savez("d.npz", F=precoder)
    line = "score h.npy d.npz --layout torchbf --snr-db 10"
    (flag,) = advice(r"at most 0.1 times the power; (\S+) scales it to that", run, line)
    line, precoder = f"{line} {flag}", precoder * 10**0.5
    close(run(line), link_rate(channel, precoder))
    np.savez("d.npz", F=precoder, mine=combiner)
    read, unread = advice("could be the digital_combiner; use (.*) if it is, and (.*) if it is not", run, line)
    close(run(f"{line} {read}"), link_rate(channel, precoder, combiner))
    close(run(f"{line} {unread}"), link_rate(channel, precoder))


@pytest.mark.parametrize("flags", ["--group-seed 2", "--ignore-stored group-seed"])
def test_the_users_of_a_design_file(flags):
    users = gaussian(6, 4)
    np.save("list.npy", users)
    run("solve list.npy --layout user,tx --users 2 --group-seed 1 --chains 2 --digital rzf")
    kept = torchbf.load_results(Path("rates.npz").rename("d.npz"))
    (named,) = advice("leave out (.*) to take those of its file", run, f"score list.npy d.npz {flags}")
    assert flags.split()[0] in named
    groups = users[kept.arrays["channel_indices"]][:, None].numpy()
    close(run("score list.npy d.npz"), users_rates(groups, kept.design.precoder.numpy()).sum(-1))


def test_an_early_file_of_uplink_channels(capsys):
    square = gaussian(3, 2, 4, 4)
    np.save("h.npy", square)
    run(f"{DIGITAL} --uplink")
    as_an_early_file(torchbf.load_results("rates.npz"), "d.npz")
    run("score h.npy d.npz")
    (flag,) = re.search(r"it does not record (\S+), so give that if solve had it", capsys.readouterr().out).groups()
    close(run(f"score h.npy d.npz {flag}"), one_stream(square))


def test_an_objective_is_only_measured_behind_pilots():
    line = f"{USERS} {PILOTS} --pilot-snr-db 120 --objective min-rate --objective-effort 0"
    (flag,) = advice(r"only from pilots; (\S+) measures it without a search", run, line)
    close(run(f"{line} {flag}"), shared(), rtol=1e-3)
    close(np.load("rates.npz")["objective"], shared() / 2, rtol=1e-3)
    advice("--power-constraint antenna searches .* from pilots$", run, f"{line} --power-constraint antenna")


def test_an_objective_of_the_users_is_loaded_only_when_asked(capsys):
    Path("own_goal.py").write_text(
        "import torchbf\ndef first(h, design, noise):\n    return torchbf.user_rates(h, design, noise)[:, 0]"
    )
    run(f"{USERS} --objective own_goal.first --measure-only --objective-effort 0")
    Path("rates.npz").rename("d.npz")
    run("score users.npy d.npz")
    name, flag = re.search(r"objective '(.*)', which only (\S+) loads and measures", capsys.readouterr().out).groups()
    run(f"score users.npy d.npz {flag} {name}")
    close(np.load("rates.npz")["objective"], shared() / 2)


def test_the_pilots_settings_need_pilots():
    line = f"{USERS} --pilot-snr-db 120 --coherence-symbols 24"
    (flag,) = advice(r"needs a pilot-limited beamformer; put a solver into .* does with (\S+)", run, line)
    # Each of the two users sends in two frames, and in one more through the chosen beams.
    close(run(f"{line} {flag} 2 --estimator least-squares"), shared() * (1 - 6 / 24), rtol=1e-3)


def test_block_diagonalisation_gives_way_to_wmmse():
    """Two users hear the same one beam, so that the best is to serve one of them."""
    np.save("twins.npy", APART[:, :, :1].repeat_interleave(2, 0).expand(-1, -1, 2, -1))
    line = "solve twins.npy --layout user,subcarrier,rx,tx --users 2 --streams 1"
    words = r"to serve such users, use MultiUserMimoAscent \((.*)\) or MultiUserMimoDigital \((.*)\)"
    for flags in advice(words, run, f"{line} --solver block-diagonalization"):
        close(run(f"{line} {flags}"), np.log2(1 + 2 * GAINS), rtol=1e-3)


def test_a_solver_of_another_kind_of_link():
    (names,) = advice("does not serve multi-user channels, which take (.*)", run, f"{USERS} --solver omp")
    for name in names.split(", "):
        close(run(f"{USERS.removesuffix('--chains 2')} --solver {name}"), shared(), rtol=1e-3)


def test_outputs(capsys):
    (flag,) = advice(r"--save-channels needs (\S+)", commands.torchbf, *DIGITAL.split(), "--save-channels")
    commands.torchbf(*DIGITAL.split(), "--save-channels", flag, "labelled.npz")
    close(np.load("labelled.npz")["channel"], H)
    commands.torchbf(*DIGITAL.split())
    flag, name = re.search(r"to save the design, add (\S+) (\S+)", capsys.readouterr().out).groups()
    commands.torchbf(*DIGITAL.split(), flag, name)
    close(link_rate(H.numpy(), torchbf.load_design(name).precoder.numpy()), one_stream(H))
    Path("rates.npz.parts").mkdir(), Path("rates.npz.parts/notes.txt").touch()
    (folder,) = advice(r"(\S+) is needed for unfinished work, but holds other files; move it", run, DIGITAL)
    Path(folder).rename("mine")
    close(run(DIGITAL), one_stream(H))


def test_a_device_that_cannot_work():
    (device,) = advice(r"that torchbf needs; use (\w+)", run, f"{DIGITAL} --device mps")
    close(run(f"{DIGITAL} --device {device}"), one_stream(H))
