"""The one way in which ``solve``, ``score``, ``compare`` and training run a beamformer and rate its design."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchbf.ascent.goal import Goal
from torchbf.budget import TOTAL
from torchbf.channels.multipath import Channel
from torchbf.checks import broadcast_positive
from torchbf.design import DELAYS, Design
from torchbf.impairments import impaired_link
from torchbf.jobs.measured import check_conditions
from torchbf.jobs.running import Reference, kind_of
from torchbf.jobs.samples import Samples
from torchbf.jobs.streams import Stream
from torchbf.kinds import LinkKind
from torchbf.solvers import Maximize
from torchbf.traits import Traits, traits_of


@dataclass(frozen=True)
class Trial:
    """A beamformer's design, with the samples on which it is rated. Every metric follows from this.

    Attributes:
        beamformer: Made the design.
        traits: Its description.
        samples: With their subcarriers in the design's order.
        design: For the flat batch, as it was meant.
        kind: The kind of link.
    """

    beamformer: nn.Module
    traits: Traits
    samples: Samples
    design: Design
    kind: LinkKind

    @functools.cached_property
    def link(self) -> tuple[Channel, Design]:
        """The channel and the design that are rated: the true ones, or with impairments their equivalents."""
        samples, design = self.samples, replace(self.design, kind=self.kind.name)
        if not (impairments := samples.conditions.impairments) or self.traits.is_reference:
            return samples.channel, design
        return impaired_link(impairments, self.kind, samples.channel, design, samples.noise, self._normals)

    def _normals(self, *keys: int) -> Callable[[Tensor], Tensor]:
        generators = functools.cache(functools.partial(self.samples.generators, Stream.IMPAIRMENTS, *keys))

        def normal(like: Tensor) -> Tensor:
            draws = [torch.randn(like.shape[1:], dtype=torch.float64, generator=g) for g in generators()]
            return torch.stack(draws).to(like.device, like.dtype.to_real())

        return normal

    @functools.cached_property
    def user_rates(self) -> Tensor:
        """``(batch, users)`` in bit/s/Hz on the true channels, less the time that the pilots take."""
        return self.net_of_pilots(self.kind.user_rates(*self.link, self.samples.noise))

    @property
    def rate(self) -> Tensor:
        """The :attr:`user_rates`, weighted and added up: ``(batch,)``."""
        return self.added_up(self.user_rates)

    def net_of_pilots(self, rates: Tensor) -> Tensor:
        """Rates in the share of the time that the pilots leave for data."""
        share = self.samples.conditions.pilots.data_share(self.traits, self.samples.channel.shape)
        return rates if share == 1 else rates * share

    def added_up(self, rates: Tensor) -> Tensor:
        """The weighted sum of ``(batch, users)``."""
        weights = self.samples.weights
        return (rates if weights is None else rates * weights.to(rates)).sum(-1)

    def value(self, objective: Callable[..., Tensor]) -> Tensor:
        """An objective on the true channels, called as ``Maximize`` calls it: ``(batch,)``. Differentiable."""
        samples, batch, device = self.samples, self.design.batch_shape, self.samples.channel.device
        check_conditions(objective, samples.conditions)
        power = broadcast_positive("power", samples.power, batch, device)
        noise = broadcast_positive("noise", samples.noise, batch, device)
        weights = None
        if (users := self.kind.num_users(samples.channel.shape)) is not None:
            weights = power.new_ones(*batch, users) if samples.weights is None else samples.weights.to(power)
        if isinstance(objective, nn.Module):
            objective.to(device)
        channel, design = self.link
        return Goal(objective, channel, power, noise, weights).checked(design, f"for {self.traits.name}")

    def reference_for(self, objective: Callable[..., Tensor], effort: float = 1.0) -> Maximize:
        """The :attr:`reference`, improved on an objective under the beamformer's own power constraint."""
        return Maximize(objective, self.reference, effort=effort, power_constraint=self.traits.budget.name)

    @property
    def reference(self) -> Reference:
        """The fully digital beamformer with the same streams and the same power constraint.

        Where no closed form keeps to that, it has the total power, which still bounds the rate.
        """
        streams = self.kind.num_streams(self.design, self.samples.channel.shape)
        budget = self.traits.budget
        return Reference(self.kind, streams, (TOTAL if budget.is_searched else budget).name)

    def reference_rate(self) -> Tensor:
        """The rate of the :attr:`reference`, which knows the true channels, and has ideal hardware."""
        samples = self.samples
        return self.reference.rate(samples.channel, samples.power, samples.noise, samples.weights)

    def bound(self) -> Tensor:
        """A fully digital array can send this design too, so the search for its rate must not end below that."""
        return torch.maximum(self.reference_rate(), self.rate)


def run_trial(beamformer: nn.Module, samples: Samples, *, relaxed: bool = False) -> Trial:
    """Have a beamformer make its design from what it may know, and then :func:`trial_of` that."""
    samples = samples.arranged_for(beamformer)
    return trial_of(beamformer, samples, samples.design(beamformer), relaxed=relaxed)


def trial_of(beamformer: nn.Module, samples: Samples, design: Design, *, relaxed: bool = False) -> Trial:
    """Check a design that is made already, so that it can be rated.

    Args:
        beamformer: Made the design.
        samples: The channels and their conditions, ``arranged_for`` that beamformer.
        design: For the flat batch.
        relaxed: Check only the power. While a network trains, its analog stage need not be one that can be set.
    """
    traits = traits_of(beamformer)
    if samples.fft_order and design.stages().keys() & DELAYS:
        raise ValueError(
            f"{traits.name} sets delay lines, which need the subcarriers in rising frequency, but taps "
            "give the order of an FFT; read them with centered=True (--centered)"
        )
    kind = kind_of(beamformer, design, samples.channel, samples.kind)
    if relaxed:
        traits.budget.check(traits.name, design, samples.power)
    else:
        kind.check_feasible(beamformer, design, samples.channel.shape, samples.power)
    return Trial(beamformer, traits, samples, design, kind)
