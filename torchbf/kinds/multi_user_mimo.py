"""One base station and several users with several antennas each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.kinds.analog_rates import MimoObjective
from torchbf.kinds.base import DigitalTerms, LinkKind, Terms
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import Starter, scattered_starts, user_set_starts


class MultiUserMimo(LinkKind):
    """The channel is a stack of single-user ones. Each user decodes its own streams, and the others interfere."""

    name = "multi-user-mimo"
    axes = ("users", "subcarriers", "rx", "tx")
    rate_name = "sum rate"
    meaning = "the channel holds several users with several antennas each"
    remedy = (
        "take a beamformer for such users, such as MultiUserMimoAscent; or, to treat each user of a file as a link of "
        "its own, give neither users= nor multi_user (--users, --multi-user)"
    )
    starts: ClassVar[list[Starter]] = [user_set_starts, scattered_starts]
    heats = (
        (Schedule(rounds=2, steps=5, first_step=1.0, last_step=0.5, momentum=0.8), 6),
        (Schedule(rounds=2, steps=10, first_step=0.8, last_step=0.25, momentum=0.88), 2),
        (Schedule(rounds=2, steps=16, first_step=0.6, last_step=0.12, momentum=0.9), 1),
    )
    exploration = Schedule(rounds=4, steps=20, first_step=0.5, last_step=0.04, momentum=0.88)

    def describe(self, shape: Sequence[int]) -> str:
        return "{:,} slots of {} users, {} subcarriers, {} rx × {} tx antennas".format(*shape)

    def fits(self, design: Design, shape: Sequence[int]) -> bool:
        return len(design.batch_shape) == len(shape) - 4 and design.digital_precoder.shape[-1] % shape[-4] == 0

    def user_rates(self, channel: Channel, design: Design, noise: float | Tensor) -> Tensor:
        return functional.user_rates(channel, replace(design, kind=self.name), noise)

    def num_streams(self, design: Design, shape: Sequence[int]) -> int:
        return design.digital_precoder.shape[-1] // shape[-4]

    def reference(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Design:
        return functional.mimo_design(
            channel, None, None, num_streams, power, noise, weights, power_constraint=power_constraint
        )

    def _behind_phases(
        self, channel: Channel, precoder: Tensor, combiner: Tensor | None, terms: DigitalTerms
    ) -> Design:
        return functional.mimo_design(channel, precoder, combiner, **terms._asdict())

    def stacked(self, channel: Tensor) -> Tensor:
        return channel

    def unstacked(self, stacked: Tensor) -> Tensor:
        return stacked

    def spread(self, shared: Tensor) -> Tensor:
        return shared.unsqueeze(1)

    def pooled(self, each: Tensor) -> Tensor:
        return each.mean(1)

    def objective(self, link: Terms, view: Tensor) -> MimoObjective:
        assert link.weights is not None
        stacked = view.transpose(-4, -3).flatten(-3, -2)
        return MimoObjective(stacked, link.weights, link.num_streams, False, link.power_constraint, link.backend)

    def receiver_objective(self, link: Terms, view: Tensor) -> MimoObjective:
        assert link.weights is not None
        return MimoObjective(view, link.weights, link.num_streams, True, link.power_constraint, link.backend)

    def weighted_streams(self, link: Terms) -> Tensor:
        assert link.weights is not None
        return link.num_streams * link.weights.sum(-1)


MULTI_USER_MIMO = MultiUserMimo()
"""The kind of link with several users that have several antennas each."""
