"""Triton twins, under the names of the functions they stand for."""

from torchbf.kernels.gpu.analog import coordinate_descent

__all__ = ["coordinate_descent"]
