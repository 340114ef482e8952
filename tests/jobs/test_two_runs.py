"""A second run into an output is told of the first, and does it no harm."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.scoring import link_rate
from tests.commands import refusal, torchbf
from tests.runs import COMPARISON, TRAINING
from torchbf import load_model, load_results
from torchbf.io import locks
from torchbf.jobs.resuming import Parts

SOLVE = "solve --num-tx 4 --num-subcarriers 1 --samples 3 --digital-receiver --solver eigen-phase --save-channels"
ADVICE = "wait until it has ended, or choose another output"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def after_the_first_call(monkeypatch, owner, name, action):
    """The list that gets the result of ``action``, which happens in the middle of a run."""
    usual, results = getattr(owner, name), []

    def interrupted(*arguments, **options):
        monkeypatch.setattr(owner, name, usual)
        usual(*arguments, **options)
        results.append(action())

    monkeypatch.setattr(owner, name, interrupted)
    return results


def solve(options):
    torchbf(*SOLVE.split(), *options.split())


def assert_solved_at(path, snr_db):
    results = load_results(path)
    channel = results.arrays["channel"].numpy() * (10 ** (snr_db / 10) / results.settings["power"]) ** 0.5
    np.testing.assert_allclose(results.arrays["rate"], link_rate(channel, results.design.precoder.numpy()), rtol=1e-4)


@pytest.mark.parametrize("second", ["", "--restart", "--snr-db 10"])
def test_a_second_solve_is_refused_until_the_first_has_ended(second, monkeypatch, capsys):
    def meanwhile():
        solve("-o other.npz --snr-db 5")
        return refusal(capsys, f"-o d.npz {second}", command=solve)

    lines = after_the_first_call(monkeypatch, Parts, "save", meanwhile)
    solve("-o d.npz")
    assert lines == [f"torchbf: error: another run is writing to d.npz; {ADVICE}"]
    assert_solved_at("d.npz", 0)
    assert_solved_at("other.npz", 5)
    solve("-o d.npz --snr-db 10")
    assert_solved_at("d.npz", 10)
    assert sorted(os.listdir()) == ["d.npz", "other.npz"]


@pytest.mark.slow
def test_a_second_comparison_is_refused(monkeypatch, capsys):
    Path("c.yaml").write_text(COMPARISON)
    lines = after_the_first_call(monkeypatch, Parts, "save", lambda: refusal(capsys, "compare", "c.yaml", "-o", "out"))
    torchbf("compare", "c.yaml", "-o", "out")
    assert lines == [f"torchbf: error: another run is writing to out; {ADVICE}"]
    assert "EigenPhase" in Path("out/results.csv").read_text() and [*Path("out").glob(".*")] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_second_training_is_refused(monkeypatch, capsys):
    from torchbf_training import BeamformingModule
    from torchbf_training.cli import main

    def meanwhile():
        with pytest.raises(SystemExit):
            main(["fit", "--config", "t.yaml"])
        return capsys.readouterr().err.splitlines()[-1]

    Path("t.yaml").write_text(TRAINING)
    lines = after_the_first_call(monkeypatch, BeamformingModule, "on_train_epoch_start", meanwhile)
    main(["fit", "--config", "t.yaml"])
    assert lines == [f"torchbf-train: error: another run is writing to out; {ADVICE}"]
    assert type(load_model("out/model.pt")).__name__ == "GraphNetwork" and [*Path("out").glob(".*")] == []


def test_the_lock_file_of_a_killed_run_keeps_nobody_out():
    Path(".d.npz.parts.lock").touch()
    solve("-o d.npz")
    assert os.listdir() == ["d.npz"]


def test_a_lock_that_is_removed_while_it_is_taken_is_taken_anew(monkeypatch):
    lock, take = Path("lock"), locks._take

    def as_its_holder_ends(file):
        monkeypatch.setattr(locks, "_take", take)
        lock.unlink()
        return take(file)

    monkeypatch.setattr(locks, "_take", as_its_holder_ends)
    with locks.sole_run(lock, Path("out")), pytest.raises(BlockingIOError), locks.sole_run(lock, Path("out")):
        pass


def test_a_file_system_without_locks_still_takes_a_run(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("msvcrt.locking" if sys.platform == "win32" else "fcntl.flock", unsupported)
    solve("-o d.npz")
    assert_solved_at("d.npz", 0)
