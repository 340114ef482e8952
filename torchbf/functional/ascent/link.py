"""A link as a function of its analog matrices alone, with the best digital stages behind them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.design import Design
from torchbf.functional.ascent.gradient import receiver_view, transmitter_view
from torchbf.functional.ascent.objective import Objective
from torchbf.functional.ascent.steps import beats

if TYPE_CHECKING:
    from torchbf.kinds import LinkKind


class Candidate(NamedTuple):
    """Both analog matrices, and their rate on the subcarriers that they were last scored on."""

    precoder: Tensor
    combiner: Tensor | None
    rate: Tensor

    def or_better(self, other: Candidate) -> Candidate:
        """For each sample, the candidate with the higher rate."""
        wins = beats(other.rate, self.rate)
        combiner = self.combiner
        if combiner is not None and other.combiner is not None:
            combiner = torch.where(wins[..., None, None], other.combiner, combiner)
        precoder = torch.where(wins[..., None, None], other.precoder, self.precoder)
        return Candidate(precoder, combiner, torch.where(wins, other.rate, self.rate))


@dataclass(frozen=True, eq=False)
class Link:
    """A flat batch of channels and the rate to climb on them.

    Attributes:
        channel: ``(batch, subcarriers, rows, tx)``.
        snr: ``power / noise``, float64 ``(batch,)``.
        num_streams: For one user.
        weights: Float64 ``(batch, users)``, for several users instead.
        power_constraint: "subcarrier" or "total".
        backend: "auto" or "torch".
        kind: Gives the objective. Left out, it is several single-antenna users if there are ``weights``.
    """

    channel: Channel
    snr: Tensor
    num_streams: int = 0
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"
    backend: str = "auto"
    kind: LinkKind = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.kind is None:
            from torchbf.kinds import MULTI_USER, SINGLE_USER  # which are built on this class

            object.__setattr__(self, "kind", SINGLE_USER if self.weights is None else MULTI_USER)

    def sketch(self, subcarriers: int, turn: int = 0) -> Link:
        """The link on at most so many subcarriers, evenly spread. Each ``turn`` takes other ones."""
        stride = math.ceil(self.channel.shape[-3] / subcarriers)
        # Steps of the golden ratio keep successive offsets far apart.
        chosen = slice(int((0.5 + 0.618 * turn) % 1 * stride), None, stride)
        if isinstance(self.channel, Multipath):
            return replace(self, channel=replace(self.channel, frequencies=self.channel.frequencies[chosen]))
        return replace(self, channel=self.channel[:, chosen])

    def normalized(self) -> Tensor:
        """The channel tensor at unit power and noise."""
        return dense(self.channel) * self.snr.sqrt().to(self.channel.dtype.to_real())[:, None, None, None]

    def transmitter(self, analog_combiner: Tensor | None) -> Objective:
        """The rate as a function of the analog precoder."""
        if analog_combiner is not None:
            return self.kind.objective(
                self, transmitter_view(self.channel, analog_combiner, self.snr, backend=self.backend)
            )
        return self.kind.objective(self, self.normalized())

    def receiver(self, analog_precoder: Tensor) -> Objective:
        """The rate as a function of the analog combiner."""
        return self.kind.objective(self, receiver_view(self.channel, analog_precoder, self.snr, backend=self.backend))

    def score(self, analog_precoder: Tensor, analog_combiner: Tensor | None) -> Candidate:
        """The pair with its rate."""
        return Candidate(analog_precoder, analog_combiner, self.transmitter(analog_combiner)(analog_precoder)[0])

    def best_of(self, designs: Iterable[Design]) -> Candidate:
        """For each sample, the analog matrices of the hybrid design with the highest rate."""
        pairs = ((design.analog_precoder, design.analog_combiner) for design in designs)
        return functools.reduce(Candidate.or_better, (self.score(v, w) for v, w in pairs if v is not None))
