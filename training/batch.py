"""What a training step works on, in a form that is cheap to send to a GPU."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchbf.channels.estimation import add_estimation_error
from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.samples import Samples
from torchbf.kinds import KINDS
from torchbf.traits import traits_of

_HOLD_TENSORS = ("_truth", "_estimate", "_error", "_digital_estimate", "power", "paths", "weights")


class Batch:
    """The channels of one step. Noise is 1.

    ``channel`` and ``estimate`` are formed when they are first read. Until then a model's batch is only its paths, so
    that is what leaves a worker and crosses to the device. The batch unpacks as ``channel, estimate, power, paths``.

    Args:
        channel: The truth that a design is scored on, ``(batch, subcarriers, rx, tx)``, as a tensor or as paths.
        estimate: What it is designed on. None is the truth, with ``error`` added if that is given.
        power: ``(batch,)``.
        paths: The channel as its paths, if it comes from a model and is known perfectly.
        kind: The name of the kind of link, where the data knows it.
        error: ``CN(0, 1)`` draws of the channel's shape, and the level in dB at which they are added to it.
        pilot_seeds: For each sample, the seed of its pilot noise, feedback and impairments; None is torch's global
            generator.
        pilot_snr_db: Its pilot power over noise; None is ``power``.
        weights: The users' priorities, ``(batch, users)``; None is all equal.
        coherence_symbols: The symbols for which a channel holds, some of which pilots take; None is endless.
        fft_order: The subcarriers are in the order of an FFT of taps, and not in that of rising frequency.
    """

    __slots__ = ("__dict__", "paths", "power")
    _fields = ("channel", "estimate", "power", "paths")

    def __init__(
        self,
        channel: Channel,
        estimate: Channel | None,
        power: Tensor,
        paths: Multipath | None = None,
        kind: str | None = None,
        *,
        error: tuple[Tensor, float] | None = None,
        pilot_seeds: Sequence[int] | None = None,
        pilot_snr_db: float | None = None,
        weights: Tensor | None = None,
        coherence_symbols: int | None = None,
        fft_order: bool = False,
    ) -> None:
        self._truth, self._estimate, self._error = channel, estimate, error
        self.power, self.paths, self.kind, self.weights = power, paths, kind, weights
        self.pilot_seeds, self.fft_order = pilot_seeds, fft_order
        self._conditions = Conditions(pilots=PilotSettings(pilot_snr_db, coherence_symbols))
        self._digital_estimate: Tensor | None = None

    @property
    def pilot_snr_db(self) -> float | None:
        """The pilot power over noise; None is ``power``."""
        return self._conditions.pilots.snr_db

    @property
    def coherence_symbols(self) -> int | None:
        """The symbols for which a channel holds; None is endless."""
        return self._conditions.pilots.coherence_symbols

    @cached_property
    def channel(self) -> Tensor:
        """The truth as a tensor."""
        return dense(self._truth)

    @cached_property
    def estimate(self) -> Tensor:
        """What is known of it: with perfect knowledge, the very same tensor."""
        if self._estimate is not None:
            return dense(self._estimate)
        return self.channel if self._error is None else add_estimation_error(self.channel, *self._error)

    @property
    def samples(self) -> Samples:
        """The batch as a trial takes it."""
        return Samples(
            channel=self.channel,
            power=self.power,
            conditions=self._conditions,
            kind=KINDS.get(self.kind or ""),
            paths=self.paths,
            estimate=None if self.estimate is self.channel else self.estimate,
            estimate_paths=self._estimate if isinstance(self._estimate, Multipath) else None,
            digital_estimate=self._digital_estimate,
            weights=self.weights,
            seeds=lambda: self.pilot_seeds,
            fft_order=self.fft_order,
        )

    def known_to(self, beamformer: nn.Module) -> Channel:
        """What a beamformer designs on: the estimate, or the paths if it needs them. Pilots sound the truth."""
        return self.samples.arranged_for(beamformer).known_to(traits_of(beamformer))

    def options_for(self, beamformer: nn.Module) -> dict[str, Any]:
        """The further keywords of a beamformer's ``forward``: for a pilot-limited one, its noise and pilot power."""
        return self.samples.options_for(traits_of(beamformer))

    def ordered_as(self, samples: Samples) -> Batch:
        """The batch with its subcarriers in the order that a trial has given to its :attr:`samples`."""
        if samples.fft_order == self.fft_order:
            return self
        return self._replace(channel=samples.channel, estimate=samples.estimate, fft_order=samples.fft_order)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        """The batch on a device. Lightning calls this before each step."""
        return self._map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Batch:
        """The batch in page-locked memory, from which it is copied while the GPU works. DataLoader calls this."""
        return self._map(lambda tensor: tensor.contiguous().pin_memory())

    def _map(self, function: Callable[[Tensor], Tensor]) -> Batch:
        done: dict[int, Tensor] = {}

        def once(tensor: Tensor) -> Tensor:
            if id(tensor) not in done:
                done[id(tensor)] = function(tensor)
            return done[id(tensor)]

        return self._with(**tree_map_only(Tensor, once, {name: getattr(self, name) for name in _HOLD_TENSORS}))

    def _replace(self, **changes: Any) -> Batch:
        """A batch with some fields changed, as a named tuple gives."""
        fields = {name: getattr(self, name) for name in self._fields} | changes
        return self._with(_truth=fields.pop("channel"), _estimate=fields.pop("estimate"), _error=None, **fields)

    def _with(self, **attributes: Any) -> Batch:
        batch = copy.copy(self)
        for formed in ("channel", "estimate"):
            vars(batch).pop(formed, None)
        for name, value in attributes.items():
            setattr(batch, name, value)
        return batch

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, position: int | slice) -> Any:
        return tuple(self)[position]
