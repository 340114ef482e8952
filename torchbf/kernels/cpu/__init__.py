"""Numba twins, under the names of the functions they stand for."""

from torchbf.kernels.cpu.altmin import extract_phases
from torchbf.kernels.cpu.analog import coordinate_descent
from torchbf.kernels.cpu.ascent import climb, mimo_gradient, rate_gradient, sum_rate_gradient, tabu_search, take_steps
from torchbf.kernels.cpu.covariance import covariance
from torchbf.kernels.cpu.digital import digital_precoder, mmse_combiner, orthonormal_basis
from torchbf.kernels.cpu.mimo import mimo_wmmse
from torchbf.kernels.cpu.modes import leading_eigenpairs, mode_gains, singular_triplets
from torchbf.kernels.cpu.multi_user import wmmse
from torchbf.kernels.cpu.products import apply_digital, combined_channel, effective_channel
from torchbf.kernels.cpu.rate import subcarrier_rates
from torchbf.kernels.cpu.turns import take_turns

__all__ = [
    "apply_digital",
    "climb",
    "combined_channel",
    "coordinate_descent",
    "covariance",
    "digital_precoder",
    "effective_channel",
    "extract_phases",
    "leading_eigenpairs",
    "mimo_gradient",
    "mimo_wmmse",
    "mmse_combiner",
    "mode_gains",
    "orthonormal_basis",
    "rate_gradient",
    "singular_triplets",
    "subcarrier_rates",
    "sum_rate_gradient",
    "tabu_search",
    "take_steps",
    "take_turns",
    "wmmse",
]
