import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from tests.helpers import assert_same_design, clustered, gaussian, threads
from torchbf import CoordinateDescent, Frontend, kernels
from torchbf.kernels.threads import run_batch


@st.composite
def ends(draw):
    chains = draw(st.integers(1, 6))
    hardware = draw(st.sampled_from(["full", "partial"])), draw(st.sampled_from([None, None, 1, 2, 4]))
    return Frontend(chains, *hardware), chains + draw(st.integers(3, 20))


@pytest.mark.slow
@given(ends(), ends(), st.integers(3, 19), st.sampled_from(["subcarrier", "total"]), st.booleans())
def test_kernels_equal_the_torch_path(transmitter, receiver, subcarriers, constraint, hybrid):
    (tx, num_tx), (rx, num_rx) = transmitter, receiver
    channel = gaussian(2, subcarriers, num_rx, num_tx)
    settings = (min(tx.rf_chains, rx.rf_chains), tx, rx if hybrid else None)
    fast, plain = (
        CoordinateDescent(*settings, max_sweeps=4, power_constraint=constraint, backend=backend)(channel, 2.0, 0.7)
        for backend in ("auto", "torch")
    )
    assert_same_design(fast, plain)


def test_twins_are_used_only_on_plain_cpu_tensors():
    channel = gaussian(2, 3, 4)
    assert kernels.find("covariance", "auto", channel) is not None
    assert kernels.find("covariance", "torch", channel) is None
    assert kernels.find("covariance", "auto", channel.to("meta")) is None
    assert kernels.find("covariance", "auto", channel.requires_grad_()) is None


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_change_nothing_and_survive_a_fork():
    channel, solver = clustered(24, 16, 16, 32), CoordinateDescent(2, Frontend(4), Frontend(4))

    def threaded(_=None):
        with threads(3):
            return solver(channel)

    with threads(1):
        expected = solver(channel)
    assert_same_design(threaded(), expected, 0)
    (forked,) = DataLoader([0], collate_fn=threaded, num_workers=1, multiprocessing_context="fork", timeout=120)
    assert_same_design(forked, expected, 0)


def test_an_error_in_any_share_reaches_the_caller():
    def work(share):
        if share.start == 5:
            raise MemoryError

    with threads(2), pytest.raises(MemoryError):
        run_batch(work, 8, 10**9)


@pytest.mark.slow
def test_import_is_light_and_kernels_come_from_the_disk_cache():
    CoordinateDescent(1, Frontend(1))(gaussian(1, 2, 2))
    program = """
import sys, torch, torchbf
heavy = {"numba", "scipy", "h5py", "matplotlib", "rich", "lightning", "jsonargparse", "tensorboard"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
torchbf.CoordinateDescent(1, torchbf.Frontend(1))(torch.ones(1, 2, 2, dtype=torch.complex128))
from torchbf.kernels.cpu.analog import _coordinate_descent as kernel
assert kernel.stats.cache_hits and not kernel.stats.cache_misses
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
