"""What ``power`` bounds. Each power constraint is one object here, which scales, checks and pools."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from torchbf.checks import check_choice, register
from torchbf.design import Design, transmit_power
from torchbf.tensors import per_sample, safe_rsqrt, squared_magnitude, widen

SLACK = 1e-3
"""By this share a design may miss its power or its hardware, for single precision and for files with few digits."""

BUDGETS: dict[str, PowerBudget] = {}
"""Every power constraint under the name by which ``power_constraint`` asks for it."""


class PowerBudget:
    """Each subcarrier may send ``power``. An instance of a subclass enters ``BUDGETS``, under a ``name`` of its own."""

    name: ClassVar[str] = "subcarrier"
    pooled: ClassVar[bool] = False
    """Whether the subcarriers share their power, which is all that a compiled kernel is told."""

    is_searched: ClassVar[bool] = False
    """True if no closed-form digital stage keeps to it, so that only ``Maximize`` takes it."""

    def __init__(self) -> None:
        register(BUDGETS, "name", self)

    def pool(self, values: Tensor, axis: int = -1) -> Tensor:
        """The mean of ``values`` over the subcarriers on ``axis`` that share one budget. It keeps that axis."""
        return values

    def joined(self, values: Tensor) -> Tensor:
        """``(..., subcarriers, streams)`` with all that shares one budget on the last axis."""
        return values

    def used(self, design: Design, softness: float = 0.0) -> Tensor:
        """What must not exceed ``power``: ``(..., subcarriers)``, or ``(..., 1)`` for the whole band.

        It is in double precision, which TF32 leaves alone. A ``softness`` above 0 smooths any maximum in it.
        """
        return self.pool(transmit_power(design.map(widen)))

    def normalize(self, matrices: Tensor, powers: Tensor) -> Tensor:
        """Precoders ``(..., subcarriers, rows, streams)`` that send ``powers``, at unit power. Zero stays zero."""
        powers = self.pool(powers)
        return matrices * safe_rsqrt(powers, powers > 0)[..., None, None]

    def spread(self, matrices: Tensor, powers: Callable[[], Tensor]) -> Tensor:
        """Precoders at unit power on each subcarrier that is served, with the power of the others if that is shared."""
        return self.normalize(matrices, powers()) if self.pooled else matrices

    def scale(
        self, design: Design, power: float | Tensor, softness: float = 0.0, gains: Tensor | None = None
    ) -> Design:
        """The design, scaled to use the budget up, and then by any amplitude ``gains``. Differentiable."""
        used = self.used(design, softness)
        scale = safe_rsqrt(used, used > 0) * per_sample(power, used, 1).sqrt()
        return _scaled(design, scale if gains is None else scale * gains)

    def limit(self, design: Design, power: float | Tensor) -> Design:
        """The design, scaled down where it is above the budget."""
        used = self.used(design)
        return _scaled(design, (used / per_sample(power, used, 1)).clamp(min=1).rsqrt())

    def share(self, design: Design, power: float | Tensor) -> Tensor:
        """The most that each sample uses, as a share of the budget: ``(...)``."""
        return self.used(design.detach()).amax(-1) / power

    def check(self, owner: str, design: Design, power: float | Tensor) -> None:
        """Refuse a design that is above the budget."""
        if (excess := self.share(design, power).max().item()) > 1 + SLACK:
            raise ValueError(
                f"{owner} transmits {excess:.4g} times the power; "
                f"scale it with functional.scale_to_power(design, power, {self.name!r})"
            )


class TotalBudget(PowerBudget):
    """Only the mean over the subcarriers is bounded."""

    name, pooled = "total", True

    def pool(self, values: Tensor, axis: int = -1) -> Tensor:
        return values.mean(axis, keepdim=True)

    def joined(self, values: Tensor) -> Tensor:
        return values.flatten(-2)


class AntennaBudget(PowerBudget):
    """Each antenna's mean power over the band is at most ``power / antennas``."""

    name, is_searched = "antenna", True

    def used(self, design: Design, softness: float = 0.0) -> Tensor:
        wide = design.map(widen)
        if wide.analog_precoder is None or wide.precoder_delays is not None:
            each = squared_magnitude(wide.precoder).sum(-1).mean(-2)
        else:  # the chains' covariance spares forming the precoder
            chains = wide.digital_precoder.transpose(-3, -2).flatten(-2)
            image = wide.analog_precoder @ (chains @ chains.mH) / wide.digital_precoder.shape[-3]
            each = (image * wide.analog_precoder.conj()).real.sum(-1)
        most = each.amax(-1, keepdim=True)
        if softness:  # the mean of order 1 / softness
            most = most.detach()
            most = most * ((each / (most + 1e-300) + 1e-30).log() / softness).exp().mean(-1, keepdim=True) ** softness
        return most * each.shape[-1]


PER_SUBCARRIER, TOTAL, PER_ANTENNA = PowerBudget(), TotalBudget(), AntennaBudget()


def _scaled(design: Design, factors: Tensor) -> Design:
    digital = design.digital_precoder
    return replace(design, digital_precoder=digital * factors[..., None, None].to(digital.dtype.to_real()))


def any_budget(constraint: str) -> PowerBudget:
    """The budget of a ``power_constraint``."""
    return BUDGETS[check_choice("power_constraint", constraint, BUDGETS)]


def budget_of(constraint: str | bool | PowerBudget) -> PowerBudget:
    """The budget of a closed-form digital stage, by its ``power_constraint`` or by a kernel's ``pooled``."""
    if isinstance(constraint, bool):
        return TOTAL if constraint else PER_SUBCARRIER
    if (budget := constraint if isinstance(constraint, PowerBudget) else any_budget(constraint)).is_searched:
        raise ValueError(
            f"no closed form keeps to power_constraint={budget.name!r}; leave it out here, and wrap the beamformer in "
            f"Maximize(objectives.SumRate(), beamformer, power_constraint={budget.name!r})"
        )
    return budget
