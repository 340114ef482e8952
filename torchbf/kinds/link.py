"""A link as a function of its analog matrices alone, with the best digital stages behind them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.checks import check_shapes
from torchbf.delay_lines import Band
from torchbf.frontend import Frontend
from torchbf.functional.delay_phase import behind_combiner, behind_precoder
from torchbf.functional.gradients import receiver_view, transmitter_view
from torchbf.functional.linalg import identity_like
from torchbf.kernels.problem import Turn
from torchbf.kernels.thresholds import IMPROVEMENT
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.base import KINDS, LinkKind, Terms
from torchbf.traits import Traits


def beats(rate: Tensor, other: Tensor) -> Tensor:
    """Whether ``rate`` is above ``other`` by more than rounding."""
    return rate > other * (1 + IMPROVEMENT)


class Candidate(NamedTuple):
    """Both analog matrices, their rate on the subcarriers that they were last scored on, and their delays if any."""

    precoder: Tensor
    combiner: Tensor | None
    rate: Tensor
    precoder_delays: Tensor | None = None
    combiner_delays: Tensor | None = None

    @property
    def analog(self) -> tuple[Tensor, Tensor | None]:
        """The precoder and the combiner."""
        return self.precoder, self.combiner

    @property
    def delays(self) -> tuple[Tensor | None, Tensor | None]:
        """Those of the precoder and of the combiner."""
        return self.precoder_delays, self.combiner_delays

    def or_better(self, other: Candidate) -> Candidate:
        """For each sample, the candidate with the higher rate."""
        wins = beats(other.rate, self.rate)
        shaped = {0: wins}

        def choose(ours: Any, theirs: Any) -> Any:
            if ours is None or theirs is None:
                return ours
            if (axes := ours.ndim - wins.ndim) not in shaped:
                shaped[axes] = wins.reshape((*wins.shape, *(1,) * axes))
            return torch.where(shaped[axes], theirs, ours)

        return Candidate(*map(choose, self, other))


@dataclass(frozen=True, eq=False)
class Link(Terms):
    """A flat batch of channels and the rate to climb on them.

    Attributes:
        channel: One batch axis, and then the axes of its kind.
        snr: ``power / noise``, float64 ``(batch,)``.
        num_streams: For one user.
        weights: Float64 ``(batch, users)``, for several users instead.
        power_constraint: "subcarrier" or "total".
        backend: "auto" or "torch".
        kind: Gives the objective. Left out, it is several single-antenna users if there are ``weights``.
        band: Which subcarriers ``channel`` holds. Left out, it is all of them.
    """

    kind: LinkKind = None  # type: ignore[assignment]
    band: Band = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.band is None:
            object.__setattr__(self, "band", Band.whole(self.channel.shape[-3]))
        if self.kind is None:
            object.__setattr__(self, "kind", KINDS["single-user" if self.weights is None else "multi-user"])
        check_shapes(
            channel=(self.channel, " ".join(self.kind.axes)), snr=(self.snr, ""), weights=(self.weights, "users?")
        )

    def sketch(self, subcarriers: int, turn: int = 0) -> Link:
        """The link on at most so many subcarriers, evenly spread. Each ``turn`` takes other ones."""
        chosen = self.sketched(subcarriers, turn)
        band = self.band.part(chosen)
        if isinstance(self.channel, Multipath):
            return replace(self, channel=replace(self.channel, frequencies=self.channel.frequencies[chosen]), band=band)
        return replace(self, channel=self.channel[..., chosen, :, :], band=band)

    def sketched(self, subcarriers: int, turn: int = 0) -> slice:
        """The subcarriers of a :meth:`sketch`."""
        stride = math.ceil(self.channel.shape[-3] / subcarriers)
        # Steps of the golden ratio keep successive offsets far apart.
        return slice(int((0.5 + 0.618 * turn) % 1 * stride), None, stride)

    def normalized(self) -> Tensor:
        """The channel tensor at unit power and noise."""
        return dense(self.channel) * self._spread_snr().sqrt().to(self.channel.dtype.to_real())[..., None, None, None]

    def transmitter(self, analog_combiner: Tensor | None, delays: Tensor | None = None) -> Objective:
        """The rate as a function of the analog precoder, behind a combiner and its ``delays``."""
        if analog_combiner is not None and delays is not None:
            reduced = behind_combiner(dense(self.channel), analog_combiner, delays, self.band)[0]
            return replace(self, channel=reduced).transmitter(None)
        if analog_combiner is not None:
            return self.kind.objective(
                self, transmitter_view(self.channel, analog_combiner, self._spread_snr(), backend=self.backend)
            )
        return self.kind.objective(self, self.normalized())

    def receiver(self, analog_precoder: Tensor, delays: Tensor | None = None) -> Objective:
        """The rate as a function of the analog combiner, behind a precoder and its ``delays``."""
        if delays is not None:
            reduced = behind_precoder(self.channel, analog_precoder, delays, self.band)[0]
            return replace(self, channel=reduced).receiver(identity_like(analog_precoder).expand(len(reduced), -1, -1))
        view = receiver_view(self.channel, self.kind.spread(analog_precoder), self._spread_snr(), backend=self.backend)
        return self.kind.receiver_objective(self, view)

    def score(self, analog_precoder: Tensor, analog_combiner: Tensor | None) -> Candidate:
        """The pair with its rate."""
        if twin := self.compiled_turns(analog_precoder, analog_combiner):
            only_rating = Turn(False, Frontend(analog_precoder.shape[-1]), slice(None))
            return Candidate(analog_precoder, analog_combiner, Candidate(*twin([only_rating])).rate)
        return Candidate(analog_precoder, analog_combiner, self.transmitter(analog_combiner)(analog_precoder)[0])

    def compiled_turns(
        self, precoder: Tensor, combiner: Tensor | None
    ) -> Callable[[Sequence[Turn]], tuple[Tensor, Tensor, Tensor]] | None:
        """A twin that takes any turns from this pair in one call, and gives the new pair and its rate; or None.

        It is only for arguments that fit exactly. Others are broadcast or refused by the objectives.
        """
        channel, streams = self.channel, self.num_streams
        if combiner is None or not isinstance(channel, Tensor) or not self.kind.has_compiled_turns():
            return None
        batch, (rx, tx) = channel.shape[:-3], channel.shape[-2:]
        if len(batch) != 1 or self.snr.shape != batch:
            return None
        for matrix, antennas in ((precoder, tx), (combiner, rx)):
            fits = matrix.shape[:-1] == (*batch, antennas) and matrix.dtype == channel.dtype
            if not fits or not 1 <= streams <= matrix.shape[-1] <= antennas:
                return None
        tensors, total = (channel, precoder, combiner, self.snr), budget_of(self.power_constraint).pooled
        twin = kernels.find("take_turns", self.backend, *tensors)
        return None if twin is None else functools.partial(twin, *tensors, streams, total)

    def _spread_snr(self) -> Tensor:
        return self.kind.spread(self.snr)


def link_of(
    traits: Traits, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor | None, backend: str
) -> Link:
    """The link that a solver searches on, outside the autograd graph."""
    return Link(
        channel.detach(),
        (power / noise).detach(),
        traits.num_streams or 1,
        None if weights is None else weights.detach(),
        traits.budget.name,
        backend,
        KINDS[str(traits.kind)],
    )
