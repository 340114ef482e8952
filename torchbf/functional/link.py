"""A link as a function of its analog matrices alone, with the best digital stages behind them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.design import Design
from torchbf.functional.ascent import RateObjective, beats
from torchbf.functional.digital import digital_precoder, mmse_combiner
from torchbf.functional.gradient import receiver_view, transmitter_view
from torchbf.functional.products import apply_digital, effective_channel


def complete_design(
    channel: Channel,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> Design:
    """The design with the best digital stages behind both analog matrices. Differentiable.

    Unlike step 2 of Algorithm 1, the precoder water-fills over what passes the analog combiner.
    """
    effective = seen = effective_channel(channel, analog_precoder, backend=backend)
    if analog_combiner is not None:
        seen = transmitter_view(effective, analog_combiner, backend=backend)
    digital = digital_precoder(
        seen, analog_precoder, num_streams, power, noise, power_constraint=power_constraint, backend=backend
    )
    received = apply_digital(effective, digital, backend=backend)
    return Design(
        analog_precoder, digital, analog_combiner, mmse_combiner(received, analog_combiner, noise, backend=backend)
    )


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
    """

    channel: Channel
    snr: Tensor
    num_streams: int = 0
    weights: Tensor | None = None
    power_constraint: str = "subcarrier"
    backend: str = "auto"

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

    def transmitter(self, analog_combiner: Tensor | None) -> RateObjective:
        """The rate as a function of the analog precoder."""
        if analog_combiner is not None:
            return self._objective(transmitter_view(self.channel, analog_combiner, self.snr, backend=self.backend))
        return self._objective(self.normalized())

    def receiver(self, analog_precoder: Tensor) -> RateObjective:
        """The rate as a function of the analog combiner."""
        return self._objective(receiver_view(self.channel, analog_precoder, self.snr, backend=self.backend))

    def score(self, analog_precoder: Tensor, analog_combiner: Tensor | None) -> Candidate:
        """The pair with its rate."""
        return Candidate(analog_precoder, analog_combiner, self.transmitter(analog_combiner)(analog_precoder)[0])

    def _objective(self, view: Tensor) -> RateObjective:
        return RateObjective(view, self.num_streams, self.weights, self.power_constraint, self.backend)
