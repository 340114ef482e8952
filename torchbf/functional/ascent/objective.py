"""The rate of one end's analog matrix while the other end is fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torchbf import kernels
from torchbf.functional.ascent.gradient import (
    WMMSE_ITERATIONS,
    rate_gradient,
    rate_sensitivity,
    sum_rate_gradient,
    sum_rate_sensitivity,
)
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

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The rate of the view behind orthonormal beams, ``(..., subcarriers, rows, chains)`` in double precision.

        With it comes the derivative of each subcarrier's rate in nats by the conjugate of that matrix.
        """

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

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """See :class:`Objective`."""
        total = self.power_constraint == "total"
        with kernels.default_backend(self.backend):
            if self.weights is None:
                return rate_sensitivity(white, self.num_streams, total)
            return sum_rate_sensitivity(white, self.weights, WMMSE_ITERATIONS, total)

    def flatten(self) -> Problem:
        """The objective as compiled twins take it."""
        return self.view, self.weights, self.num_streams, WMMSE_ITERATIONS, self.power_constraint == "total"


def unflatten(problem: Problem) -> RateObjective:
    """The objective that :meth:`RateObjective.flatten` gave."""
    view, weights, num_streams, _, total = problem
    return RateObjective(view, num_streams, weights, "total" if total else "subcarrier")
