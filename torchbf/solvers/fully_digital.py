"""The single-user upper bound."""

from __future__ import annotations

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import Beamformer, check_streams
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice, check_count
from torchbf.design import Design


class FullyDigital(Beamformer):
    """Eigen-beamforming with water-filling and an RF chain for every antenna. Differentiable.

    Args:
        num_streams: Data streams on each subcarrier.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    def __init__(self, num_streams: int, *, power_constraint: str = "subcarrier", backend: str = "auto") -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def check_sizes(self, rx: int, tx: int) -> None:
        check_streams(self.num_streams, rx, tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        precoder = functional.eigen_precoder(
            channel, self.num_streams, power, noise, power_constraint=self.power_constraint
        )
        received = functional.apply_digital(channel, precoder)
        return Design(None, precoder, None, functional.mmse_combiner(received, None, noise))
