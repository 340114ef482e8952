"""The rate of one end's analog matrix while the other end is fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torchbf.functional.ascent.gradient import WMMSE_ITERATIONS, rate_gradient, sum_rate_gradient
from torchbf.kernels.problem import Problem


class Objective(Protocol):
    """What the steps need of a rate."""

    @property
    def view(self) -> Tensor:
        """The channel that this end sees, ``(..., subcarriers, rows, antennas)`` at unit power and noise."""

    @property
    def backend(self) -> str:
        """Whether compiled twins may climb it."""

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        """The rate ``(...)`` of an analog matrix ``(..., antennas, chains)``, and its gradient."""

    def flatten(self) -> tuple[Any, ...]:
        """The objective as compiled twins take it."""


@dataclass(frozen=True, eq=False)
class RateObjective:
    """The rate of one end's analog matrix. Calling it gives the rate and its gradient.

    Attributes:
        view: The channel that this end sees, at unit power and noise; see ``rate_gradient``.
        num_streams: For one user.
        weights: Float64 ``(..., users)``, for the weighted sum rate of several users instead.
        power_constraint: "subcarrier" or "total".
        backend: "auto" or "torch".
    """

    view: Tensor
    num_streams: int = 0
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"
    backend: str = "auto"

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        constraint, backend = self.power_constraint, self.backend
        if self.weights is None:
            return rate_gradient(self.view, analog, self.num_streams, power_constraint=constraint, backend=backend)
        return sum_rate_gradient(self.view, analog, self.weights, power_constraint=constraint, backend=backend)

    def flatten(self) -> Problem:
        """The objective as compiled twins take it."""
        return self.view, self.weights, self.num_streams, WMMSE_ITERATIONS, self.power_constraint == "total"


def unflatten(problem: Problem) -> RateObjective:
    """The objective that :meth:`RateObjective.flatten` gave."""
    view, weights, num_streams, _, total = problem
    return RateObjective(view, num_streams, weights, "total" if total else "subcarrier")
