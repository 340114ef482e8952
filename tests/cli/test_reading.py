"""The reading options in the commands and their configs."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
import yaml

from tests.commands import refusal, torchbf
from tests.helpers import gaussian
from torchbf import FullyDigital, load_channels, load_results, spectral_efficiency, user_rates
from torchbf.jobs.sources import ChannelFile, FileSource
from torchbf_training import ChannelData

TAPS = "user rx complex*tx tap"
OPTIONS = {"conjugate": True, "subcarriers": 4, "drop_blocked": True, "users": 2, "group_seed": 0}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Twelve single-antenna users with one file each, of whom two are blocked."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "users").mkdir()
    for number in range(12):
        taps = gaussian(1, 1, 12, 3, seed=number, dtype=torch.float64)
        np.save(f"users/h{number}.npy", taps * (number not in (2, 10)))
    return tmp_path / "users"


def test_a_precoder_works_in_the_model_of_the_script_that_wrote_the_file():
    stored = gaussian(8, 4, 3).numpy()
    scipy.io.savemat("h.mat", {"H": stored})
    torchbf("solve", "h.mat", "--layout", "tx user batch", "--conjugate", "--snr-db", 20, "-o", "d.mat")
    saved = scipy.io.loadmat("d.mat")
    for n in range(3):
        gains = (
            abs(stored[..., n].conj().T @ saved["analog_precoder"][..., n] @ saved["digital_precoder"][..., 0, n]) ** 2
        )
        rate = np.log2((1 + gains.sum(1)) / (1 + gains.sum(1) - gains.diagonal())).sum()
        assert saved["rate"][0, n] == pytest.approx(rate)


def test_solve_saves_which_users_each_design_serves(folder, capsys):
    flags = ["--conjugate", "--subcarriers", 4, "--drop-blocked", "--users", 2, "--group-seed", 0]
    torchbf("solve", *sorted(folder.iterdir()), "--layout", TAPS, *flags, "--digital", "rzf", "-o", "d.mat")
    results = load_results("d.mat")
    indices = results.arrays["channel_indices"]
    assert sorted(indices.flatten().tolist()) == [0, 1, 3, 4, 5, 6, 7, 8, 9, 11] != indices.flatten().tolist()
    users = torch.cat([load_channels(f"users/h{n}.npy", TAPS, conjugate=True, subcarriers=4) for n in range(12)])
    channel = users[indices][:, :, :, 0].transpose(1, 2)
    torch.testing.assert_close(user_rates(channel, results.design), results.arrays["user_rates"])
    assert "conjugated, 2 blocked left out" in capsys.readouterr().out


def test_a_config_takes_the_options_and_a_list_of_files(tmp_path):
    file = {"path": ["users/h2.npy", "users/h1*.npy"], "layout": TAPS, "subcarriers": 4, "drop_blocked": True}
    methods = [{"name": "digital", "class_path": "torchbf.FullyDigital", "init_args": {"num_streams": 1}}]
    (tmp_path / "a.yaml").write_text(yaml.safe_dump({"file": file, "methods": methods}))
    torchbf("compare", "a.yaml", "-o", "out")
    channel = load_channels(["users/h1.npy", "users/h11.npy"], TAPS, subcarriers=4)
    rate = np.genfromtxt(next((tmp_path / "out").rglob("results.csv")), delimiter=",", names=True)["rate"]
    assert rate == pytest.approx(spectral_efficiency(channel, FullyDigital(1)(channel)).mean().item(), rel=1e-5)


def test_training_takes_them_and_a_spawned_worker_reads_the_same():
    data = ChannelData(file=ChannelFile("users", TAPS, **OPTIONS))
    assert torch.equal(pickle.loads(pickle.dumps(data.source)).read(0, 5), load_channels("users", TAPS, **OPTIONS))


def test_each_option_and_each_file_is_part_of_a_jobs_identity():
    file = ChannelFile("users", TAPS, **OPTIONS)
    before = FileSource(file).identity()
    for change in ({"conjugate": False}, {"subcarriers": 5}, {"drop_blocked": False}, {"group_seed": None}):
        assert FileSource(replace(file, **change)).identity() != before
    centered = FileSource(replace(file, centered=True))
    assert centered.identity() != before and FileSource(file).in_fft_order and not centered.in_fft_order
    assert FileSource(file).identity() == before
    np.save("users/h7.npy", np.ones((1, 1, 12, 3), np.float32))
    assert FileSource(file).identity() != before


def test_deepmimos_rule_is_printed(capsys):
    np.save("h.npy", gaussian(2, 2, 4, 3))
    torchbf("solve", "h.npy", "--layout", "deepmimo", "--solver", "fully-digital")
    assert "transmit power of the whole band" in capsys.readouterr().err


def test_a_fault_is_placed_in_the_file_and_not_among_the_kept():
    np.save("users/h11.npy", np.full((1, 1, 12, 3), np.nan))
    with pytest.raises(ValueError, match="NaN or Inf in the channel at 11"):
        FileSource(ChannelFile("users", TAPS, subcarriers=4, drop_blocked=True)).read(0, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["users", "--layout", TAPS], "--subcarriers"),
        (["users", "-o", "users/design.npz"], "among the channel files"),
        (["*.mat", "-o", "design.mat"], "among the channel files"),
        (["--conjugate"], "--conjugate does not apply to drawn channels"),
        (["--group-seed", 0], "--group-seed does not apply to drawn channels"),
    ],
)
def test_refusals(arguments, message, capsys):
    assert message in refusal(capsys, "solve", *arguments)
