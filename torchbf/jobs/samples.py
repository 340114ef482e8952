"""A batch of channels under a job's conditions, and the design that a beamformer makes from what it may know."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.csi import needs_paths
from torchbf.design import Design
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.digital import between_chains, with_digital_stages
from torchbf.jobs.extras import named_by, rows_of
from torchbf.jobs.knowledge import check_has_estimate, estimated
from torchbf.jobs.pilots import noise_seeds
from torchbf.jobs.running import in_own_precision, kind_of, run_beamformer
from torchbf.jobs.sources import Source
from torchbf.jobs.streams import Stream
from torchbf.jobs.transfer import read_onto
from torchbf.kinds import LinkKind
from torchbf.kinds.base import DigitalTerms
from torchbf.tensors import per_sample, seeded_generator
from torchbf.traits import Traits, traits_of

_TENSORS = ("channel", "estimate", "digital_estimate")
_PATHS = ("paths", "estimate_paths")


@dataclass(frozen=True, kw_only=True)
class Samples:
    """A flat batch on one device.

    Attributes:
        channel: The truth, on which designs are rated.
        power: Per subcarrier: a float, or ``(batch,)``.
        conditions: The job's.
        kind: The kind of link, where it is settled.
        paths: The truth as its paths, where those are known.
        estimate: What is known of the truth; None is all of it.
        estimate_paths: That as its paths, where it has any.
        digital_estimate: What a ``digital_csi`` that works on paths shows, before the analog stages.
        weights: The users' priorities, ``(batch, users)``; None is all equal.
        extras: The samples' rows of side information.
        seeds: Gives each sample's seed for what is drawn during a trial; None leaves it to torch's global generator.
        fft_order: The subcarriers are in the order of an FFT of taps, and not in that of rising frequency.
    """

    channel: Channel
    power: float | Tensor
    conditions: Conditions = field(default_factory=Conditions)
    kind: LinkKind | None = None
    paths: Multipath | None = None
    estimate: Channel | None = None
    estimate_paths: Multipath | None = None
    digital_estimate: Tensor | None = None
    weights: Tensor | None = None
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    seeds: Callable[[], Iterable[int] | None] = lambda: None
    fft_order: bool = False

    @staticmethod
    def read(
        conditions: Conditions, source: Source, start: int, stop: int, device: torch.device, kind: LinkKind
    ) -> Samples:
        """The samples of a source from ``start`` up to ``stop``."""
        channel = read_onto(source, start, stop, device)
        stored = None if conditions.estimates is None else conditions.estimates.read(start, stop)
        samples = Samples(
            channel=channel if conditions.keep_paths else dense(channel),
            power=conditions.power,
            conditions=conditions,
            kind=kind,
            paths=channel if isinstance(channel, Multipath) else None,
            estimate=None if stored is None else dense(stored).to(channel.device, channel.dtype),
            extras=rows_of(conditions.extras, slice(start, stop), channel.device),
            fft_order=source.in_fft_order,
        )
        return samples.drawn(range(start, stop))

    def drawn(self, numbers: Sequence[int], *keys: int) -> Samples:
        """With all that the conditions draw for samples of these numbers. Other ``keys`` give other draws."""
        conditions, seed = self.conditions, self.conditions.seed
        weights = None if conditions.weights is None else conditions.weights.of(numbers, seed).to(self.channel.device)
        samples = replace(self, weights=weights, seeds=functools.partial(noise_seeds, seed, numbers, *keys))
        return samples.estimated(Stream.ESTIMATION.generator(seed, number, *keys) for number in numbers)

    def estimated(self, generators: Iterable[torch.Generator]) -> Samples:
        """With what ``csi`` shows of them, given each sample's generator, and what ``digital_csi`` shows of paths."""
        csi, digital_csi, forms = self.conditions.csi, self.conditions.digital_csi, dict[str, Any]()
        if csi is not None:
            estimate = estimated("csi", csi, self.channel, self.paths, generators, digital_csi is not None)
            forms["estimate"] = estimate if self.conditions.keep_paths else dense(estimate)
            forms["estimate_paths"] = estimate if isinstance(estimate, Multipath) else None
        if digital_csi is not None and needs_paths(digital_csi):
            later = self.generators(Stream.DIGITAL_CSI)
            forms["digital_estimate"] = dense(estimated("digital_csi", digital_csi, self.channel, self.paths, later))
        return replace(self, **forms)

    @property
    def noise(self) -> float:
        """The noise variance."""
        return self.conditions.noise

    def generators(self, stream: Stream, *keys: int) -> list[torch.Generator | None]:
        """One of this stream for each sample."""
        if (seeds := self.seeds()) is None:
            return [None] * self.channel.shape[0]
        return [seeded_generator(int(seed), stream, *keys) for seed in seeds]

    def known_to(self, traits: Traits) -> Channel:
        """What a beamformer is given: the estimate, or its paths if it needs them. Pilots sound the truth."""
        if not traits.reads_estimates:
            return self.channel
        if not traits.needs_paths:
            return self.channel if self.estimate is None else self.estimate
        if (paths := self.paths if self.estimate is None else self.estimate_paths) is None:
            raise ValueError(f"{traits.name} needs paths: the data must be a model, without csi_error_db or scheduling")
        return paths

    def options_for(self, traits: Traits) -> dict[str, Any]:
        """The further keywords of a ``forward``: the extras that it names, and its pilots' noise and power."""
        return self.conditions.pilots.options(traits, self.noise, self.seeds()) | named_by(traits, self.extras)

    def design(self, beamformer: nn.Module, stand_in: nn.Module | None = None) -> Design:
        """A beamformer's design from what it may know. A ``stand_in``, such as its cache, is called in its place."""
        traits, called = traits_of(beamformer), beamformer if stand_in is None else stand_in
        if traits.is_digital and self._remakes_digital(traits):
            return self._run(called, traits, self._shown_behind(None, None))
        design = self._run(called, traits, self.known_to(traits))
        if self._remakes_digital(traits) and design.analog_precoder is None and design.analog_combiner is None:
            return self._run(called, traits, self._shown_behind(None, None))
        return self.with_digital_csi(beamformer, design)

    def with_digital_csi(self, beamformer: nn.Module, design: Design) -> Design:
        """The design with its digital stages made again from what ``digital_csi`` shows, if that is set."""
        if self.conditions.digital_csi is None or not (traits := traits_of(beamformer)).reads_estimates:
            return design
        if design.digital_precoder.shape[-3] != self.channel.shape[-3] and traits.has_delay_lines:
            raise ValueError(f"{traits.name} has delay lines, so csi must keep the number of subcarriers")
        kind = kind_of(beamformer, design, self.channel, self.kind)
        streams = kind.num_streams(design, self.channel.shape)
        terms = DigitalTerms(streams, self.power, self.noise, self.weights, traits.budget.name)
        return with_digital_stages(traits, kind, design, self._shown_behind(kind, design.detach()), terms)

    def _remakes_digital(self, traits: Traits) -> bool:
        return self.conditions.digital_csi is not None and traits.reads_estimates

    def _run(self, module: nn.Module, traits: Traits, known: Channel) -> Design:
        return run_beamformer(module, known, self.power, self.noise, self.weights, **self.options_for(traits))

    def _shown_behind(self, kind: LinkKind | None, design: Design | None) -> Tensor:
        """What ``digital_csi`` shows of the channel between a design's chains. None is a fully digital design."""
        channel = dense(self.channel) if self.digital_estimate is None else self.digital_estimate
        behind = channel if kind is None or design is None else between_chains(kind, channel, design)
        if self.digital_estimate is not None or (digital_csi := self.conditions.digital_csi) is None:
            return behind
        return dense(estimated("digital_csi", digital_csi, behind, None, self.generators(Stream.DIGITAL_CSI)))

    def estimate_of(self, beamformer: nn.Module) -> Channel:
        """The estimate behind a beamformer's :meth:`design`: the given one, or its own from the same pilot noise."""
        if (traits := traits_of(beamformer)).is_digital and self._remakes_digital(traits):
            return self._shown_behind(None, None)
        check_has_estimate(traits, self.estimate is not None)
        if self.estimate is not None and traits.reads_estimates:
            if self.estimate.shape != self.channel.shape:
                raise ValueError("the metric nmse needs an estimate of the channel's shape, and csi gives more bands")
            return self.estimate
        options, (channel,) = self.options_for(traits), in_own_precision(beamformer, self.channel)
        variance = self.noise / per_sample(options.get("pilot_power", self.power), channel, 0)
        method: Any = beamformer
        return method.estimate_channel(method.sounding(channel, variance, options.get("generator")))

    def arranged_for(self, beamformer: nn.Module) -> Samples:
        """A delay line turns the phase in proportion to frequency, so it needs the subcarriers in rising order."""
        if not (self.fft_order and traits_of(beamformer).has_delay_lines):
            return self
        return replace(self._map(lambda channel: torch.fft.fftshift(dense(channel), -3)), fft_order=False)

    def first_antennas(self, count: int | None) -> Samples:
        """What is left if the transmitter has only its first antennas; None is all of them."""

        def cut(channel: Channel) -> Channel:
            if isinstance(channel, Multipath):
                return replace(channel, tx_steering=channel.tx_steering[..., :count, :])
            return channel[..., :count]

        return self if count is None else self._map(cut)

    def of_users(self, users: Tensor) -> Samples:
        """What concerns the users ``(batch, n)`` alone."""
        kind, users = self.kind, users.to(self.channel.device)
        assert kind is not None
        chosen = replace(self._without_paths(), weights=None if self.weights is None else self.weights.gather(1, users))
        return chosen._map(lambda channel: kind.select_users(dense(channel), users))

    def with_users(self, others: Samples) -> Samples:
        """These users, and after them the others."""
        kind = self.kind
        assert kind is not None

        def joined(name: str) -> Any:
            parts = getattr(self, name), getattr(others, name)
            return None if parts[0] is None else kind.unstacked(torch.cat([*map(kind.stacked, parts)], -4))

        return replace(self._without_paths(), **{name: joined(name) for name in _TENSORS})

    def first(self) -> Samples:
        """The first sample alone, without its seed."""
        power = self.power[:1] if isinstance(self.power, Tensor) else self.power
        weights = None if self.weights is None else self.weights[:1]
        one = replace(self._map(lambda channel: channel[:1]), extras=rows_of(self.extras, slice(1)))
        return replace(one, power=power, weights=weights, seeds=lambda: None)

    def _without_paths(self) -> Samples:
        return replace(self, paths=None, estimate_paths=None)

    def _map(self, function: Callable[[Channel], Channel]) -> Samples:
        forms = {name: getattr(self, name) for name in (*_TENSORS, *_PATHS)}
        changed: dict[str, Any] = {name: function(form) for name, form in forms.items() if form is not None}
        return replace(self, **changed)
