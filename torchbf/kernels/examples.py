"""A tiny call of each CPU kernel, with the types that the library gives it. Making the call compiles the kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels.problem import MimoProblem


def _matrices(dtype: torch.dtype, *batch: int) -> Tensor:
    return torch.eye(2, dtype=dtype, device="cpu").repeat(2, *batch, 1, 1)


def _ones(*sample: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.ones(2, *sample, dtype=dtype, device="cpu")


_DOUBLE = torch.complex128

EXAMPLES: dict[str, Callable[[torch.dtype], tuple[Any, ...]]] = {
    "mimo_gradient": lambda dtype: (MimoProblem(_matrices(dtype, 2), _ones(1), 1, 1, False, False), _matrices(dtype)),
    "sum_rate_gradient": lambda dtype: (_matrices(dtype, 2), _matrices(dtype), _ones(2), 1, False),
    "rate_gradient": lambda dtype: (_matrices(dtype, 2), _matrices(dtype), 1, False),
    "wmmse": lambda dtype: (_matrices(dtype, 2), _matrices(dtype), _ones(), _ones(), _ones(2), False, 1, 0.0),
    "mimo_wmmse": lambda _: (_matrices(_DOUBLE, 2, 1), _matrices(_DOUBLE, 2), _ones(1), False, 1, None),
    "leading_eigenpairs": lambda dtype: (_matrices(dtype), 1),
    "mode_gains": lambda dtype: (torch.eye(16, dtype=dtype, device="cpu").repeat(2, 1, 1), 1),
    "coordinate_descent": lambda dtype: (_matrices(dtype), Frontend(1), 1, 0.0),
    "digital_precoder": lambda dtype: (_matrices(dtype, 2), _matrices(dtype), 1, _ones(), _ones(), False),
    "extract_phases": lambda _: (_matrices(_DOUBLE, 2), _matrices(_DOUBLE), Frontend(2), 1, 0.0),
    "subcarrier_rates": lambda _: (_matrices(_DOUBLE), None, False),
    "mmse_combiner": lambda dtype: (_matrices(dtype, 2), None, _ones()),
    "covariance": lambda dtype: (_matrices(dtype, 2), _ones(dtype=dtype.to_real()), False),
    "orthonormal_basis": lambda dtype: (_matrices(dtype), _ones(), 1e-6),
    "effective_channel": lambda dtype: (_matrices(dtype, 2), _matrices(dtype)),
    "combined_channel": lambda dtype: (_matrices(dtype, 2), _matrices(dtype)),
}
"""The arguments of a twin in a precision. The kernels that take longest to compile come first."""

TWINS = frozenset({*EXAMPLES, "climb", "tabu_search", "take_steps", "take_turns", "singular_triplets", "apply_digital"})
"""The names of all CPU twins. Those without an example share another's kernel."""
