"""The torch path stays on its input's device, and does not wait for it inside a loop over elements."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbf
from tests.beamformers import BEAMFORMERS
from tests.helpers import seeded
from torchbf import ClusteredChannel, kernels
from torchbf.benchmarks.counting import OperationCounter
from torchbf.jobs.scoring import declared_kind


class OneDevice(TorchDispatchMode):
    """Fails as CUDA would where an operation mixes devices. Copies, and CPU scalars, are allowed."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        assert func is torch.ops.aten.copy_.default or len({tensor.device for tensor in tensors}) <= 1, func
        return func(*args, **(kwargs or {}))


def draw(module, tx, device="cpu"):
    paths = ClusteredChannel(tx, 4, 3).sample_paths(2, seeded(), device=device)
    return paths if module.needs_paths else paths.dense()


@pytest.fixture(params=BEAMFORMERS)
def module(request, monkeypatch):
    """The beamformer on the torch path with short loops, since meta tensors never stop early."""
    monkeypatch.setattr(kernels, "_cpu_kernels", lambda: None)
    monkeypatch.setattr(kernels, "_has_triton", lambda: False)
    for solver, name in [
        ("CoordinateDescent", "max_sweeps"),
        ("MultiUserHybrid", "max_sweeps"),
        ("MultiUserHybrid", "max_iterations"),
        ("MultiUserDigital", "max_iterations"),
    ]:
        monkeypatch.setitem(getattr(torchbf, solver).__init__.__kwdefaults__, name, 1)
    module = BEAMFORMERS[request.param]()
    for name, value in [("max_iterations", 1), ("effort", 0.01)]:
        if hasattr(module, name):
            setattr(module, name, value)
    return module


def test_the_mode_catches_a_stray_tensor():
    with pytest.raises(AssertionError), OneDevice():
        torch.ones(2, 2, device="meta")[torch.tensor([0])]


def test_no_tensor_is_made_on_another_device(module):
    channel = draw(module, 10, "meta")
    module.to("meta")
    with OneDevice():
        design = module(channel, 2.0, torch.ones(2))
        rate = declared_kind(module).rate(channel, design, 1.0)
    assert {tensor.device.type for tensor in (rate, *design.stages().values())} == {"meta"}


def test_synchronisations_do_not_grow_with_the_antennas(module):
    if hasattr(module, "num_tx"):
        pytest.skip("has one array size")
    small, large = draw(module, 10), draw(module, 50)
    waits = []
    for channel in (small, large):
        with torch.no_grad(), OperationCounter() as counter:
            module(channel)
        waits.append(counter.waits.total())
    # A sweep more or less is possible. A wait for each phase shifter would add at least 40.
    assert waits[1] <= waits[0] + 20
