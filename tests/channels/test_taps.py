"""The dense form of paths whose delays repeat."""

import numpy as np
import pytest
import torch

from tests.helpers import gaussian
from torchbf import Multipath
from torchbf.memory import allocate


@pytest.mark.parametrize(
    ("delays", "rays"),
    [
        ([[0, 0, 0, 2.5, 2.5, 2.5]] * 2, 3),
        ([[1] * 6] * 2, 6),
        ([[0, 0, 0, 0, 1, 1], [3, 3, 4, 4, 4, 4]], 2),
        ([[0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 2, 2]], 1),
    ],
)
def test_dense_is_the_sum_over_paths(delays, rays):
    delays, frequencies = torch.tensor(delays, dtype=torch.float64), torch.arange(5).double() / 5
    gains, rx, tx = gaussian(2, 6), gaussian(2, 3, 6, seed=1), gaussian(2, 4, 6, seed=2)
    paths = Multipath(gains, delays, rx, tx.conj(), frequencies)
    phasors = np.exp(-2j * np.pi * frequencies.numpy()[:, None] * delays.numpy()[:, None, :])
    expected = np.einsum("bp,bkp,brp,btp->bkrt", gains, phasors, rx, tx)
    assert paths.rays_per_delay() == rays
    np.testing.assert_allclose(paths.dense(), expected, atol=1e-12)
    np.testing.assert_allclose(paths[1].dense(), expected[1], atol=1e-12)


def test_a_large_allocation_is_an_ordinary_aligned_tensor():
    tensor = allocate((3, 2**18), torch.complex64).fill_(1j)
    assert tensor.shape == (3, 2**18) and tensor.is_contiguous() and tensor.data_ptr() % 64 == 0
    assert tensor.sum() == 3j * 2**18
