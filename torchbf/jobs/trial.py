"""The one way in which ``solve``, ``score``, ``compare`` and training run a beamformer and rate its design."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchbf.ascent.goal import Goal
from torchbf.budget import TOTAL
from torchbf.checks import broadcast_positive
from torchbf.design import DELAYS, Design
from torchbf.jobs.objectives import check_conditions
from torchbf.jobs.running import Reference, kind_of
from torchbf.jobs.samples import Samples
from torchbf.kinds import LinkKind
from torchbf.solvers import Maximize
from torchbf.traits import Traits


@dataclass(frozen=True)
class Trial:
    """A beamformer's design, with the samples on which it is rated. Every metric follows from this.

    Attributes:
        beamformer: Made the design.
        samples: With their subcarriers in the design's order.
        design: For the flat batch.
        kind: The kind of link.
        data_share: The share of the time that the pilots leave for data.
    """

    beamformer: nn.Module
    samples: Samples
    design: Design
    kind: LinkKind
    data_share: float

    @functools.cached_property
    def user_rates(self) -> Tensor:
        """``(batch, users)`` in bit/s/Hz on the true channels, less the time that the pilots take."""
        rates = self.kind.user_rates(self.samples.channel, self.design, self.samples.noise)
        return rates if self.data_share == 1 else rates * self.data_share

    @property
    def rate(self) -> Tensor:
        """The :attr:`user_rates`, weighted and added up: ``(batch,)``."""
        rates, weights = self.user_rates, self.samples.weights
        return (rates if weights is None else rates * weights.to(rates)).sum(-1)

    def value(self, objective: Callable[..., Tensor]) -> Tensor:
        """An objective on the true channels, called as ``Maximize`` calls it: ``(batch,)``. Differentiable."""
        samples, batch, device = self.samples, self.design.batch_shape, self.samples.channel.device
        check_conditions(objective, samples.pilots)
        power = broadcast_positive("power", samples.power, batch, device)
        noise = broadcast_positive("noise", samples.noise, batch, device)
        weights = None
        if (users := self.kind.num_users(samples.channel.shape)) is not None:
            weights = power.new_ones(*batch, users) if samples.weights is None else samples.weights.to(power)
        if isinstance(objective, nn.Module):
            objective.to(device)
        goal = Goal(objective, samples.channel, power, noise, weights)
        return goal.checked(replace(self.design, kind=self.kind.name), f"for {type(self.beamformer).__name__}")

    def reference_for(self, objective: Callable[..., Tensor], effort: float = 1.0) -> Maximize:
        """The :attr:`reference`, improved on an objective under the beamformer's own power constraint."""
        return Maximize(objective, self.reference, effort=effort, power_constraint=Traits(self.beamformer).budget.name)

    @property
    def reference(self) -> Reference:
        """The fully digital beamformer with the same streams and the same power constraint.

        Where no closed form keeps to that, it has the total power, which still bounds the rate.
        """
        streams = self.kind.num_streams(self.design, self.samples.channel.shape)
        budget = Traits(self.beamformer).budget
        return Reference(self.kind, streams, (TOTAL if budget.is_searched else budget).name)

    def reference_rate(self) -> Tensor:
        """The rate of the :attr:`reference`, which knows the true channels and needs no pilots."""
        samples = self.samples
        return self.reference.rate(samples.channel, samples.power, samples.noise, samples.weights)

    def bound(self) -> Tensor:
        """A fully digital array can send this design too, so the search for its rate must not end below that."""
        return torch.maximum(self.reference_rate(), self.rate)


def run_trial(
    beamformer: nn.Module,
    samples: Samples,
    make: Callable[[Samples, nn.Module], Design] = Samples.design,
    *,
    relaxed: bool = False,
) -> Trial:
    """Show a beamformer what it may know, and check its design.

    Args:
        beamformer: Any beamformer, on the samples' device.
        samples: The channels and their conditions.
        make: Gives the design. A caller may wrap ``Samples.design``, to time it, or give a stored design.
        relaxed: Check only the power. While a network trains, its analog stage need not be one that can be set.
    """
    samples = samples.arranged_for(beamformer)
    design, shape = make(samples, beamformer), samples.channel.shape
    if samples.fft_order and design.stages().keys() & DELAYS:
        raise ValueError(
            f"{type(beamformer).__name__} sets delay lines, which need the subcarriers in rising frequency, but taps "
            "give the order of an FFT; read them with centered=True (--centered)"
        )
    kind = kind_of(beamformer, design, samples.channel, samples.kind)
    if relaxed:
        Traits(beamformer).budget.check(type(beamformer).__name__, design, samples.power)
    else:
        kind.check_feasible(beamformer, design, shape, samples.power)
    return Trial(beamformer, samples, design, kind, samples.pilots.data_share(beamformer, shape))
