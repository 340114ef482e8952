"""A size that cannot fit is refused in one line, before anything large is made."""

import re

import numpy as np
import pytest
import torch
import yaml

import torchbf
from tests import commands
from tests.helpers import gaussian
from torchbf import Frontend, memory

LIMIT = r"needs [\d,.]+ GiB, but memory is 4.0 GiB \(the limit of ulimit -v\)"
MODEL = {"class_path": "torchbf.ClusteredChannel"}
SOLVER = {"class_path": "torchbf.CoordinateDescent", "init_args": {"num_streams": 1, "tx": {"rf_chains": 2}}}


@pytest.fixture(autouse=True)
def four_gibibytes(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "memory_limits", lambda: {"ulimit -v": 2**32})


@pytest.mark.parametrize(
    ("line", "size"),
    [
        ("solve --num-tx 640000", "640,000"),
        ("solve --num-tx 40000 --num-rx 2 --num-subcarriers 1", "40,000 antennas"),
        ("solve --num-subcarriers 6400000", "6,400,000 subcarriers"),
        ("solve --solver codebook --codebook-oversampling 100000", "6,400,000"),
        ("solve --pilot-frames 200000", "200,000 pilot frames"),
        ("solve --pilot-frames 20000 --num-subcarriers 1 --num-rx 2 --estimator least-squares", "20,000 pilot frames"),
        ("solve --samples 10000000000", "10,000,000,000 samples"),
        ("doctor --antennas 640000", "640,000"),
    ],
)
def test_a_command_names_the_size_and_the_limit(line, size, capsys):
    assert re.search(f"{size}.*{LIMIT}", commands.refusal(capsys, *line.split()))


@pytest.mark.parametrize("sizes", [{"num_tx": 640000}, {"num_subcarriers": 6400000}, {"num_tx": 40000, "num_rx": 2}])
def test_so_does_a_comparison(sizes, capsys):
    with open("c.yaml", "w") as file:
        yaml.safe_dump({"channel": MODEL | {"init_args": sizes}, "methods": [SOLVER]}, file)
    assert re.search(f"{max(sizes.values()):,}.*{LIMIT}", commands.refusal(capsys, "compare", "c.yaml"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--data.model.num_subcarriers 6400000",
        "--data.batch_size 1000000 --data.epoch_samples 1000000",
        "--data.epoch_samples 10000000000",
    ],
)
def test_so_does_a_training_run(flags, capsys):
    from torchbf_training.cli import main

    line = commands.refusal(capsys, "fit", "--config", "unfolded-full", *flags.split(), command=lambda *a: main([*a]))
    assert re.search(f"{int(flags.split()[1]):,}.*{LIMIT}", line)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchbf.dft_codebook(64, 100000),
        lambda: torchbf.Sounding(20000000, Frontend(4), 64),
        lambda: torchbf.ClusteredChannel(640000).sample(1),
        lambda: torchbf.EigenPhase(1, Frontend(1))(torch.ones(1, 1, 40000, dtype=torch.complex64)),
    ],
)
def test_so_does_a_call(make):
    with pytest.raises(MemoryError, match=LIMIT):
        make()


def test_what_fits_is_solved():
    channel = gaussian(1, 1, 1, 1500, dtype=torch.complex64)
    np.save("h.npy", channel)
    flags = "--layout torchbf --solver fully-digital --streams 1 --snr-db 0 -o d.npz"
    commands.torchbf("solve", "h.npy", *flags.split())
    rate = np.log2(1 + np.linalg.norm(channel) ** 2)
    np.testing.assert_allclose(torchbf.load_results("d.npz").arrays["rate"], rate, rtol=1e-5)


def test_an_allocators_own_failure_is_one_line():
    with pytest.raises(MemoryError, match=r"no room for a further array of [\d,.]+ GiB; memory is 4.0 GiB"):  # noqa: SIM117
        with memory.naming_shortages():
            torch.empty(2**58, dtype=torch.uint8)
