"""A comparison's saved config records the path that it took, and takes it again."""

from pathlib import Path

import pytest
import torch
import yaml

import torchbf
from tests import commands
from torchbf import kernels
from torchbf.experiments import report
from torchbf.experiments.result import ComparisonResult
from torchbf.kernels import ledger

MODEL = torchbf.ClusteredChannel(8, 2, 2)
METHODS = {"it": torchbf.CoordinateDescent(1, torchbf.Frontend(2))}


@pytest.fixture
def reached(monkeypatch, tmp_path):
    """A fresh install, as far as the ledger knows. The list gets the name of each kernel that is taken."""
    names, real, book = [], kernels._cpu_kernels(), ledger.Ledger()

    class Noting:
        def __getattr__(self, name):
            names.append(name)
            return getattr(real, name)

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv(kernels.VARIABLE)
    monkeypatch.setattr(kernels, "_cpu_kernels", Noting)
    monkeypatch.setattr(book, "is_compiled", lambda _: book.is_warm)
    for name in ("note_compiled", "add_time", "spent"):
        monkeypatch.setattr(book, name, lambda *_: 0.0)
    book.is_warm = False
    monkeypatch.setattr(ledger, "shared_ledger", lambda: book)
    for drawing in ("write_figure", "_log"):
        monkeypatch.setattr(report, drawing, lambda *_: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return names


def saved(directory):
    return yaml.safe_load(Path(directory, "config.yaml").read_text())["backend"]


@pytest.mark.parametrize("was_warm", [False, True])
def test_the_saved_config_takes_its_path_again_whatever_has_been_compiled(reached, was_warm, monkeypatch):
    ledger.shared_ledger().is_warm = was_warm
    torchbf.compare(METHODS, MODEL, samples=4).save("first")
    assert saved("first") == ("numba" if was_warm else "torch") and bool(reached) == was_warm
    reached.clear()
    ledger.shared_ledger().is_warm = not was_warm
    monkeypatch.setenv(kernels.VARIABLE, "torch" if was_warm else "numba")
    commands.torchbf("compare", "first/config.yaml", "-o", "again")
    assert bool(reached) == was_warm
    assert Path("again/results.csv").read_text() == Path("first/results.csv").read_text()
    assert saved("again") == saved("first")


def test_the_flag_overrides_the_config(reached):
    torchbf.compare(METHODS, MODEL, samples=2, backend="torch", output="first")
    commands.torchbf("compare", "first/config.yaml", "-o", "again", "--backend", "numba")
    assert reached and (saved("first"), saved("again")) == ("torch", "numba")


@pytest.mark.slow
def test_the_complexity_is_timed_on_the_path_that_is_recorded_or_asked_for(reached):
    torchbf.compare(METHODS, MODEL, samples=1, complexity=True, output="timed")
    assert saved("timed") == "numba"
    reached.clear()
    table = torchbf.compare(METHODS, MODEL, samples=1, backend="torch").complexity()
    assert not reached and "backend torch" in str(table)


def test_resumed_work_records_the_path_that_it_began_with(reached, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ComparisonResult, "save", lambda *_: 1 / 0)
        torchbf.compare(METHODS, MODEL, samples=2, output="out")
    with pytest.warns(UserWarning, match="goes on with the backend 'torch'"):
        torchbf.compare(METHODS, MODEL, samples=2, output="out", backend="numba")
    assert saved("out") == "torch" and not reached


def test_kernels_that_cannot_be_had_are_not_recorded(reached, monkeypatch):
    monkeypatch.setattr(kernels, "_cpu_kernels", lambda: None)
    torchbf.compare(METHODS, MODEL, samples=2, output="out", backend="numba")
    assert saved("out") == "torch"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backend": "fast"}, "backend must be one of"),
        ({"panels": {"a": {"backend": "torch"}, "b": {"backend": "numba"}}}, "whole comparison"),
    ],
)
def test_a_path_that_cannot_be_taken_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        torchbf.compare(METHODS, MODEL, samples=2, **settings)
