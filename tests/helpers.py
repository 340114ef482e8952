import contextlib
import os
from pathlib import Path

import pytest
import torch

from torchbf import ClusteredChannel, Frontend

ROOT = Path(__file__).parent.parent
DTYPES = [torch.complex64, torch.complex128]
BACKENDS = ["auto", "torch"]
FRONTENDS = [
    Frontend(3),
    Frontend(3, "partial"),
    Frontend(3, phase_bits=1),
    Frontend(3, "partial", 2),
    Frontend(2, phase_bits=5),
]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def gaussian(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def clustered(samples=3, subcarriers=5, rx=7, tx=11, seed=0, dtype=torch.complex128):
    return ClusteredChannel(tx, rx, subcarriers).sample(samples, seeded(seed), dtype=dtype)


def reference_file(name):
    """A channel file from another tool. These are too large to ship; see CONTRIBUTING.md."""
    path = Path(os.environ.get("TORCHBF_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def assert_same_design(actual, expected, tolerance=1e-8):
    assert actual.stages().keys() == expected.stages().keys()
    for name, stage in expected.stages().items():
        scale = stage.abs().max().item()
        torch.testing.assert_close(
            getattr(actual, name), stage, rtol=0, atol=tolerance * scale, msg=lambda m, n=name: f"{n}: {m}"
        )


def randomized(network):
    """The network with no layer left at its zero start."""
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=seeded())
    return network
