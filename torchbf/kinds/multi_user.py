"""One base station and several users with one antenna each (Section V)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torchbf import functional
from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.functional.multi_user import weighted_rate
from torchbf.kinds.analog_rates import SumRateObjective
from torchbf.kinds.base import DigitalTerms, LinkKind, Terms, row_gains
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import Starter, user_set_starts
from torchbf.tensors import widen


class MultiUser(LinkKind):
    """The channel's rows are separate users. Each gets one stream, and the others interfere."""

    name = "multi-user"
    axes = ("subcarriers", "users", "tx")
    rate_name = "sum rate"
    meaning = "the channel's rows are separate users"
    remedy = (
        "take a multi-user beamformer such as MultiUserHybrid; or, if a file's rows are the antennas of one receiver, "
        "name that axis 'rx' in its layout and give neither users= nor multi_user (--users, --multi-user)"
    )
    starts: ClassVar[list[Starter]] = [user_set_starts]
    exploration = Schedule(rounds=4, steps=16, first_step=1.2, last_step=0.1, momentum=0.65)

    def stacked(self, channel: Tensor) -> Tensor:
        return channel.transpose(-3, -2).unsqueeze(-2)

    def unstacked(self, stacked: Tensor) -> Tensor:
        return stacked.squeeze(-2).transpose(-3, -2)

    def describe(self, shape: Sequence[int]) -> str:
        return "{:,} channels, {} subcarriers, {} users × {} tx antennas".format(*shape)

    def fits(self, design: Design, shape: Sequence[int]) -> bool:
        return design.digital_precoder.shape[-1] == shape[-2]

    def is_shown_by(self, design: Design, shape: Sequence[int]) -> bool:
        """Users cannot combine what they receive, so a combiner shows a single receiver."""
        return self.fits(design, shape) and design.analog_combiner is None and design.digital_combiner is None

    def user_rates(self, channel: Channel, design: Design, noise: float | Tensor) -> Tensor:
        return functional.user_rates(channel, design, noise)

    def num_streams(self, design: Design, shape: Sequence[int]) -> int:
        return 1

    def reference(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Design:
        precoder = functional.multi_user_precoder(
            dense(channel), None, power, noise, weights, power_constraint=power_constraint
        )
        return Design(None, precoder, kind=self.name)

    def _behind_phases(
        self, channel: Channel, precoder: Tensor, combiner: Tensor | None, terms: DigitalTerms
    ) -> Design:
        effective = functional.effective_channel(channel, precoder)
        digital = functional.multi_user_precoder(
            effective, precoder, terms.power, terms.noise, terms.weights, power_constraint=terms.power_constraint
        )
        return Design(precoder, digital, kind=self.name)

    def ranking_rate(self, channel: Channel, design: Design, noise: Tensor, weights: Tensor | None) -> Tensor:
        if design.precoder_delays is not None or weights is None:
            return self.rate(channel, design, noise, weights)
        received = functional.precoded_channel(channel, design.analog_precoder, design.digital_precoder)
        return weighted_rate(widen(received) * noise.rsqrt()[:, None, None, None], weights.unsqueeze(-2))

    def channel_gain(self, channel: Tensor) -> Tensor:
        return row_gains(channel)

    def objective(self, link: Terms, view: Tensor) -> SumRateObjective:
        return SumRateObjective(view, 0, link.weights, link.power_constraint, link.backend)

    def weighted_streams(self, link: Terms) -> Tensor:
        assert link.weights is not None
        return link.weights.sum(-1)


MULTI_USER = MultiUser()
"""The kind of link where each row of the channel is a user with one antenna."""
