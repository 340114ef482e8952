"""``torchbf doctor``."""

import importlib
import shlex

import pytest
import torch

from torchbf.benchmarks import diagnosis
from torchbf.benchmarks.kernel_calls import Sizes, kernel_calls
from torchbf.cli import main
from torchbf.kernels import cpu, self_test
from torchbf.kernels.guard import OutOfRange

SMALL = shlex.split("doctor --antennas 6 --rx-antennas 3 --subcarriers 2 --chains 3 --users 2 --samples 2")


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(diagnosis, "median_seconds", lambda *_: 1e-3)


def verdicts(report):
    return dict(line.strip("| ").split(" | ")[:2] for line in report.splitlines()[7:] if line.startswith("|"))


@pytest.mark.slow
def test_every_kernel_of_the_cpu_is_checked_and_agrees(capsys):
    main(SMALL)
    report = capsys.readouterr().out
    assert {name.split(",")[0] for name in verdicts(report)} == set(cpu.__all__)
    assert set(verdicts(report).values()) == {"agrees"}
    assert all(word in report for word in (torch.__version__, "numba", "C compiler", "--antennas 6"))


@pytest.mark.slow
def test_every_kernel_of_the_gpu_is_launched(monkeypatch):
    pytest.importorskip("triton")
    gpu = importlib.import_module("torchbf.kernels.gpu")
    found = [one for one in kernel_calls(Sizes(6, 3, 2, 3, samples=2), torch.device("meta")) if one.name in gpu.__all__]
    assert {one.name for one in found} == set(gpu.__all__) == set(self_test.COMPARISONS)
    launches = []
    monkeypatch.setattr(gpu.launch, "run", lambda *launch: launches.append(launch))
    for one in found:
        getattr(gpu, one.name)(*one.arguments)
    assert len(launches) == len(found)


def test_faults_are_named_and_set_the_exit_code(monkeypatch, capsys):
    def raising(error):
        def twin(*_):
            raise error

        return twin

    monkeypatch.setattr(cpu, "__all__", ["apply_digital", "covariance", "mode_gains"])
    monkeypatch.setattr(cpu, "apply_digital", lambda channel, digital: channel @ digital.conj())
    monkeypatch.setattr(cpu, "covariance", raising(RuntimeError("no linker\nand more")))
    monkeypatch.setattr(cpu, "mode_gains", raising(OutOfRange()))
    with pytest.raises(SystemExit, match="1"):
        main([*SMALL, "--precision", "double"])
    report = capsys.readouterr().out
    assert verdicts(report) == {
        "apply_digital": "**disagrees**",
        "covariance": "**fails**: no linker",
        "mode_gains": "beyond its range, so torch is used",
    }
    assert "2 of these checks failed" in report


@pytest.mark.parametrize(("flag", "value"), [("--streams", "4"), ("--users", "0"), ("--chains", "7")])
def test_impossible_sizes_are_refused(flag, value, capsys):
    with pytest.raises(SystemExit, match="1"):
        main([*SMALL, flag, value])
    out, error = capsys.readouterr()
    assert not out and flag.strip("-") in error
