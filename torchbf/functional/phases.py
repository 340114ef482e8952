"""Projection onto what phase shifters can do."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.frontend import Frontend, shared_alphabet
from torchbf.tensors import uncompiled


def phase_codes(values: Tensor, phase_bits: int) -> Tensor:
    """The int64 ``c`` in ``[0, 2**phase_bits)`` for which ``exp(2πj·c / 2**phase_bits)`` is nearest."""
    levels = 2**phase_bits
    return (values.detach().angle() * (levels / (2 * math.pi))).round().long() % levels


def phase_alphabet(phase_bits: int, like: Tensor) -> Tensor:
    """The settings of a phase shifter, indexed by their codes, with ``like``'s dtype and device."""
    return shared_alphabet(phase_bits, like.dtype, like.device).clone()


def unit_phase(values: Tensor, phase_bits: int | None = None) -> Tensor:
    """The nearest phase-shifter setting to each entry: ``x / |x|``, and 1 for 0 (eq. 21).

    Differentiable without ``phase_bits``.
    """
    if phase_bits is not None:
        return shared_alphabet(phase_bits, values.dtype, values.device)[phase_codes(values, phase_bits)]
    return torch.where(values == 0, 1.0, values).sgn()


@uncompiled
def project_analog(matrix: Tensor, frontend: Frontend) -> Tensor:
    """The feasible analog matrix nearest to ``(..., antennas, chains)``. Differentiable if unquantised.

    On dynamic subarrays each antenna keeps its largest entry, unless a chain would be left without any antenna.
    """
    if matrix.shape[-1] != frontend.rf_chains:
        raise ValueError(f"matrix has {matrix.shape[-1]} columns for rf_chains={frontend.rf_chains}")
    return frontend.wiring.project(matrix)
