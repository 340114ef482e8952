import numpy as np
import pytest
import torch

from tests.helpers import gaussian, seeded
from torchbf import ClusteredChannel, FullyDigital, spectral_efficiency
from torchbf.benchmarks import literal


@pytest.mark.parametrize("shape", [(3, 6), (6, 3), (3, 3)])
@pytest.mark.parametrize("power", [0.05, 20.0])
def test_reaches_the_capacity_of_the_strongest_modes(shape, power):
    channel = gaussian(4, *shape)
    gains = np.linalg.svd(channel.numpy(), compute_uv=False)[:, :2] ** 2 / 0.5
    capacity = np.mean([np.log2(1 + g * literal.water_filling(g, power)).sum() for g in gains])
    assert spectral_efficiency(channel, FullyDigital(2)(channel, power, 0.5), 0.5) == pytest.approx(capacity)


def test_more_streams_than_paths():
    paths = ClusteredChannel(9, 8, 3, num_clusters=2, num_rays=1).sample_paths(2, seeded(), dtype=torch.complex128)
    solver = FullyDigital(4)
    torch.testing.assert_close(solver(paths).precoder, solver(paths.dense()).precoder)
