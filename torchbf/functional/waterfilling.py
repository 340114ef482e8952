"""Power allocation over parallel channels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.checks import POWER_CONSTRAINTS, check_choice
from torchbf.kernels.thresholds import GAIN_TOLERANCE


def water_filling(gains: Tensor, power: float | Tensor = 1.0) -> Tensor:
    """The ``p ≥ 0`` with ``Σ p = power`` that maximises ``Σ log(1 + gains·p)``. Differentiable.

    Gains below 1e-13 of the largest are rounding error and get nothing. If all are zero, so is ``p``.

    Args:
        gains: Real ``(..., channels)``, each a channel's power gain over its noise, in any order.
        power: A float or ``(...)``.

    Returns:
        ``(..., channels)``.
    """
    budget = torch.as_tensor(power, dtype=gains.dtype, device=gains.device).unsqueeze(-1)
    best = gains.amax(-1, keepdim=True)
    usable = gains > GAIN_TOLERANCE * best.clamp(min=0)
    best = torch.where(best > 0, best, 1.0)
    # Floors are measured from the lowest one, so that a small budget is not lost in their rounding. The
    # water then never stands above the budget, and a floor at twice that height stays dry.
    floors = torch.where(usable, (best / torch.where(usable, gains, best) - 1) / best, 2 * budget)
    counts = torch.arange(1, gains.shape[-1] + 1, dtype=gains.dtype, device=gains.device)
    level = ((budget + floors.sort(-1).values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp(min=0) * usable


def allocate_power(gains: Tensor, power_constraint: str = "subcarrier") -> Tensor:
    """Water-fill ``(..., subcarriers, streams)`` with unit power on each subcarrier, or on their mean."""
    if check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS) == "subcarrier":
        return water_filling(gains)
    return water_filling(gains.flatten(-2), gains.shape[-2]).reshape(gains.shape)
