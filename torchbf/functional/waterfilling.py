"""Power allocation over parallel channels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.budget import PowerBudget
from torchbf.kernels.thresholds import GAIN_TOLERANCE
from torchbf.tensors import on_device

_BISECTIONS = 32


def water_filling(gains: Tensor, power: float | Tensor = 1.0, weights: Tensor | None = None) -> Tensor:
    """The ``p ≥ 0`` with ``Σ p = power`` that maximises ``Σ weights · log(1 + gains·p)``. Differentiable.

    Gains below 1e-13 of the largest are rounding error and get nothing. If all are zero, so is ``p``.

    Args:
        gains: Real ``(..., channels)``, each a channel's power gain over its noise, in any order.
        power: A float or ``(...)``.
        weights: Non-negative ``(..., channels)``; None is all 1.

    Returns:
        ``(..., channels)``.
    """
    budget = on_device(power, gains.dtype, gains.device).unsqueeze(-1)
    slopes = gains if weights is None else gains * weights
    best = slopes.amax(-1, keepdim=True)
    usable = slopes > GAIN_TOLERANCE * best.clamp(min=0)
    best = torch.where(best > 0, best, 1.0)
    # Floors are measured from the lowest one, so that a small budget is not lost in their rounding.
    floors = (best / torch.where(usable, slopes, best) - 1) / best
    widths = usable.to(gains.dtype) if weights is None else usable * weights
    ranked, order = floors.sort(-1)
    ranked_widths = widths.gather(-1, order)
    areas = ranked_widths.cumsum(-1)
    levels = (budget + (ranked * ranked_widths).cumsum(-1)) / torch.where(areas > 0, areas, 1.0)
    level = torch.where(areas > 0, levels, torch.finfo(gains.dtype).max).amin(-1, keepdim=True)
    return (level - floors).clamp(min=0) * widths


def allocate_power(gains: Tensor, budget: PowerBudget, weights: Tensor | None = None) -> Tensor:
    """Water-fill ``(..., subcarriers, streams)`` with a budget of unit power."""
    joined = budget.joined(gains)
    power = joined.shape[-1] / gains.shape[-1]
    return water_filling(joined, power, None if weights is None else budget.joined(weights)).reshape(gains.shape)


def equal_rate_powers(gains: Tensor, power: float, weights: Tensor) -> Tensor:
    """The powers that add up to ``power`` and give each user the highest rate in proportion to its weight.

    Args:
        gains: ``(..., users, channels)``, each a channel's power gain over its noise.
        power: For all users together.
        weights: ``(..., users)``, and zero for a user who has no gain.
    """
    served = (weights > 0).unsqueeze(-1)
    logs = torch.where(served, gains, 1.0).log()
    totals = logs.sort(-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)

    def needed(rate: Tensor) -> Tensor:
        """The least powers for this rate in nats for each unit of weight, by water-filling."""
        level = (((rate * weights).unsqueeze(-1) - totals) / counts).amin(-1, keepdim=True)
        return torch.where(served & (gains > 0), (level + logs).clamp(min=0).expm1() / gains, 0.0)

    alone = torch.where(weights > 0, (power * gains).log1p().sum(-1) / weights, torch.finfo(gains.dtype).max)
    step = alone.amin(-1, keepdim=True)
    rate = torch.zeros_like(step)
    for _ in range(_BISECTIONS):
        step = step / 2
        rate = torch.where(needed(rate + step).sum((-2, -1)).unsqueeze(-1) <= power, rate + step, rate)
    return needed(rate)
