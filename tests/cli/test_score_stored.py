"""``score`` gives the rates of a file from ``solve`` without further flags, and says what a flag overrides."""

import numpy as np
import pytest
import scipy.io

import torchbf as library
from tests.cli.scoring import link_rate, scored, users_rates
from tests.commands import refusal, torchbf
from tests.helpers import gaussian
from torchbf.jobs.sources import ChannelFile, FileSource
from torchbf.jobs.splits import split_record
from torchbf.networks.recipes import add_training_split

pytestmark = pytest.mark.filterwarnings("ignore:.* fill no group")

H = gaussian(12, 3, 2, 6).numpy()
USERS = gaussian(25, 1, 6, 3, 2, seed=1).numpy()
USERS[[2, 7]] = 0
OURS, ROWS = "h.npy --layout torchbf", "h.npy --layout batch,subcarrier,user,tx --digital rzf --chains 2"
LIST = "users.npy --layout deepmimo --users 2 --digital rzf --chains 2"
PILOTS = "--pilot-frames 2 --estimator least-squares --coherence-symbols 24"
ADDED_KEYS = ("reading", "split", "power_constraint", "tx", "rx", "pilot_symbols")
RUNS = {
    "assumed layout": "h.npy --snr-db 7 --phase-bits 2 --rx-phase-bits 1 --connection partial --chains 2",
    "variable": "both.mat --layout rx,tx,subcarrier,batch --variable G --conjugate --precision single",
    "parts": "parts.npz --layout torchbf --variable a,b --uplink --chains 2 --power-dbm 3 --noise-dbm -2",
    "taps": "h.npy --layout batch,tap,rx,tx --subcarriers 4",
    "groups": LIST,
    "random groups": f"{LIST} --group-seed 1 --drop-blocked --weights random --seed 3",
    "split groups": f"{LIST} --split train",
    "split random groups": f"{LIST} --group-seed 0 --split test",
    "blocked": "users.npy --layout deepmimo --drop-blocked --split validation",
    "rows": f"{OURS} --multi-user --digital rzf --weights 4,0",
    "antennas": "h.npy --layout user,subcarrier,rx,tx --users 2 --solver block-diagonalization --streams 1",
    "total power": f"{OURS} --power-constraint total --snr-db -10",
    "pilots": f"{OURS} {PILOTS} --chains 2 --rx-chains 1 --pilot-snr-db 3",
    "pilots of a digital receiver": f"{OURS} {PILOTS} --digital-receiver --streams 1",
    "pilots of users": f"{ROWS} {PILOTS} --weights 2,1",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)
    np.save("users.npy", USERS)
    np.savez("parts.npz", a=H.real, b=H.imag)
    scipy.io.savemat("both.mat", {"H": H.transpose(2, 3, 1, 0), "G": H[::-1].transpose(2, 3, 1, 0)})


def solve(arguments, output="d.npz"):
    torchbf("solve", *arguments.split(), "-o", output)
    return library.load_results(output)


def as_an_early_file(results, output):
    """Early releases stored the same, but for some of the settings."""
    settings = {name: value for name, value in results.settings.items() if name not in ADDED_KEYS}
    library.save_design(output, results.design, settings=settings, **results.arrays)


def assert_same_rates(path, results):
    again = library.load_results(path).arrays
    assert again.keys() == results.arrays.keys()
    for name, values in results.arrays.items():
        np.testing.assert_allclose(again[name], values, rtol=1e-5, atol=1e-9, err_msg=name)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("run", RUNS)
def test_a_file_from_solve_needs_no_flags(run, capsys):
    channels, results = RUNS[run].split()[0], solve(RUNS[run], "d.mat")
    as_an_early_file(results, "early.npz")
    for design, output in (("d.mat", "a.npz"), ("early.npz", "b.npz"), ("b.npz", "c.npz")):
        capsys.readouterr()
        torchbf("score", channels, design, "-o", output)
        assert_same_rates(output, results)
        printed = capsys.readouterr()
        assert "These are the rates" in printed.out and "overrides" not in printed.out
        assert all("DeepMIMO" in line for line in printed.err.splitlines() if "warning" in line and run != "groups")


def test_the_stored_weights_groups_and_pilots_give_the_rate_of_the_formula():
    results = solve(f"{LIST} --group-seed 1 --drop-blocked --conjugate --weights 4,1 {PILOTS}")
    links = USERS[:, 0].transpose(0, 3, 2, 1).reshape(50, 3, 6).conj()
    rates = users_rates(links[results.arrays["channel_indices"]].swapaxes(1, 2), results.design.precoder.numpy())
    np.testing.assert_allclose(scored("score", "users.npy", "d.npz"), rates @ [4, 1] * (1 - 3 * 2 / 24))


def test_the_split_of_a_model_is_kept():
    network = library.networks.GraphNetwork(1, library.Frontend(2))
    add_training_split(network, split_record(FileSource(ChannelFile("h.npy", "torchbf")), 1, seed=3))
    library.save_model("net.pt", network)
    results = solve(f"{OURS} --model net.pt --split train")
    np.testing.assert_allclose(scored("score", "h.npy", "d.npz", "--split", "train"), results.arrays["rate"])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("output", ["d.npz", "d.mat"])
@pytest.mark.parametrize(
    "run",
    ["--samples 3 --num-tx 6 --num-rx 2 --num-subcarriers 3", f"{RUNS['random groups']} --conjugate", RUNS["antennas"]],
)
def test_saved_channels_are_not_converted_again(run, output):
    results = solve(f"{run} --save-channels", output)
    np.testing.assert_allclose(scored("score", output, output), results.arrays["rate"], rtol=1e-5)
    torchbf("score", output, "rates.npz", "-o", "again.npz")
    np.testing.assert_allclose(np.load("again.npz")["rate"], results.arrays["rate"], rtol=1e-5)


@pytest.mark.slow
def test_a_flag_overrides_the_file_and_says_so(capsys):
    precoder = solve(f"{ROWS} {PILOTS} --conjugate --weights 4,1").design.precoder.numpy()
    rates = users_rates(H.conj(), precoder)
    for flags, expected in {
        "--weights 1,2": rates @ [1, 2] * 0.75,
        "--coherence-symbols 12": rates @ [4, 1] * 0.5,
        "--ignore-stored weights": rates.sum(-1) * 0.75,
        "--ignore-stored coherence-symbols": rates @ [4, 1],
        "--ignore-stored conjugate": users_rates(H, precoder) @ [4, 1] * 0.75,
        "--ignore-stored hardware": rates @ [4, 1] * 0.75,
        "--power-constraint total": rates @ [4, 1] * 0.75,
        "--scale-power --snr-db 20": users_rates(H.conj(), 10 * precoder) @ [4, 1] * 0.75,
    }.items():
        capsys.readouterr()
        np.testing.assert_allclose(scored("score", "h.npy", "d.npz", *flags.split()), expected, err_msg=flags)
        (note,) = [line for line in capsys.readouterr().out.splitlines() if "overrides the design file" in line]
        assert note.split()[0] in flags
    torchbf("score", "h.npy", "d.npz", "--conjugate", "--weights", "4,1", "--coherence-symbols", 24, "--snr-db", 0)
    assert "overrides" not in capsys.readouterr().out


def test_a_design_from_an_estimate_is_rated_on_the_truth(capsys):
    design = solve("both.mat --layout rx,tx,subcarrier,batch --variable G").design.numpy()
    expected = link_rate(H, design.precoder, design.combiner)
    np.testing.assert_allclose(scored("score", "both.mat", "d.npz", "--variable", "H"), expected)
    assert "Its file records a mean of" in capsys.readouterr().out
    np.testing.assert_allclose(
        scored("score", "h.npy", "d.npz", "--layout", "torchbf", "--ignore-stored", "reading"), expected
    )


@pytest.mark.parametrize("early", [False, True])
def test_another_seed_gets_a_warning(early, capsys):
    results = solve(f"{LIST} --group-seed 1")
    if early:
        as_an_early_file(results, "d.npz")
    np.testing.assert_allclose(scored("score", "users.npy", "d.npz", "--group-seed", 1), results.arrays["rate"])
    assert "other users" not in capsys.readouterr().err
    torchbf("score", "users.npy", "d.npz", "--group-seed", 2)
    assert "other users or samples than the design was made for; leave out" in capsys.readouterr().err


def test_an_early_file_of_a_square_uplink_asks_for_the_flag(capsys):
    np.save("h.npy", H[..., :2])
    results = solve(f"{OURS} --uplink")
    as_an_early_file(results, "d.npz")
    torchbf("score", "h.npy", "d.npz")
    assert "does not record --uplink" in capsys.readouterr().out
    np.testing.assert_allclose(scored("score", "h.npy", "d.npz", "--uplink"), results.arrays["rate"])


@pytest.mark.parametrize("flags", ["", "--centered"])
def test_delay_lines_from_taps_are_rated_at_the_true_frequencies(flags, capsys):
    results = solve(f"{RUNS['taps']} --solver rate-ascent --effort 0.1 --chains 2 --delays 2 {flags}")
    band, design = np.fft.fftshift(np.fft.fft(H, 4, 1), 1), results.design.numpy()
    np.testing.assert_allclose(scored("score", "h.npy", "d.npz"), link_rate(band, design.precoder, design.combiner))
    assert "These are the rates" in capsys.readouterr().out
    if not flags:
        as_an_early_file(results, "d.npz")
        torchbf("score", "h.npy", "d.npz")
        assert "solve again" in capsys.readouterr().err


@pytest.mark.parametrize("early", [False, True])
def test_the_stored_hardware_is_checked(early, capsys):
    results = solve(f"{OURS} --phase-bits 2")
    results.design.analog_precoder.mul_(np.exp(0.3j))
    library.save_design("d.npz", results.design, settings=results.settings, **results.arrays)
    if early:
        as_an_early_file(results, "d.npz")
    assert "does not keep to" in refusal(capsys, "score", "h.npy", "d.npz")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coherence-symbols 9", "--coherence-symbols does not apply to a design whose file records no pilots"),
        ("--row-vectors", "--row-vectors does not apply to a design that torchbf saved"),
        ("--bandwidth-hz 1e9", "--bandwidth-hz does not apply"),
        ("--ignore-stored wheights", "does not know 'wheights'"),
        ("--weights random", "leave it out"),
    ],
)
def test_what_cannot_be_honoured_is_refused(flags, message, capsys):
    solve(OURS)
    assert message in refusal(capsys, "score", "h.npy", "d.npz", *flags.split())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("channels", ["users.npy", "d.mat"])
def test_the_output_keeps_the_beams_the_channels_and_their_places(channels):
    results = solve("users.npy --layout deepmimo --drop-blocked --solver codebook --streams 1 --save-channels", "d.mat")
    assert {"analog_precoder_beams", "channel", "channel_indices"} <= results.arrays.keys()
    torchbf("score", channels, "d.mat", "-o", "a.h5")
    assert_same_rates("a.h5", results)
    for again in ("users.npy", "a.h5"):
        torchbf("score", again, "a.h5", "-o", "b.npz")
        assert_same_rates("b.npz", results)


def test_the_kept_channels_are_those_that_give_the_rates():
    solve("both.mat --layout rx,tx,subcarrier,batch --variable G --digital-receiver --save-channels")
    torchbf("score", "both.mat", "d.npz", "--variable", "H", "-o", "a.npz")
    results = library.load_results("a.npz")
    np.testing.assert_array_equal(results.arrays["channel"], H)
    precoder, combiner = results.design.precoder.numpy(), results.design.combiner.numpy()
    np.testing.assert_allclose(results.arrays["rate"], link_rate(H, precoder, combiner))


def test_the_output_keeps_a_users_own_arrays_and_none_of_another_rating():
    tx, position = library.Frontend(2, phase_bits=2), np.arange(24.0).reshape(3, 4, 2)
    design = library.EigenPhase(1, tx)(H.reshape(3, 4, 3, 2, 6))
    library.save_design("d.npz", design, tx=tx, position=position, objective=position[..., 0], rate=position[..., 1])
    torchbf("score", "h.npy", "d.npz", "--layout", "torchbf", "-o", "a.npz")
    saved = np.load("a.npz")
    np.testing.assert_array_equal(saved["position"], position.reshape(12, 2))
    np.testing.assert_allclose(1j ** saved["analog_precoder_codes"], saved["analog_precoder"], atol=1e-12)
    np.testing.assert_allclose(saved["rate"], link_rate(H, design.precoder.flatten(0, 1).numpy()))
    assert "objective" not in saved
