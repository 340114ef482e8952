import math

import numpy as np
import pytest
import torch

from tests.helpers import seeded
from torchbf import ClusteredChannel
from torchbf.channels.model import cluster_angles


def test_equation_7():
    model = ClusteredChannel(6, 4, 8, num_clusters=2, num_rays=3, delays=[0.5, 3])
    paths = model.sample_paths(1, seeded(), dtype=torch.complex128)[0]
    expected = np.zeros((8, 4, 6), complex)
    for k in range(8):
        for p, delay in enumerate([0.5] * 3 + [3] * 3):
            outer = np.outer(paths.rx_steering[:, p], paths.tx_steering[:, p].numpy().conj())
            expected[k] += paths.gains[p].item() * outer * np.exp(-2j * np.pi * delay * k / 8)
    np.testing.assert_allclose(model.sample(1, seeded(), dtype=torch.complex128)[0], expected, atol=1e-12)


def test_entries_have_unit_power():
    assert ClusteredChannel(8, 4, 4).sample(3000, seeded()).abs().square().mean() == pytest.approx(1, rel=0.03)


def test_rays_are_laplacian_with_the_spread_as_standard_deviation():
    angles = cluster_angles((1, 200_000), 10.0, seeded())
    offsets = angles - angles.mean()
    assert offsets.std() == pytest.approx(math.radians(10), rel=0.01)
    assert offsets.abs().mean() == pytest.approx(math.radians(10) / math.sqrt(2), rel=0.01)


def test_a_generator_alone_decides_the_draw():
    model, state = ClusteredChannel(4, 3, 2), torch.get_rng_state()
    single, double = model.sample(20, seeded(5)), model.sample(20, seeded(5), dtype=torch.complex128)
    torch.testing.assert_close(single, double.cfloat())
    assert torch.equal(state, torch.get_rng_state())


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="delays has 2 entries for num_clusters=5"):
        ClusteredChannel(delays=[0, 1])
    with pytest.raises(ValueError, match="num_rx must be at least 1, got 0"):
        ClusteredChannel(num_rx=0)
