"""Numba twins, under the names of the functions they stand for."""

from torchbf.kernels.cpu.analog import coordinate_descent
from torchbf.kernels.cpu.ascent import climb, rate_gradient, sum_rate_gradient, tabu_search
from torchbf.kernels.cpu.covariance import covariance
from torchbf.kernels.cpu.digital import digital_precoder, mmse_combiner, orthonormal_basis
from torchbf.kernels.cpu.modes import mode_gains
from torchbf.kernels.cpu.multi_user import wmmse
from torchbf.kernels.cpu.products import apply_digital, combined_channel, effective_channel

__all__ = [
    "apply_digital",
    "climb",
    "combined_channel",
    "coordinate_descent",
    "covariance",
    "digital_precoder",
    "effective_channel",
    "mmse_combiner",
    "mode_gains",
    "orthonormal_basis",
    "rate_gradient",
    "sum_rate_gradient",
    "tabu_search",
    "wmmse",
]
