"""Triton's compiler takes every kernel. ``torchbf bench --only registers`` does the same at all the paper's sizes."""

import pytest
import torch

from torchbf import Frontend
from torchbf.benchmarks.bench import in_fresh_process
from torchbf.benchmarks.compiling import compile_launches

pytest.importorskip("triton")


def empty(*shape, dtype=torch.complex64):
    return torch.empty(2, *shape, dtype=dtype, device="meta")


def usage(capability):
    """Compiling is slow, so each architecture takes half of the kernels."""
    from torchbf.kernels import gpu

    view, analog, small = empty(8, 4, 64), empty(64, 4), empty(32, 4, 4, dtype=torch.complex128)
    weights, levels = empty(4, dtype=torch.float64), empty(dtype=torch.float64)

    def first_half():
        gpu.coordinate_descent(empty(64, 64), Frontend(4), 100, 1e-4)
        gpu.orthonormal_basis(analog, levels, 1e-6)
        gpu.leading_eigenvalues(empty(32, 32, dtype=torch.complex128), 2)
        gpu.rate_gradient_backward(view, analog, levels, analog, 2)

    def second_half():
        gpu.eigh(small)
        gpu.inverse_cholesky(small)
        gpu.best_wmmse_mixing(small, weights, False, 200, 1e-5)
        gpu.climb((view, weights, 0, 4, False), analog, Frontend(4), [0.1], 0.5)

    return compile_launches(first_half if capability == 80 else second_half, capability)


@pytest.mark.slow
@pytest.mark.parametrize(("capability", "kernels"), [(80, 4), (90, 4)])
def test_kernels_compile_without_spilling(capability, kernels):
    results = in_fresh_process(usage, capability, TRITON_INTERPRET="0")
    assert [spilled for _, _, spilled in results] == [0] * kernels
