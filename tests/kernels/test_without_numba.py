"""Where Numba is switched off or broken, all work takes plain torch operations."""

import functools
import importlib
import types

import numba
import pytest
import torch

import torchbf
from tests import commands
from tests.helpers import clustered
from torchbf import kernels
from torchbf.jobs.timing import describe_machine
from torchbf.kernels import ledger, requirement

CHANNEL = clustered(2, 2, 2, 4)


@pytest.fixture(autouse=True)
def not_yet_imported(monkeypatch):
    monkeypatch.setattr(kernels, "_cpu_kernels", functools.cache(kernels._cpu_kernels.__wrapped__))


def is_plain():
    designs = [torchbf.CoordinateDescent(1, torchbf.Frontend(2), backend=b)(CHANNEL) for b in ("numba", "torch")]
    return torch.equal(*(design.precoder for design in designs))


def test_without_its_compiler_numba_is_left_alone(monkeypatch, caplog, capsys, tmp_path):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(ledger, "shared_ledger", functools.cache(ledger.Ledger))
    assert is_plain() and caplog.text.count("NUMBA_DISABLE_JIT is set") == 1
    assert not [*tmp_path.rglob("*.settled")]
    assert describe_machine(CHANNEL.device).endswith("backend torch")
    assert "NUMBA_DISABLE_JIT is set" in commands.refusal(capsys, "warmup")


def test_a_broken_numba_gets_a_warning(monkeypatch):
    def import_module(name):
        raise OSError("libllvmlite.so is missing")

    monkeypatch.setattr(
        requirement, "importlib", types.SimpleNamespace(import_module=import_module, util=importlib.util)
    )
    with pytest.warns(UserWarning, match="Numba is unavailable.*libllvmlite"):
        assert is_plain()


@pytest.mark.slow
def test_the_variable_gives_the_rate_of_plain_torch(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    program = "import torch, torchbf; h = torch.ones(1, 1, 3, dtype=torch.cfloat); "
    program += "print(torchbf.spectral_efficiency(h, torchbf.FullyDigital(1)(h)).item())"
    assert float(commands.python("-W", "error", "-c", program)) == pytest.approx(2.0)  # log2(1 + 3)
