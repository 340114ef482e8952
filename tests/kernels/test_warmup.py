"""Compiling ahead covers what the beamformers need, and other processes share it."""

import importlib
import pkgutil
from collections import deque

import numba
import pytest
import torch

import torchbf
from tests.beamformers import BEAMFORMERS, model_for
from tests.commands import torchbf as command
from tests.helpers import DTYPES, seeded
from torchbf.kernels import cpu, examples, ledger, work
from torchbf.kernels.cpu import ahead
from torchbf.kernels.helpers import Helpers


def watch(monkeypatch, run):
    """Collects the specialisations that Python calls. Unless ``run``, it does not compile them."""
    called = set()

    def spy(dispatcher):
        def call(*arguments):
            called.add((dispatcher.__name__, tuple(map(numba.typeof, arguments))))
            return dispatcher(*arguments) if run else None

        return call

    for found in pkgutil.iter_modules(cpu.__path__):
        module = importlib.import_module(f"{cpu.__name__}.{found.name}")
        for name, value in [*vars(module).items()]:
            if isinstance(value, numba.core.dispatcher.Dispatcher) and "compile" in vars(value):
                monkeypatch.setattr(module, name, spy(value))
    return called


def test_the_names_agree():
    assert {*cpu.__all__} == examples.TWINS
    workloads = [value for value in vars(work).values() if isinstance(value, work.Workload)]
    assert {name for workload in workloads for name in workload.kernels} <= examples.EXAMPLES.keys()


@pytest.mark.slow
def test_the_examples_have_the_types_of_every_beamformers_calls(monkeypatch):
    with monkeypatch.context() as patch:
        compiled = watch(patch, run=False)
        for name, dtype in ahead.KERNELS:
            getattr(cpu, name)(*examples.EXAMPLES[name](dtype))
    needed = watch(monkeypatch, run=True)
    for name, make in BEAMFORMERS.items():
        for dtype in () if name.endswith(("-torch", "-delays", "-quantised")) else DTYPES:
            module = make()
            paths = model_for(module, 10, 4, 3).sample_paths(2, seeded(), dtype=dtype)
            channel = paths if module.needs_paths else paths.dense()
            with torch.no_grad():
                design = (module.double() if dtype == torch.complex128 else module)(channel)
                (torchbf.user_rates if module.multi_user else torchbf.spectral_efficiency)(channel, design)
    torchbf.functional.capacity(torchbf.ClusteredChannel(16, 16, 1).sample(1, seeded()), 1)
    assert len(needed) > 20 and needed - compiled == set()


@pytest.mark.slow
def test_a_helper_compiles_into_the_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel, reported = ("combined_channel", torch.complex64), []
    Helpers(deque([kernel]), 2, reported.append).wait()
    assert reported == [kernel] and len([*tmp_path.rglob("combined_kernel*.kernel")]) == 1


def test_the_command_compiles_every_example_and_notes_that(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(ledger, "shared_ledger", ledger.Ledger)
    called = watch(monkeypatch, run=False)
    assert not ledger.Ledger().is_compiled("anything")
    command("warmup", "--processes", 1)
    assert len(called) > 20 and ledger.Ledger().is_compiled("anything")
    assert str(tmp_path) in capsys.readouterr().out
