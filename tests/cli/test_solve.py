import numpy as np
import pytest
import torch

from tests.commands import kill_once, refusal, torchbf, two_processes
from tests.helpers import assert_same_design, clustered, reference_file
from torchbf import (
    CoordinateDescent,
    Frontend,
    FullyDigital,
    MultiUserHybrid,
    load_results,
    spectral_efficiency,
    user_rates,
)
from torchbf.jobs.resuming import Parts
from torchbf.jobs.solve import SolveJob

DRAWN = ["--samples", 21, "--num-tx", 8, "--num-subcarriers", 3]


@pytest.fixture
def channel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channel = clustered(9, dtype=torch.complex64) * 1e-6
    channel[4] = 0
    np.save("h.npy", channel.permute(2, 3, 1, 0))
    return channel


def solve_file(*options):
    torchbf("solve", "h.npy", "--layout", "rx tx subcarrier batch", *options)


def test_a_file_goes_in_and_its_design_comes_out(channel, capsys):
    solve_file(
        "--power-dbm",
        30,
        "--noise-dbm",
        -90,
        "--chains",
        3,
        "--phase-bits",
        2,
        "--rx-connection",
        "partial",
        "-o",
        "d.mat",
    )
    design = CoordinateDescent(2, Frontend(3, phase_bits=2), Frontend(3, "partial", 2))(channel, 1.0, 1e-12)
    saved, rate, output = load_results("d.mat"), spectral_efficiency(channel, design, 1e-12), capsys.readouterr()
    assert_same_design(saved.design, design, 1e-6)
    torch.testing.assert_close(saved.arrays["rate"], rate)
    torch.testing.assert_close(
        saved.arrays["fully_digital_rate"], spectral_efficiency(channel, FullyDigital(2)(channel, 1e12))
    )
    assert saved.arrays["analog_precoder_codes"].max() == 3
    for text in ("9 channels, 5 subcarriers, 7 rx × 11 tx", f"{rate.mean():.4f}", "users: 1 of 9"):
        assert text in output.out
    assert "warning" not in output.err


def test_the_reference_row(capsys, tmp_path):
    torchbf(
        "solve",
        reference_file("raytraced_73ghz.mat"),
        "--layout",
        "quadriga",
        "--snr-db",
        100,
        "-o",
        tmp_path / "d.npz",
    )
    assert "4.3108" in capsys.readouterr().out
    assert np.load(tmp_path / "d.npz")["rate"].mean() == pytest.approx(4.280, rel=5e-3)


def test_a_forgotten_link_budget_is_a_warning(channel, capsys):
    solve_file()
    assert "implausible: these channels probably include path loss" in capsys.readouterr().err


def test_users_are_grouped(channel):
    np.save("users.npy", channel[:8, :, 0])
    torchbf("solve", "users.npy", "--layout", "user subcarrier tx", "--users", 4, "--snr-db", 120, "-o", "d.npz")
    grouped = channel[:8, :, 0].unflatten(0, (2, 4)).transpose(1, 2)
    expected = user_rates(grouped, MultiUserHybrid(Frontend(4))(grouped, 1e12))
    torch.testing.assert_close(load_results("d.npz").arrays["user_rates"], expected)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        (["--solver", "rate-ascent", "--effort", 0.1], "RateAscent"),
        (["--solver", "rate-ascent", "--effort", 0.1, "--users", 2], "MultiUserRateAscent"),
        (["--solver", "asymptotic", "--digital-receiver"], "Asymptotic"),
        (["--solver", "pe-altmin", "--num-rx", 1], "AltMin"),
        (["--solver", "fully-digital", "--multi-user", "--digital", "zf"], "MultiUserDigital"),
        (["--model", "unfolded-full"], "UnfoldedAscent"),
    ],
)
def test_every_kind_of_beamformer_on_drawn_channels(options, name, tmp_path, references):
    torchbf("solve", *DRAWN, *options, "-o", tmp_path / "d.h5")
    saved = load_results(tmp_path / "d.h5")
    assert saved.settings["beamformer"].startswith(f"{name}(")
    # The saved bound is raised to the design's rate, so the reference is taken before that.
    reference = torch.cat(references)
    assert 0.5 < saved.arrays["rate"].mean() / reference.mean() <= 1.001
    torch.testing.assert_close(saved.arrays["fully_digital_rate"], torch.maximum(reference, saved.arrays["rate"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--chains", 12], "tx has rf_chains=12, more than its 11 antennas"),
        (["--power-dbm", 3], "both power and noise"),
        (["--effort", 2], "--effort does not apply to --solver coordinate-descent"),
        (["--model", "graph-full", "--chains", 2], "--chains does not apply to --model"),
        (["--model", "none.ckpt"], "neither a file nor one of"),
        (["--solver", "asymptotic"], "needs a channel's paths"),
        (["--device", "cuda:99"], "'cuda:99' is not available"),
        (["-o", "d.csv"], "must end in one of"),
        (["--samples", 3], "--samples does not apply to a channel file"),
    ],
)
def test_bad_options_get_one_line(channel, capsys, options, message):
    assert message in refusal(capsys, *options, command=solve_file)


def test_a_failed_run_names_the_sample_and_keeps_earlier_output(channel, capsys, tmp_path):
    solve_file("--snr-db", 120, "-o", "d.npz")
    before = (tmp_path / "d.npz").read_bytes()
    channel[7, 0, 0, 0] = torch.nan
    np.save("h.npy", channel.permute(2, 3, 1, 0))
    assert "NaN or Inf in sample 7" in refusal(capsys, "-o", "d.npz", "--memory", 0.03, command=solve_file)
    assert (tmp_path / "d.npz").read_bytes() == before
    assert "unfinished work of a run with another power" in refusal(
        capsys, "-o", "d.npz", "--snr-db", 5, command=solve_file
    )
    assert "would overwrite the channel file" in refusal(capsys, "solve", "d.npz", "-o", "d.npz")


def assert_same_results(first, second):
    first, second = load_results(first), load_results(second)
    assert_same_design(first.design, second.design, 1e-6)
    torch.testing.assert_close(first.arrays, second.arrays)


@pytest.mark.slow
def test_chunks_and_processes_change_nothing(tmp_path):
    torchbf("solve", *DRAWN, "-o", tmp_path / "whole.npz")
    torchbf("solve", *DRAWN, "-o", tmp_path / "chunks.mat", "--memory", 0.08)
    output = two_processes("-m", "torchbf", "solve", *DRAWN, "-o", tmp_path / "two.h5", "--memory", 0.12)
    assert output.count("fully digital") == 1
    assert_same_results(tmp_path / "chunks.mat", tmp_path / "whole.npz")
    assert_same_results(tmp_path / "two.h5", tmp_path / "whole.npz")
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_a_killed_run_resumes_without_redoing_work(tmp_path, monkeypatch):
    job, parts = ["solve", *DRAWN, "--samples", 500], Parts(tmp_path / "d.npz.parts", 500)
    kill_once(lambda: len(parts.finished()) >= 3, "-m", "torchbf", *job, "-o", tmp_path / "d.npz", "--memory", 0.01)
    done, solved, original = len(parts.finished()), [], SolveJob.solve_range
    assert not (tmp_path / "d.npz").exists()
    monkeypatch.setattr(
        SolveJob, "solve_range", lambda self, *span: solved.extend(range(*span)) or original(self, *span)
    )
    torchbf(*job, "-o", tmp_path / "d.npz")
    assert solved == list(range(done, 500))
    torchbf(*job, "-o", tmp_path / "unbroken.npz")
    assert_same_results(tmp_path / "d.npz", tmp_path / "unbroken.npz")


def test_a_user_axis_means_separate_users_and_warnings_count_in_the_file(channel, capsys):
    channel[7, :, 1] = channel[7, :, 0]
    np.save("z.npy", channel[:, :, :3].real)
    torchbf(
        "solve", "z.npy", "--layout", "batch subcarrier user tx", "--digital", "zf", "--snr-db", 140, "--memory", 0.012
    )
    output = capsys.readouterr()
    assert "3 users" in output.out and "does not exist in sample 7" in output.err and "is real" in output.err
