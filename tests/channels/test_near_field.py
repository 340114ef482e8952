"""Spherical wavefronts."""

import math

import numpy as np
import pytest
import torch

from tests.helpers import seeded
from torchbf import ClusteredChannel, UniformArray
from torchbf.functional import beam_pattern


def test_phases_follow_the_distances_between_points():
    azimuth, elevation, distance = np.array([0.4, -1.1]), np.array([0.2, -0.5]), np.array([6.0, 40.0])
    squint = np.array([0.95, 1.05])
    elements = np.array([[0.5 * column, 0, 0.7 * row] for row in range(3) for column in range(5)])
    directions = [np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation), np.sin(elevation)]
    sources = elements.mean(0) + (np.array(directions) * distance).T
    lengths = np.linalg.norm(elements[:, None] - sources, axis=-1)
    expected = np.exp(-2j * np.pi * squint[:, None, None] * (lengths - lengths[0]))
    actual = UniformArray(5, 3, 0.5, 0.7).steering(*map(torch.tensor, (azimuth, elevation, squint, distance)))
    np.testing.assert_allclose(actual / actual[:, :1], expected, atol=1e-12)


@pytest.mark.parametrize("distance", [1e9, math.inf])
def test_a_distant_source_gives_the_plane_wave_in_single_precision(distance):
    array, azimuth = UniformArray(16, 2), torch.tensor([0.3, -0.9])
    torch.testing.assert_close(array.steering(azimuth, distance=distance), array.steering(azimuth))


def test_far_field_beam_keeps_95_percent_at_the_effective_rayleigh_distance():
    distance = 0.367 * 2 * (256 * 0.5) ** 2
    gain = beam_pattern(torch.ones(256, 1, dtype=torch.complex128), torch.zeros(1).double(), distance=distance)
    assert (gain / 256).sqrt().item() == pytest.approx(0.950, abs=1e-3)


def test_clusters_lie_between_the_given_distances_and_keep_their_gains():
    far, near = (ClusteredChannel(65, 4, 2, distance=d).sample_paths(20, seeded()) for d in (None, [200, 400]))
    assert torch.equal(far.gains, near.gains)
    sine = (far.tx_steering[:, 1] * far.tx_steering[:, 0].conj()).angle() / math.pi
    bend = near.tx_steering * far.tx_steering.conj()
    # Fresnel: an element 4 wavelengths from the centre lags by π · 4² · cos² / distance.
    distance = (-2 * math.pi * 16 * (1 - sine**2) / (bend[:, 24] * bend[:, 40]).angle())[sine.abs() < 0.9]
    assert 199 < distance.min() < 220 and 380 < distance.max() < 401


@pytest.mark.parametrize("distance", [0, -1.0, (3, 2), (1, 2, 3)])
def test_bad_distances_are_named(distance):
    with pytest.raises(ValueError, match="distance must be"):
        ClusteredChannel(distance=distance)
    with pytest.raises(ValueError, match="distance must be positive"):
        UniformArray(4).steering(torch.zeros(2), distance=torch.tensor([1.0, 0.0]))
