"""Programs written against a release keep working, and what it stored opens whole."""

import csv
import importlib
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchbf
from tests import commands
from tests.release import capture, surface
from torchbf.kinds import KINDS
from torchbf.networks.recipes import find_class

HERE = Path(__file__).parent
OFFERED = {path.parent.name: surface.read(path.parent) for path in sorted(HERE.glob("*/surface.json"))}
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


def holding(patterns):
    """Run a test for each release, with each name for which it stored the path that ``patterns`` gives."""
    cases = [
        (release, name) for release in OFFERED for name, path in patterns.items() if (HERE / release / path).exists()
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def recorded(section):
    """Run a test for each release, with each entry that it has in this section of its surface."""
    cases = [
        pytest.param(release, name, marks=[pytest.mark.slow] if name == "torchbf.kernels.gpu" else [])
        for release, offered in OFFERED.items()
        for name in offered.get(section, [])
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


@recorded("names")
def test_names_and_signatures(release, name):
    if name == "torchbf.kernels.gpu":
        pytest.importorskip("triton")
    assert faults_of(name, importlib.import_module(name), {"members": OFFERED[release]["names"][name]}) == []


@recorded("flags")
def test_flags_and_their_choices(release, name):
    today = surface.flags()[name]
    for flag, choices in OFFERED[release]["flags"][name].items():
        assert today[flag] is None or (choices is not None and set(choices) <= set(today[flag])), flag


@pytest.mark.mostly_slow
@recorded("words")
def test_config_keys_attributes_and_shipped_names(release, name):
    assert set(OFFERED[release]["words"][name]) - set(surface.WORDS[name]()) == set()


@recorded("class_paths")
def test_the_classes_that_saved_models_name_are_found(release, name):
    assert find_class(name).__name__ == name.rpartition(".")[2]


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / "stored"))


@pytest.mark.parametrize("release", OFFERED)
@torch.no_grad()
def test_seeded_designs(stored):
    expected = np.load("precoders.npz")
    for name, module in capture.seeded_beamformers().items():
        np.testing.assert_allclose(module(capture.seeded_channel()).precoder, expected[name], atol=1e-6, err_msg=name)


@holding({name: paths[0] for name, paths in capture.MODELS.items()})
@torch.no_grad()
def test_stored_models(stored, name):
    for path in capture.MODELS[name]:
        np.testing.assert_allclose(capture.stored_precoder(path), np.load("precoders.npz")[name], atol=1e-9)


@pytest.mark.mostly_slow
@holding({name: name for name in capture.TRAININGS})
def test_a_checkpoint_resumes_from_its_resolved_config(stored, name):
    from torchbf_training.cli import main

    before = torch.load(f"{name}/last.ckpt")
    longer = ["--ckpt_path=last", "--trainer.max_epochs=2", "--trainer.logger=false"]
    main(["fit", "--config", f"{name}/config.yaml", *longer])
    after = torch.load(f"{name}/last.ckpt")
    assert (before["global_step"], after["global_step"]) == (2, 4)
    assert after["optimizer_states"][0]["state"][0]["step"] == 4
    stepped = [key for key in before["state_dict"] if not re.search(r"running_|num_batches", key)]
    change = max((after["state_dict"][key] - before["state_dict"][key]).abs().max() for key in stepped)
    assert 0 < change < 0.03  # two of Adam's steps, and not a new start


@holding({name: f"designs/{name}.npz" for name in capture.SOLVES})
def test_stored_designs_open_whole_and_give_their_rates(stored, name):
    written = np.load(f"designs/{name}.npz")
    header = json.loads(written["header"].tobytes())
    for path in Path("designs").glob(f"{name}.*"):
        results = torchbf.load_results(path)
        design, arrays, settings = results.design, results.arrays, results.settings
        assert (settings, design.kind) == (header["settings"], header["kind"])
        for key in header["arrays"]:
            np.testing.assert_allclose(
                (design.stages() | arrays)[key], written[key], rtol=1e-4, err_msg=f"{path} {key}"
            )
        rate = KINDS[design.kind].rate(arrays["channel"], design, settings["noise"], arrays.get("weights"))
        share = 0.7 if name == "pilots" else 1  # three frames on two antennas take 6 of the 20 symbols
        np.testing.assert_allclose(rate * share, arrays["rate"], rtol=1e-4)


@holding({"beams": "designs/beams.npz"})
def test_stored_beam_indices_name_the_stored_beams(stored, name):
    for path in Path("designs").glob(f"{name}.*"):
        results = torchbf.load_results(path)
        for stage, antennas in (("analog_precoder", 8), ("analog_combiner", 4)):
            beams = results.arrays[f"{stage}_beams"].numpy()
            expected = np.exp(2j * np.pi * np.arange(antennas)[:, None] * beams[:, None] / (2 * antennas))
            np.testing.assert_allclose(getattr(results.design, stage), expected, atol=1e-5, err_msg=str(path))


@holding({"grouped": "designs/grouped.npz"})
def test_a_stored_design_is_scored_with_the_flags_that_made_it(stored, name):
    commands.torchbf("score", *capture.GROUPED.split()[1:], "users.npy", f"designs/{name}.mat", "-o", "scored.npz")
    np.testing.assert_allclose(np.load("scored.npz")["rate"], np.load(f"designs/{name}.npz")["rate"], rtol=1e-4)


def rates(directory):
    return [float(row["rate"]) for row in csv.DictReader(Path(directory, "results.csv").read_text().splitlines())]


@pytest.mark.mostly_slow
@holding({suffix: f"compared{suffix}" for suffix in capture.COMPARISONS})
@pytest.mark.parametrize("output", ["again", "unfinished"])
def test_a_resolved_comparison_gives_its_results_anew_and_from_unfinished_work(stored, name, output):
    assert Path(f"{output}{name}", "parts", "job.json").exists() == (output == "unfinished")
    commands.torchbf("compare", f"compared{name}/config.yaml", "-o", f"{output}{name}")
    assert rates(f"{output}{name}") == pytest.approx(rates(f"compared{name}"), rel=1e-4)


@pytest.mark.mostly_slow
@holding({"": "unfinished"})
def test_unfinished_work_resumes_from_a_config_that_now_asks_for_the_differences(stored, name):
    config = Path("compared/config.yaml")
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"plot_differences": True}))
    commands.torchbf("compare", config, "-o", "unfinished")
    assert rates("unfinished") == pytest.approx(rates("compared"), rel=1e-4)


@pytest.mark.mostly_slow
@holding({name: f"{name}.npz.parts" for name in capture.SOLVES})
def test_an_unfinished_solve_resumes(stored, name, capsys):
    first = dict(np.load(f"{name}.npz.parts/0-1.npz"))
    commands.torchbf(*capture.SOLVES[name], "-o", f"{name}.npz")
    results = torchbf.load_results(f"{name}.npz")
    arrays = results.design.stages() | results.arrays
    assert results.design.batch_shape == (4,)
    assert ("Resuming: 50%" in capsys.readouterr().err) == (arrays.keys() == first.keys())  # or they were redone
    for key, values in first.items():
        np.testing.assert_allclose(arrays[key][:1], values, atol=1e-3 * np.abs(values).max(), err_msg=key)


@pytest.mark.parametrize("release", OFFERED)
@pytest.mark.parametrize(
    ("change", "cause"),
    [("--phase-bits=1", "beamformer"), ("--power-constraint=total", "beamformer"), ("--seed=1", "seed")],
)
def test_another_run_is_refused_and_leaves_unfinished_work_alone(stored, change, cause, capsys):
    before = {path: path.read_bytes() for path in Path("solved.npz.parts").iterdir()}
    assert f"another {cause}" in commands.refusal(capsys, *capture.SOLVES["solved"], "-o", "solved.npz", change)
    assert {path: path.read_bytes() for path in Path("solved.npz.parts").iterdir()} == before
