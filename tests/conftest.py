import gc
import os

import pytest
import torch
from hypothesis import settings

import torchbf

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Small work would otherwise take plain torch operations, or not, by what the cache holds. Subprocesses inherit this.
os.environ["TORCHBF_BACKEND"] = "numba"

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores. Tests of threading ask for their own threads.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


def pytest_collection_finish():
    """The imported modules live to the end, so the garbage collector need not go through them again and again."""
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()


@pytest.fixture(scope="session", autouse=True)
def share_the_compiling():
    """The first two workers start on different kernels, so that each finds the other's in the cache."""
    worker, users = (
        os.environ.get("PYTEST_XDIST_WORKER"),
        torchbf.IndependentUsers(torchbf.ClusteredChannel(4, 2, 2), 2),
    )
    channel = users.sample(1, torch.Generator().manual_seed(0))
    if worker == "gw0":
        torchbf.RateAscent(1, torchbf.Frontend(2), torchbf.Frontend(1))(channel[:, 0])
    elif worker == "gw1":
        for dtype in (torch.complex64, torch.complex128):
            torchbf.MultiUserDigital()(channel[:, 0].to(dtype))
            torchbf.FullyDigital(1)(channel[:, 0].to(dtype))
        torchbf.MultiUserMimoDigital(1)(channel)


@pytest.fixture
def references(monkeypatch):
    """The fully digital rates that jobs compute, before they are raised to the designs' own."""
    from torchbf.jobs.trial import Trial

    seen, original = [], Trial.reference_rate
    monkeypatch.setattr(Trial, "reference_rate", lambda trial: seen.append(original(trial)) or seen[-1])
    return seen
