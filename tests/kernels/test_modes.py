"""The kernels for leading eigenpairs, against LAPACK and the defining equations."""

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaussian
from torchbf.kernels import cpu
from torchbf.kernels.cpu.packs import fill, lane, log1p

SPECTRA = {
    "spread": lambda n: torch.linspace(-1, 2, n),
    "graded": lambda n: 10.0 ** -torch.arange(n),
    "repeated": lambda n: (torch.arange(n) // 3).float(),
    "nearly repeated": lambda n: 1 + 1e-15 * torch.arange(n).double(),
    "rank one": lambda n: torch.eye(n)[0],
    "zero": torch.zeros,
}


def assert_orthonormal(columns):
    identity = torch.eye(columns.shape[-1], dtype=columns.dtype).expand(*columns.shape[:-2], -1, -1)
    torch.testing.assert_close(columns.mH @ columns, identity, atol=1e-10, rtol=0)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("rotated", [True, False])
def test_leading_eigenpairs(spectrum, rotated):
    for size, count, scale in [(1, 1, 1.0), (2, 2, 1e-14), (7, 7, 1e9), (64, 6, 1.0), (128, 3, 1.0)]:
        values = SPECTRA[spectrum](size).double() * scale
        basis = torch.linalg.qr(gaussian(9 if size < 64 else 1, size, size)).Q
        basis = basis if rotated else torch.eye(size, dtype=basis.dtype)
        matrix = basis * values @ basis.mH
        found, vectors = cpu.leading_eigenpairs(matrix, count)
        slack = {"atol": 1e-13 * values.abs().max().item(), "rtol": 0}
        torch.testing.assert_close(found, values.sort(descending=True)[0][:count].expand_as(found), **slack)
        torch.testing.assert_close(matrix @ vectors, vectors * found.unsqueeze(-2), **slack)
        assert_orthonormal(vectors)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 11), st.sampled_from([1e-9, 1.0]))
def test_singular_triplets(rx, tx, subcarriers, scale):
    channel, count = gaussian(2, subcarriers, rx, tx) * scale, min(rx, tx, 3)
    gains, left, right = cpu.singular_triplets(channel, count)
    torch.testing.assert_close(gains.sqrt(), torch.linalg.svdvals(channel)[..., :count], atol=0, rtol=1e-9)
    torch.testing.assert_close(channel @ right, left * gains.sqrt().unsqueeze(-2), atol=1e-9 * scale, rtol=0)
    torch.testing.assert_close(cpu.mode_gains(channel, count), gains, atol=0, rtol=1e-9)
    assert_orthonormal(left)
    assert_orthonormal(right)


def test_a_matrix_does_not_depend_on_its_neighbours_in_the_lanes():
    rows = gaussian(11, 6, 6)
    matrices = rows @ rows.mH
    matrices[4] = torch.nan
    together, alone = cpu.leading_eigenpairs(matrices, 2), cpu.leading_eigenpairs(matrices[5], 2)
    assert all(torch.equal(batch[5], one) for batch, one in zip(together, alone, strict=True))
    assert together[0][4].isnan().all()


@numba.njit
def _logarithms(values, out):
    for i in range(len(values)):
        out[i] = lane(log1p(fill(values[i], 0.0)), 0)


def test_the_vector_logarithm():
    values = np.concatenate([np.logspace(-300, 300, 601), np.linspace(-0.99, 3, 400), [0, np.inf, np.nan]])
    _logarithms(values, found := np.empty_like(values))
    np.testing.assert_allclose(found, np.log1p(values), rtol=1e-15)


@pytest.mark.parametrize("spectrum", [*SPECTRA, "near the limit"])
@pytest.mark.parametrize("scale", [1e-22, 1e-12, 1e-6, 1.0, 1e18])
def test_each_gain_of_a_complex64_channel_is_accurate_to_its_rounding(spectrum, scale):
    for rx, tx, count in [(32, 64, 2), (33, 17, 4), (16, 16, 1)]:
        size = min(rx, tx)
        values = SPECTRA.get(spectrum, lambda n: 0.26 ** torch.arange(n))(size).double() * scale
        left, right = (torch.linalg.qr(gaussian(19, side, size, seed=side + 1)).Q for side in (rx, tx))
        left[0], right[0] = torch.eye(rx, size), torch.eye(tx, size)
        channel = (left * values @ right.mH).to(torch.complex64)
        exact = torch.linalg.svdvals(channel.to(torch.complex128))[..., :count].square()
        torch.testing.assert_close(cpu.mode_gains(channel, count), exact, rtol=3e-6, atol=1e-14 * exact.max().item())


def test_a_gain_does_not_depend_on_the_precision_that_its_neighbours_need():
    channel = gaussian(21, 16, 20, dtype=torch.complex64)
    channel[1], channel[2], channel[3] = 0, channel[2, :, :1] * channel[2, :1], torch.nan
    channel[4, 1, 1] = torch.inf
    together = cpu.mode_gains(channel, 2)
    alone = torch.stack([cpu.mode_gains(matrix, 2) for matrix in channel])
    torch.testing.assert_close(together, alone, rtol=0, atol=0, equal_nan=True)
    exact = cpu.mode_gains(channel.to(torch.complex128), 2)
    torch.testing.assert_close(together[1:5], exact[1:5], rtol=1e-9, atol=1e-12, equal_nan=True)
    assert not torch.equal(together[5:], exact[5:])
