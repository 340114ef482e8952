"""Unfinished work outlasts an upgrade if its results reproduce, and never passes to another job."""

import numpy as np
import pytest
import torch
from torch import nn

import torchbf
from torchbf import Frontend
from torchbf.jobs import resuming
from torchbf.jobs.resuming import Parts, claim_directory
from torchbf.networks import recipes
from torchbf.networks.recipes import fingerprint, may_be_same_module

RATES = np.array([0.0] * 10 + [1.0, 2.0])  # the first users are blocked


def descent(**options):
    return torchbf.CoordinateDescent(1, Frontend(2), **options)


def rates(start, stop):
    return {"rate": RATES[start:stop], "on": RATES[start:stop] > 0, "seconds": np.random.rand(stop - start)}


@pytest.fixture
def upgrade(monkeypatch):
    def change_the_code():
        for module in (recipes, resuming):
            monkeypatch.setattr(module, "library_digest", lambda: "later")

    return change_the_code


@pytest.fixture
def resume(tmp_path):
    """Begins a job of two tasks, and gives a function that claims it again and returns what is left to do."""
    stores = [Parts(tmp_path / name, 20) for name in "ab"]

    def claim(first=rates, second=rates, beamformer=None, **changes):
        job = {"model": "Users(model=Rays(rays=2), users=2)", "beamformer": fingerprint(beamformer or descent())}
        claim_directory(tmp_path, job | changes, lambda: stores[0].agrees_with(first) and stores[1].agrees_with(second))
        return [store.pending(20) for store in stores]

    claim()
    for store in stores:
        store.save(0, 12, rates(0, 12))
    return claim


def test_the_same_code_resumes_only_the_very_same_job_and_solves_nothing_again(resume):
    assert resume(None, None) == [[(12, 20)]] * 2
    with pytest.raises(ValueError, match="another weights;"):
        resume(weights=[1, 1])


def test_later_code_with_further_settings_resumes(resume, upgrade):
    upgrade()
    later = {"model": "Users(model=Rays(rays=2, tilt=(0, 0)), users=2, near=False)", "order": "rising"}
    assert resume(**later) == [[(12, 20)]] * 2
    assert resume(None, None, **later) == [[(12, 20)]] * 2


@pytest.mark.parametrize(
    "change", [{"beamformer": descent(max_sweeps=99)}, {"model": "Users(model=Rays(rays=20), users=2)"}]
)
def test_other_settings_are_refused_after_an_upgrade_though_the_results_agree(resume, upgrade, change):
    upgrade()
    with pytest.raises(ValueError, match=f"a run with another {next(iter(change))};"):
        resume(**change)


def with_a_count(start, stop):
    return rates(start, stop) | {"off": np.zeros(stop - start, int)}


def test_chunks_that_lack_an_array_are_redone(resume, upgrade):
    upgrade()
    assert resume(with_a_count) == [[(0, 20)], [(12, 20)]]


def test_other_results_are_refused_and_everything_is_kept(resume, upgrade, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    upgrade()
    with pytest.raises(ValueError, match=r"another version of torchbf.*come out differently.*--restart"):
        resume(with_a_count, lambda start, stop: rates(start, stop) | {"rate": RATES[start:stop] * 1.005})
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_fingerprint_outlasts_new_code_and_a_new_argument(upgrade):
    def release(init):
        return type("Solver", (nn.Module,), {"__init__": init, "__module__": "torchbf.solvers"})

    def first(self, steps=1):
        nn.Module.__init__(self)
        self.steps = steps

    def second(self, steps=1, damping=0.0):
        first(self, steps)
        self.damping, self.helper = damping, nn.Identity()

    old = fingerprint(release(first)(3))
    upgrade()
    assert may_be_same_module(fingerprint(release(second)(3)), old)
    assert not may_be_same_module(fingerprint(release(second)(4)), old)
    assert not may_be_same_module(fingerprint(release(second)(3, 0.5)), old)


def test_a_fingerprint_follows_the_weights_the_attributes_and_the_library(upgrade):
    network = torchbf.pretrained("unfolded-full")
    old = fingerprint(network)
    network.digital.num_streams += 1
    assert fingerprint(network) != old
    network.digital.num_streams -= 1
    assert fingerprint(network) == old
    upgrade()
    assert fingerprint(network) != old and may_be_same_module(fingerprint(network), old)
    with torch.no_grad():
        next(network.parameters()).add_(1e-6)
    assert not may_be_same_module(fingerprint(network), old)


def test_the_library_digest_follows_any_source_file(tmp_path, monkeypatch):
    monkeypatch.setattr(recipes, "__file__", str(tmp_path / "networks" / "recipes.py"))
    (tmp_path / "functional").mkdir()
    digests = set()
    for source in ("a = 1", "a = 2", "a = 1"):
        (tmp_path / "functional" / "step.py").write_text(source)
        digests.add(recipes.library_digest.__wrapped__())
    assert len(digests) == 2
