"""The single-user upper bound."""

from __future__ import annotations

from torch import Tensor

from torchbf import functional
from torchbf.beamformer import Beamformer, check_streams
from torchbf.channels.multipath import Channel, Multipath
from torchbf.checks import POWER_CONSTRAINTS, check_choice, check_count
from torchbf.design import Design

_ENTRIES_AT_ONCE = 2**22


class FullyDigital(Beamformer):
    """Eigen-beamforming with water-filling and an RF chain for every antenna. Differentiable.

    Args:
        num_streams: Data streams on each subcarrier.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
    """

    def __init__(self, num_streams: int, *, power_constraint: str = "subcarrier") -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)
        self.power_constraint = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS)

    def check_sizes(self, rx: int, tx: int) -> None:
        check_streams(self.num_streams, rx, tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        # The decomposition copies its input in double precision, so large batches go in parts.
        batch, subcarriers, rx, tx = channel.shape
        if isinstance(channel, Multipath):
            rx = min(rx, channel.gains.shape[-1])
        size = max(1, _ENTRIES_AT_ONCE // (subcarriers * rx * tx))
        parts = (slice(start, start + size) for start in range(0, max(batch, 1), size))
        return Design.cat([self._solve_part(channel[part], power[part], noise[part]) for part in parts])

    def _solve_part(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        precoder = functional.eigen_precoder(
            channel, self.num_streams, power, noise, power_constraint=self.power_constraint
        )
        received = functional.apply_digital(channel, precoder, backend="torch")
        return Design(None, precoder, None, functional.mmse_combiner(received, None, noise, backend="torch"))
