"""Numba twins, under the names of the functions they stand for."""

from torchbf.kernels.cpu.analog import coordinate_descent
from torchbf.kernels.cpu.covariance import covariance
from torchbf.kernels.cpu.digital import digital_precoder, mmse_combiner
from torchbf.kernels.cpu.multi_user import wmmse
from torchbf.kernels.cpu.products import apply_digital, effective_channel

__all__ = [
    "apply_digital",
    "coordinate_descent",
    "covariance",
    "digital_precoder",
    "effective_channel",
    "mmse_combiner",
    "wmmse",
]
