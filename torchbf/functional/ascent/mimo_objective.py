"""The weighted sum rate of users with several antennas, as a function of one side's analog stages."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchbf import kernels
from torchbf.functional.ascent.gradient import through_range
from torchbf.functional.mimo.rates import subcarrier_rates
from torchbf.functional.mimo.starts import regularised_start
from torchbf.functional.mimo.wmmse import mimo_wmmse, rate_slope
from torchbf.kernels.problem import MimoProblem, check_problem

MIMO_ITERATIONS = 2
"""From RZF, these few are enough to steer by. More cost time, and end at no higher rate."""


@dataclass(frozen=True, eq=False)
class MimoObjective:
    """Calling it gives the rate after some WMMSE iterations, and its gradient.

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
        users, total = self.weights.shape[-1], self.power_constraint == "total"
        forward = white.mH.transpose(-4, -3) if self.reverse else white.unflatten(-2, (users, -1))
        start = regularised_start(forward, min(self.num_streams, *forward.shape[-2:]), self.weights, total)
        precoder = mimo_wmmse(forward, start, self.weights, total, MIMO_ITERATIONS, None, self.requested_backend)
        rate, slope = (
            subcarrier_rates(forward, precoder, self.weights).mean(-1),
            rate_slope(forward, precoder, self.weights),
        )
        if self.reverse:
            return rate.unsqueeze(-1).expand(*rate.shape, users), slope.transpose(-4, -3).mH
        return rate, slope.flatten(-3, -2)

    def flatten(self) -> MimoProblem:
        """The objective as the compiled twins take it."""
        total = self.power_constraint == "total"
        return MimoProblem(self.view, self.weights, self.num_streams, MIMO_ITERATIONS, total, self.reverse)
