"""Programs written against a release keep working, and what it stored opens whole."""

import csv
import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbf
from tests import commands
from tests.release import capture, surface

RELEASE = Path(__file__).with_name("2fd80e3")
OFFERED = json.loads((RELEASE / "surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, current):
    """The ways in which a call that fitted the released parameters would not mean the same today."""
    today = {name: (position, kind, default) for position, (name, kind, default) in enumerate(current)}
    faults = []
    for position, (name, kind, default) in enumerate(released):
        if name not in today:
            faults.append(f"{name} is gone")
        elif kind in POSITIONAL and (today[name][0] != position or today[name][1] not in POSITIONAL):
            faults.append(f"{name} has moved")
        elif default is not None and today[name][2] != default:
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in released}
    required = [name for name, kind, default in current if default is None and not kind.startswith("VAR")]
    return faults + [f"{name} is new and required" for name in required if name not in known]


def faults_of(path, value, released):
    faults = []
    if "parameters" in released and not inspect.isabstract(value):
        faults += [f"{path}: {fault}" for fault in breaks(released["parameters"], surface.parameters(value))]
    for name, member in released.get("members", {}).items():
        present = hasattr(value, name)
        faults += faults_of(f"{path}.{name}", getattr(value, name), member) if present else [f"{path}.{name} is gone"]
    return faults


def test_the_check_catches_each_break():
    released = surface.parameters(lambda a, b=1, *, c=2: None)
    assert breaks(released, surface.parameters(lambda a, b=1, d=0, *, c=2: None)) == []
    assert breaks(released, surface.parameters(lambda a, d, b=1: None)) == [
        "b has moved",
        "c is gone",
        "d is new and required",
    ]
    assert breaks(released, surface.parameters(lambda a, b=3, *, c=2: None)) == ["b has another default"]


@pytest.mark.parametrize("path", OFFERED["names"])
def test_names_and_signatures(path):
    if path == "torchbf.kernels.gpu":
        pytest.importorskip("triton")
    assert faults_of(path, importlib.import_module(path), {"members": OFFERED["names"][path]}) == []


def test_flags_and_their_choices():
    today = surface.flags()
    for command, flags in OFFERED["flags"].items():
        for flag, choices in flags.items():
            accepted = today[command][flag]
            assert accepted is None or set(choices) <= set(accepted), (command, flag)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "stored"))


@torch.no_grad()
def test_seeded_designs_and_stored_models(stored):
    expected = np.load("precoders.npz")
    for name, module in capture.seeded_beamformers().items():
        np.testing.assert_allclose(module(capture.seeded_channel()).precoder, expected[name], atol=1e-6, err_msg=name)
    for path in ("run/model.pt", "run/last.ckpt"):
        design = torchbf.load_model(path)(capture.seeded_channel(4, 2))
        np.testing.assert_allclose(design.precoder, expected["model"], atol=1e-9)


def test_a_checkpoint_resumes_from_its_resolved_config(stored):
    from torchbf_training.cli import main

    before = torch.load("run/last.ckpt")
    main(["fit", "--config", "run/config.yaml", "--ckpt_path=last", "--trainer.max_epochs=2", "--trainer.logger=false"])
    after = torch.load("run/last.ckpt")
    assert (before["global_step"], after["global_step"]) == (2, 4)
    assert after["optimizer_states"][0]["state"][0]["step"] == 4
    change = (after["state_dict"]["network.body.0.weight"] - before["state_dict"]["network.body.0.weight"]).abs()
    assert 0 < change.max() < 0.03  # two of Adam's steps, and not a new start


def rates(directory):
    return [float(row["rate"]) for row in csv.DictReader(Path(directory, "results.csv").read_text().splitlines())]


def test_a_resolved_comparison_gives_its_results_again(stored):
    commands.torchbf("compare", "compared/config.yaml", "-o", "again")
    assert rates("again") == pytest.approx(rates("compared"), rel=1e-4)


def test_unfinished_work_resumes(stored, capsys):
    commands.torchbf("compare", "compared/config.yaml", "-o", "unfinished")
    assert rates("unfinished") == pytest.approx(rates("compared"), rel=1e-4)
    first = np.load("solved.npz.parts/0-1.npz")["analog_precoder"]
    assert "another beamformer" in commands.refusal(capsys, *capture.SOLVE, "--phase-bits", 1)
    commands.torchbf(*capture.SOLVE)
    assert "Resuming: 50%" in capsys.readouterr().err
    design = torchbf.load_design("solved.npz")
    assert design.batch_shape == (4,) and np.array_equal(design.analog_precoder[:1], first)
