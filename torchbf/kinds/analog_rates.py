"""The rate of one end's analog matrix while the other end is fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torchbf import kernels
from torchbf.budget import budget_of
from torchbf.functional.gradients import (
    WMMSE_ITERATIONS,
    rate_gradient,
    rate_sensitivity,
    sum_rate_gradient,
    sum_rate_sensitivity,
    through_range,
)
from torchbf.functional.mimo.rates import subcarrier_rates
from torchbf.functional.mimo.starts import regularised_start
from torchbf.functional.mimo.wmmse import mimo_wmmse, rate_slope
from torchbf.kernels.problem import MimoProblem, Problem, check_problem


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
    """One user's rate as a function of one end's analog matrix. Calling it gives the rate and its gradient.

    Attributes:
        view: The channel that this end sees, at unit power and noise; see ``rate_gradient``.
        num_streams: For one user.
        weights: Float64 ``(..., users)``. Giving them makes a ``SumRateObjective`` instead.
        power_constraint: "subcarrier" or "total".
        backend: "auto" or "torch".
    """

    view: Tensor
    num_streams: int = 0
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"
    backend: str = "auto"

    def __post_init__(self) -> None:
        if type(self) is RateObjective and self.weights is not None:
            object.__setattr__(self, "__class__", SumRateObjective)

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        constraint = self.power_constraint
        return rate_gradient(self.view, analog, self.num_streams, power_constraint=constraint, backend=self.backend)

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The rate of the view behind orthonormal beams, and each subcarrier's derivative by it in nats."""
        return rate_sensitivity(white, self.num_streams, budget_of(self.power_constraint))

    def flatten(self) -> Problem:
        """The objective as compiled twins take it."""
        return self.view, self.weights, self.num_streams, WMMSE_ITERATIONS, budget_of(self.power_constraint).pooled


class SumRateObjective(RateObjective):
    """The weighted sum rate of single-antenna users, after some WMMSE iterations."""

    weights: Tensor

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        constraint = self.power_constraint
        return sum_rate_gradient(self.view, analog, self.weights, power_constraint=constraint, backend=self.backend)

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        return sum_rate_sensitivity(white, self.weights, WMMSE_ITERATIONS, budget_of(self.power_constraint))


def unflatten(problem: Problem) -> RateObjective:
    """The objective that :meth:`RateObjective.flatten` gave."""
    view, weights, num_streams, _, pooled = problem
    return RateObjective(view, num_streams, weights, budget_of(pooled).name)


MIMO_ITERATIONS = 2
"""From RZF, these few are enough to steer by. More cost time, and end at no higher rate."""


@dataclass(frozen=True, eq=False)
class MimoObjective:
    """The weighted sum rate of users with several antennas, after some WMMSE iterations.

    The digital precoder is found anew for every analog matrix, at the users' end too. Their combiners therefore move
    together, and each user reports the same joint rate, ``(..., users)``.

    Attributes:
        view: At unit power and noise. For the base station it is ``(..., subcarriers, users · rows, tx)``, and for
            the users their reverse links, ``(..., users, subcarriers, tx chains, rx)``.
        weights: Float64 ``(..., users)``.
        num_streams: For each user.
        reverse: Whether the matrices are the users' combiners.
        power_constraint: "subcarrier" or "total".
        requested_backend: "auto" or "torch".
    """

    view: Tensor
    weights: Tensor
    num_streams: int
    reverse: bool = False
    power_constraint: str = "subcarrier"
    requested_backend: str = "auto"

    @property
    def backend(self) -> str:
        """The steps' backend. On a GPU they are tensor operations, since only the CPU has a twin of this rate."""
        return "torch" if kernels.gpu_backend(self.requested_backend, self.view) else self.requested_backend

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        check_problem(self.flatten(), analog)
        if twin := kernels.find("mimo_gradient", self.backend, self.view, analog, self.weights):
            return twin(self.flatten(), analog)
        with kernels.default_backend(self.requested_backend):
            return through_range(self.view, analog, self.sensitivity)

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The rate of the view in an orthonormal basis, and each subcarrier's derivative in nats by its conjugate."""
        users, budget = self.weights.shape[-1], budget_of(self.power_constraint)
        forward = white.mH.transpose(-4, -3) if self.reverse else white.unflatten(-2, (users, -1))
        start = regularised_start(forward, min(self.num_streams, *forward.shape[-2:]), self.weights, budget)
        precoder = mimo_wmmse(forward, start, self.weights, budget, MIMO_ITERATIONS, None)
        rate, slope = (
            subcarrier_rates(forward, precoder, self.weights).mean(-1),
            rate_slope(forward, precoder, self.weights),
        )
        if self.reverse:
            return rate.unsqueeze(-1).expand(*rate.shape, users), slope.transpose(-4, -3).mH
        return rate, slope.flatten(-3, -2)

    def flatten(self) -> MimoProblem:
        """The objective as the compiled twins take it."""
        total = budget_of(self.power_constraint).pooled
        return MimoProblem(self.view, self.weights, self.num_streams, MIMO_ITERATIONS, total, self.reverse)
