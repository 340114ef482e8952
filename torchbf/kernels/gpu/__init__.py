"""Triton twins, under the names of the functions they stand for."""

from torchbf.kernels.gpu.analog import coordinate_descent
from torchbf.kernels.gpu.ascent import climb, rate_gradient, sum_rate_gradient, tabu_search
from torchbf.kernels.gpu.gradient import rate_gradient_backward
from torchbf.kernels.gpu.linalg import eigh, inverse_cholesky, orthonormal_basis
from torchbf.kernels.gpu.spectrum import leading_eigenvalues
from torchbf.kernels.gpu.wmmse import best_wmmse_mixing

__all__ = [
    "best_wmmse_mixing",
    "climb",
    "coordinate_descent",
    "eigh",
    "inverse_cholesky",
    "leading_eigenvalues",
    "orthonormal_basis",
    "rate_gradient",
    "rate_gradient_backward",
    "sum_rate_gradient",
    "tabu_search",
]
