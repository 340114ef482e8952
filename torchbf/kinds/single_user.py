"""One transmitter and one receiver (Sections II to IV)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.kinds.analog_rates import RateObjective
from torchbf.kinds.base import DigitalTerms, LinkKind, Terms
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import Starter


class SingleUser(LinkKind):
    """The channel's rows are the antennas of one receiver, which decodes all streams together."""

    name = "single-user"
    axes = ("subcarriers", "rx", "tx")
    rate_name = "rate"
    meaning = "the channel's rows are the antennas of one receiver"
    remedy = (
        "take a single-user beamformer, or serve a file's users together with users=N (--users N), and a channel "
        "model's with IndependentUsers(model, N)"
    )
    starts: ClassVar[list[Starter]] = []
    exploration = Schedule(rounds=7, steps=26, first_step=0.8, last_step=0.05, momentum=0.82)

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

    def _behind_phases(
        self, channel: Channel, precoder: Tensor, combiner: Tensor | None, terms: DigitalTerms
    ) -> Design:
        return functional.complete_design(
            channel,
            precoder,
            combiner,
            terms.num_streams,
            terms.power,
            terms.noise,
            power_constraint=terms.power_constraint,
        )

    def objective(self, link: Terms, view: Tensor) -> RateObjective:
        return RateObjective(view, link.num_streams, None, link.power_constraint, link.backend)

    def has_compiled_turns(self) -> bool:
        return type(self) is SingleUser  # a subclass may climb another rate

    def weighted_streams(self, link: Terms) -> float:
        return link.num_streams


SINGLE_USER = SingleUser()
"""The kind of link with one receiver, whose antennas are the channel's rows."""
