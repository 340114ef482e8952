"""One transmitter and one receiver (Sections II to IV)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.functional.ascent.link import Link
from torchbf.functional.ascent.objective import RateObjective
from torchbf.functional.ascent.schedule import Stage
from torchbf.functional.ascent.starts import Starter
from torchbf.kinds.base import LinkKind


class SingleUser(LinkKind):
    """The channel's rows are the antennas of one receiver, which decodes all streams together."""

    name = "single-user"
    axes = ("subcarriers", "rx", "tx")
    rate_name = "rate"
    meaning = "the channel's rows are the antennas of one receiver"
    remedy = "take a single-user beamformer, or serve the users together with users=N (--users N)"
    starts: ClassVar[list[Starter]] = []
    exploration = Stage(rounds=7, steps=26, first_step=0.8, last_step=0.05, momentum=0.82)

    def describe(self, shape: Sequence[int]) -> str:
        return "{:,} channels, {} subcarriers, {} rx × {} tx antennas".format(*shape)

    def fits(self, design: Design, shape: Sequence[int]) -> bool:
        return design.kind in (None, self.name)

    def user_rates(self, channel: Channel, design: Design, noise: float | Tensor) -> Tensor:
        return functional.spectral_efficiency(channel, design, noise).unsqueeze(-1)

    def num_streams(self, design: Design, shape: Sequence[int]) -> int:
        return design.digital_precoder.shape[-1]

    def reference(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Design:
        precoder = functional.eigen_precoder(channel, num_streams, power, noise, power_constraint=power_constraint)
        combiner = functional.mmse_combiner(functional.apply_digital(channel, precoder), None, noise)
        return Design(None, precoder, None, combiner)

    def reference_rate(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Tensor:
        """The capacity, which needs no singular vectors."""
        return functional.capacity(channel, num_streams, power, noise, power_constraint=power_constraint)

    def objective(self, link: Link, view: Tensor) -> RateObjective:
        return RateObjective(view, link.num_streams, None, link.power_constraint, link.backend)

    def weighted_streams(self, link: Link) -> float:
        return link.num_streams


SINGLE_USER = SingleUser()
"""The kind of link with one receiver, whose antennas are the channel's rows."""
