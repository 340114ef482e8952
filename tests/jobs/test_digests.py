"""What counts as a change of a user's objective or module, and what does not."""

import json
import logging
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchbf
from torchbf import Frontend, Maximize, MultiUserHybrid, objectives
from torchbf.experiments.result import ComparisonResult
from torchbf.jobs.resuming import Parts
from torchbf.networks.recipes import fingerprint, may_be_same_module, objective_digest
from torchbf_training.labels import CachedTeacher

USERS, BASE = torchbf.IndependentUsers(torchbf.ClusteredChannel(4, 1, 1), 2), MultiUserHybrid(Frontend(2))
HALF = torch.eye(2) / 2
SOURCE = '''
import logging
import torch
from torchbf import user_rates

log = logging.getLogger("mine")
amax = 1


def goal(channel, design, noise, weights=None):
    """The first words."""
    log.debug("called")  # a remark
    return 2 * user_rates(channel, design, noise).amax(dim=-1)[..., None][..., 0]


class Goal(torch.nn.Module):
    """The first words."""

    def __init__(self):
        super().__init__()
        self.log = logging.getLogger("mine")

    def forward(self, channel, design, noise, weights=None):
        """The first words."""
        self.log.debug("called")  # a remark
        return 2 * user_rates(channel, design, noise).amax(dim=-1)
'''
HARMLESS = [
    ("first words", "second words"),
    ('"""The first words."""', ""),
    ("# a remark", "\n"),
    ("amax = 1", "amax = 2"),
]
REAL = [("2 *", "3 *"), ("2 *", "2 +"), (".amax", ".amin"), ("dim=", "axis="), ("weights=", "power=")]


@pytest.fixture(params=["goal", "Goal"])
def written(request, tmp_path, monkeypatch):
    """Gives the objective, a function or a module, from a file in which one text stands for another."""

    def write(old="", new=""):
        path = tmp_path / f"goal{len([*tmp_path.glob('*.py')])}.py"
        path.write_text(SOURCE.replace(old, new))
        module = type(sys)("mine")
        vars(module).update(runpy.run_path(str(path), run_name="mine"))
        monkeypatch.setitem(sys.modules, "mine", module)
        return module.goal if request.param == "goal" else module.Goal()

    return write


def digests(objective):
    return objective_digest(objective), fingerprint(Maximize(objective, BASE))


def test_only_an_edit_of_the_code_counts(written):
    before = digests(written())
    assert [digests(written(*edit)) for edit in HARMLESS] == [before] * len(HARMLESS)
    for edit in REAL:
        after = digests(written(*edit))
        assert not any(new == old or may_be_same_module(new, old) for new, old in zip(after, before, strict=True)), edit


def test_the_state_of_logging_does_not_count(written, caplog, tmp_path):
    before = digests(written())
    logging.getLogger(f"further.{tmp_path.name}")
    caplog.set_level(logging.DEBUG, "mine")
    assert digests(written()) == before


def test_a_progress_bar_does_not_count():
    from rich.progress import Progress

    bar = Progress()
    task = bar.add_task("steps")

    def goal(channel, design, noise):
        bar.advance(task)
        return noise

    before = objective_digest(goal)
    goal(None, None, 1.0)
    assert objective_digest(goal) == before


@pytest.mark.parametrize(
    ("make", "released"),
    [
        (objectives.SumRate, "374eae4dd05571f317ca7d717dc871ae"),
        (objectives.MinRate, "e87e0883ade8fbd74abee90590a7f867"),
        (objectives.ProportionalFairness, "bb9bce1bfdedf9bcb7a46e44c55b4ad9"),
        (lambda: objectives.SensingError(HALF), "bdcd85b83001f0fbd687dd5a13c777ce"),
        (lambda: objectives.SensingTradeoff(HALF, 2.0), "f38fd7b58ef30995365f437a2db753ce"),
    ],
)
def test_a_shipped_objective_keeps_its_released_digest_under_new_code(make, released, monkeypatch):
    objective = make()
    assert objective_digest(objective) == released
    monkeypatch.setattr(type(objective), "forward", lambda self, channel, design, noise: noise)
    objective.added_later = objective._kept = 1
    assert objective_digest(objective) == released
    objective.label = "a choice of the user's"
    assert objective_digest(objective) != released


def test_a_decorator_that_the_library_adds_does_not_count():
    def digest(function):
        return objective_digest(lambda *arguments: function(*arguments))

    assert (
        digest(torchbf.user_rates) == digest(torch.enable_grad()(torchbf.user_rates)) != digest(torchbf.transmit_power)
    )


class Holder(nn.Module):
    def __init__(self, path, wraps):
        super().__init__()
        self.path, self.wraps = path, wraps
        self.beams = torchbf.CodebookSelection(1, Frontend(1), codebook=path) if wraps else np.load(path)


@pytest.mark.parametrize("wraps", [False, True])
def test_a_file_that_a_users_module_has_read_counts(wraps, tmp_path):
    path, beams, found = str(tmp_path / "beams.npy"), torchbf.dft_codebook(40).numpy(), []
    for sign in (1, 1, -1):
        beams[20, 20] *= sign  # the repr of an array leaves its middle out
        np.save(path, beams)
        found.append(fingerprint(Holder(path, wraps)).partition("-")[0])
    assert found[0] == found[1] != found[2]


def test_labels_outlast_a_docstring_and_not_a_change(written, tmp_path):
    channel = USERS.sample(1, seed=0)
    for edit, kept in ((("", ""), 1), (HARMLESS[0], 1), (REAL[2], 2)):
        teacher = Maximize(written(*edit), BASE, effort=0)
        label = CachedTeacher(teacher, tmp_path / "labels")(channel)
        torch.testing.assert_close(label.precoder, teacher(channel).precoder)
        assert len([*(tmp_path / "labels").iterdir()]) == kept


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
def test_unfinished_work_outlasts_a_docstring_and_not_a_change(written, released, tmp_path, monkeypatch):
    def run(*edit):
        return torchbf.compare({"it": BASE}, channel, objective=written(*edit), output=tmp_path / "out")

    channel = USERS.sample(2, seed=0)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Parts, "columns", lambda _: 1 / 0)
        run()
    monkeypatch.setattr(ComparisonResult, "save", lambda *_: None)
    if released:  # which digested a user's code in another way, so the stored values decide
        stored = json.loads((manifest := Path(tmp_path, "out/parts/job.json")).read_text())
        stored["job"]["objective"] = ["0" * 32]
        manifest.write_text(json.dumps(stored | {"library": "earlier"}))
    with pytest.raises(ValueError, match=r"another objective.*--restart"):
        run(*REAL[0])
    strongest = torchbf.user_rates(channel, BASE(channel)).amax(-1)
    (record,) = run(*HARMLESS[0]).records()
    assert record["objective"] == pytest.approx(2 * strongest.mean().item(), rel=1e-4)
