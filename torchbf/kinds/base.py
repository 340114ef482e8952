"""What a kind of link must say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel
from torchbf.checks import check_link, register
from torchbf.delay_lines import Band
from torchbf.design import Design, reminds_of_noise
from torchbf.functional.delay_phase import behind_combiner, complete_behind_delays
from torchbf.functional.digital import mmse_combiner
from torchbf.functional.products import apply_digital
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.feasibility import check_hardware
from torchbf.kinds.schedule import Schedule
from torchbf.tensors import widen
from torchbf.traits import traits_of

KINDS: dict[str, LinkKind] = {}
"""Every kind under its name, which is how channel models, designs and beamformers refer to it."""


Pair = tuple[Any, Any]
"""Something of the transmitter and of the receiver, each a tensor or None."""


@dataclass(frozen=True, eq=False)
class Terms:
    """The part of a ``Link`` from which a kind makes the objective."""

    channel: Channel
    snr: Tensor
    num_streams: int = 0
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"
    backend: str = "auto"


class DigitalTerms(NamedTuple):
    """What the digital stages are made for, in the order of a kind's ``complete`` and ``reference``."""

    num_streams: int
    power: float | Tensor
    noise: float | Tensor
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"


class LinkKind(ABC):
    """One kind of link. Making the one instance of a subclass enters it in ``KINDS``, under a ``name`` of its own."""

    name: ClassVar[str]
    axes: ClassVar[tuple[str, ...]]
    """The axes of one sample of the channel."""
    rate_name: ClassVar[str]
    """What its rate is called in tables and plots."""
    meaning: ClassVar[str]
    """What data of this kind is, for the message that refuses a beamformer of another kind."""
    remedy: ClassVar[str]
    """How to settle that mismatch."""
    starts: ClassVar[list[Callable[..., Iterator[Any]]]]
    """What the ascent also starts from on this kind of link."""
    heats: ClassVar[tuple[tuple[Schedule, int], ...]] = ((Schedule(2, 6, 1.2, 0.2, 0.6), 1),)
    """The short climbs by which the starts are weeded out, each with the number that go on. The last keeps one."""
    exploration: ClassVar[Schedule]
    """The ascent's main climb, for fully connected phase shifters of unlimited resolution."""

    def __init__(self) -> None:
        register(KINDS, "name", self)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[object, ...]:
        return _named, (self.name,)

    def num_users(self, shape: Sequence[int]) -> int | None:
        """The users of a channel of this shape, or None where there are none to weigh against each other."""
        return shape[self.axes.index("users") - len(self.axes)] if "users" in self.axes else None

    def stacked(self, channel: Tensor) -> Tensor:
        """The channel as one single-user channel for each user, ``(..., users, subcarriers, rx, tx)``."""
        return channel.unsqueeze(-4)

    def unstacked(self, stacked: Tensor) -> Tensor:
        """The inverse of :meth:`stacked`."""
        return stacked.squeeze(-4)

    def select_users(self, channel: Tensor, users: Tensor) -> Tensor:
        """The channel of the users ``(..., n)`` alone."""
        return self.unstacked(self.stacked(channel).take_along_dim(users[..., None, None, None], -4))

    def spread(self, shared: Tensor) -> Tensor:
        """A flat batch of the transmitter's values, made to broadcast against the receivers' own."""
        return shared

    def pooled(self, each: Tensor) -> Tensor:
        """The mean over the receivers of a flat batch of their own values."""
        return each

    @abstractmethod
    def describe(self, shape: Sequence[int]) -> str:
        """The sizes of a flat batch, in words."""

    @abstractmethod
    def fits(self, design: Design, shape: Sequence[int]) -> bool:
        """Whether a design has the streams and stages that this kind needs on a channel of this shape."""

    def is_shown_by(self, design: Design, shape: Sequence[int]) -> bool:
        """Whether a design that names no kind is meant for data of this kind."""
        return self.fits(design, shape)

    def check_feasible(
        self, beamformer: nn.Module, design: Design, shape: Sequence[int], power: float | Tensor
    ) -> None:
        """Refuse a design that is not of this kind, is above the power, or that the hardware cannot set."""
        traits = traits_of(beamformer)
        if not self.fits(design, shape):
            stages = ", ".join(f"{name} {tuple(stage.shape)}" for name, stage in design.stages().items())
            raise ValueError(f"{traits.name} gave {stages}, which is no {self} design for channels {tuple(shape)}")
        traits.budget.check(traits.name, design, power)
        check_hardware(traits, design)

    @abstractmethod
    def user_rates(self, channel: Channel, design: Design, noise: float | Tensor) -> Tensor:
        """Each user's rate in bit/s/Hz, ``(..., users)``. A single user has an axis of size 1."""

    @reminds_of_noise
    def rate(
        self, channel: Channel, design: Design, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Tensor:
        """The users' rates, weighted and added up: ``(...)``."""
        rates = self.user_rates(channel, design, noise)
        return (rates if weights is None else rates * weights.to(rates)).sum(-1)

    def ranking_rate(self, channel: Channel, design: Design, noise: Tensor, weights: Tensor | None) -> Tensor:
        """:meth:`rate` for a flat batch that is checked already, which a kind may compute more cheaply."""
        return self.rate(channel, design, noise, weights)

    def complete(
        self,
        channel: Channel,
        analog: Pair,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
        *,
        delays: Pair = (None, None),
    ) -> Design:
        """The design with the best digital stages behind these analog matrices and delays."""
        check_link(" ".join(self.axes), channel, analog, power, noise, weights, delays)
        terms = DigitalTerms(num_streams, power, noise, weights, power_constraint)
        if delays[0] is None and delays[1] is None:
            return self._behind_phases(channel, *analog, terms)
        return self.between_chains(channel, analog, *terms, delays=delays)

    def mmse_combiner(self, channel: Channel, design: Design, noise: float | Tensor) -> Tensor:
        """The MMSE digital combiner for the rest of a flat design, where receivers have antennas. Differentiable."""
        received, whitener = apply_digital(channel, self.spread(design.precoder)), None
        if design.analog_combiner is not None and design.combiner_delays is not None:
            band = Band.whole(received.shape[-3])
            received, whitener = behind_combiner(received, design.analog_combiner, design.combiner_delays, band)
        noise = self.spread(noise) if isinstance(noise, Tensor) else noise
        combiner = mmse_combiner(received, design.analog_combiner if whitener is None else None, noise)
        combiner = combiner if whitener is None else whitener.to(received) @ combiner
        if (users := self.num_users(channel.shape)) is None:
            return combiner
        return combiner.unflatten(-1, (users, -1)).diagonal(dim1=1, dim2=-2).movedim(-1, 1)  # each user's own streams

    def between_chains(self, channel: Channel, analog: Pair, *terms: Any, delays: Pair = (None, None)) -> Design:
        """:meth:`complete` for any hardware, by the :meth:`reference` of the small link between the RF chains."""
        return complete_behind_delays(channel, *analog, *delays, lambda reduced: self.reference(reduced, *terms))

    def _behind_phases(
        self, channel: Channel, precoder: Tensor, combiner: Tensor | None, terms: DigitalTerms
    ) -> Design:
        """A kind may know a quicker way where there are no delays. It differs only in each stream's phase."""
        return self.between_chains(channel, (precoder, combiner), *terms)

    @abstractmethod
    def num_streams(self, design: Design, shape: Sequence[int]) -> int:
        """The streams that a design sends to each user."""

    @abstractmethod
    def reference(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Design:
        """The design with an RF chain for every antenna, against which hybrid ones are measured."""

    def reference_rate(
        self,
        channel: Channel,
        num_streams: int,
        power: float | Tensor,
        noise: float | Tensor,
        weights: Tensor | None = None,
        power_constraint: str = "subcarrier",
    ) -> Tensor:
        """The :meth:`rate` of the :meth:`reference`."""
        design = self.reference(channel, num_streams, power, noise, weights, power_constraint)
        return self.rate(channel, design, noise, weights)

    def channel_gain(self, channel: Tensor) -> Tensor:
        """``mean_k ‖H[k]‖²``, which is 0 only if blocked: ``(...)``, or for each of several users ``(..., users)``."""
        return row_gains(channel).sum(-1)

    @abstractmethod
    def objective(self, link: Terms, view: Tensor) -> Objective:
        """The rate that the ascent climbs, as a function of the analog precoder that works on ``view``."""

    def receiver_objective(self, link: Terms, view: Tensor) -> Objective:
        """The rate that the ascent climbs, as a function of the analog combiner on the reverse link ``view``."""
        return self.objective(link, view)

    def has_compiled_turns(self) -> bool:
        """Whether the objective at both ends is the one that the twin ``take_turns`` climbs: a single user's rate."""
        return False

    @abstractmethod
    def weighted_streams(self, link: Terms) -> float | Tensor:
        """How many streams the objective adds up, each counted by its weight."""


def row_gains(channel: Tensor) -> Tensor:
    """The mean over the subcarriers of each row's energy, ``(..., rows)``."""
    return widen(torch.linalg.vector_norm(torch.view_as_real(channel).flatten(-2), dim=-1)).square().mean(-2)


def _named(name: str) -> LinkKind:
    return KINDS[name]
