"""What ``power`` bounds. Each power constraint is one object here, which scales, checks and pools."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from torchbf.checks import check_choice
from torchbf.design import Design, transmit_power
from torchbf.tensors import per_sample, safe_rsqrt, widen

SLACK = 1e-3
"""By this share a design may miss its power or its hardware, for single precision and for files with few digits."""

BUDGETS: dict[str, PowerBudget] = {}
"""Every power constraint under the name by which ``power_constraint`` asks for it."""


class PowerBudget:
    """Each subcarrier may send ``power``. Making the one instance of a subclass enters it in ``BUDGETS``."""

    name: ClassVar[str] = "subcarrier"
    pooled: ClassVar[bool] = False
    """Whether the subcarriers share their power, which is all that a compiled kernel is told."""

    def __init__(self) -> None:
        BUDGETS[self.name] = self

    def pool(self, values: Tensor, axis: int = -1) -> Tensor:
        """The mean of ``values`` over the subcarriers on ``axis`` that share one budget. It keeps that axis."""
        return values

    def joined(self, values: Tensor) -> Tensor:
        """``(..., subcarriers, streams)`` with all that shares one budget on the last axis."""
        return values

    def used(self, design: Design) -> Tensor:
        """What must not exceed ``power``, ``(..., n)``. It is in double precision, which TF32 leaves alone."""
        return self.pool(transmit_power(design.map(widen)))

    def normalize(self, matrices: Tensor, powers: Tensor) -> Tensor:
        """Precoders ``(..., subcarriers, rows, streams)`` that send ``powers``, at unit power. Zero stays zero."""
        powers = self.pool(powers)
        return matrices * safe_rsqrt(powers, powers > 0)[..., None, None]

    def spread(self, matrices: Tensor, powers: Callable[[], Tensor]) -> Tensor:
        """Precoders at unit power on each subcarrier that is served, with the power of the others if that is shared."""
        return self.normalize(matrices, powers()) if self.pooled else matrices

    def scale(self, design: Design, power: float | Tensor) -> Design:
        """The design with its digital precoder scaled to use the budget up. Differentiable."""
        used, digital = self.used(design), design.digital_precoder
        scale = safe_rsqrt(used, used > 0) * per_sample(power, used, 1).sqrt()
        return replace(design, digital_precoder=(digital * scale[..., None, None]).to(digital))

    def share(self, design: Design, power: float | Tensor) -> Tensor:
        """The most that each sample uses, as a share of the budget: ``(...)``."""
        return self.used(design.detach()).amax(-1) / power

    def check(self, owner: str, design: Design, power: float | Tensor) -> None:
        """Refuse a design that is above the budget."""
        if (excess := self.share(design, power).max().item()) > 1 + SLACK:
            raise ValueError(f"{owner} transmits {excess:.4g} times the power; scale it with functional.scale_to_power")


class TotalBudget(PowerBudget):
    """Only the mean over the subcarriers is bounded."""

    name, pooled = "total", True

    def pool(self, values: Tensor, axis: int = -1) -> Tensor:
        return values.mean(axis, keepdim=True)

    def joined(self, values: Tensor) -> Tensor:
        return values.flatten(-2)


PER_SUBCARRIER, TOTAL = PowerBudget(), TotalBudget()


def budget_of(constraint: str | bool | PowerBudget) -> PowerBudget:
    """The budget of a ``power_constraint``, or of a kernel's ``pooled``."""
    if isinstance(constraint, str):
        return BUDGETS[check_choice("power_constraint", constraint, BUDGETS)]
    if not isinstance(constraint, bool | PowerBudget):
        raise ValueError(f"power_constraint must be one of {', '.join(map(repr, BUDGETS))}, got {constraint!r}")
    return constraint if isinstance(constraint, PowerBudget) else TOTAL if constraint else PER_SUBCARRIER
