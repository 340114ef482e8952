"""Antenna arrays and their steering vectors."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def steering_vectors(antennas: int, azimuth: Tensor, spacing: float = 0.5) -> Tensor:
    """Unit-norm responses of a uniform linear array: ``exp(2πj·spacing·n·sin φ) / √N`` (eq. 8).

    Args:
        antennas: Number of elements.
        azimuth: ``(..., paths)``, in radians from broadside.
        spacing: Distance between elements, in wavelengths.

    Returns:
        ``(..., antennas, paths)``.
    """
    element = torch.arange(antennas, dtype=azimuth.dtype, device=azimuth.device)[:, None]
    phase = 2 * math.pi * spacing * element * azimuth.sin().unsqueeze(-2)
    return torch.complex(phase.cos(), phase.sin()) / math.sqrt(antennas)
