"""What a training step works on, in a form that is cheap to send to a GPU."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchbf.channels.estimation import add_estimation_error
from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.design import Design
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.extras import NUMBER
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.samples import Samples
from torchbf.kinds import KINDS
from torchbf.traits import traits_of

_HOLD_TENSORS = ["_truth", "_estimate", "_error", "_digital_estimate", "_numbers", "_label", "_beams"]
_HOLD_TENSORS += ["power", "paths", "weights", "extras"]


@functools.lru_cache(8)
def _with_pilots(snr_db: float | None, coherence_symbols: int | None) -> Conditions:
    return Conditions(pilots=PilotSettings(snr_db, coherence_symbols))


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
        extras: Side information by name, each with the batch's axis first.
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
        extras: Mapping[str, Tensor] | None = None,
    ) -> None:
        self._truth, self._estimate, self._error = channel, estimate, error
        self.power, self.paths, self.kind, self.weights = power, paths, kind, weights
        self.pilot_seeds, self.fft_order = pilot_seeds, fft_order
        self._conditions = _with_pilots(pilot_snr_db, coherence_symbols)
        self.extras = dict(extras or {})
        self._digital_estimate: Tensor | None = None
        self._numbers: Tensor | None = None
        self._label: Design | None = None
        self._beams: Mapping[str, Tensor] = {}
        self._teach: Callable[[], tuple[Design, Mapping[str, Tensor]]] | None = None

    @property
    def label(self) -> Design | None:
        """The stored labels, at this power and noise 1. Without any, a loss finds its teacher's design here."""
        return self._label if self._teach is None else self._teach()[0]

    @property
    def beams(self) -> Tensor | None:
        """If the label's transmit beams come from a codebook, their indices from 0: int64 ``(batch, chains)``."""
        return (self._beams if self._teach is None else self._teach()[1]).get("analog_precoder_beams")

    @property
    def rx_beams(self) -> Tensor | None:
        """The same for the receiver, with any axis of users before the chains."""
        return (self._beams if self._teach is None else self._teach()[1]).get("analog_combiner_beams")

    @property
    def pilot_snr_db(self) -> float | None:
        """The pilot power over noise; None is ``power``."""
        return self._conditions.pilots.snr_db

    @property
    def coherence_symbols(self) -> int | None:
        """The symbols for which a channel holds; None is endless."""
        return self._conditions.pilots.coherence_symbols

    @functools.cached_property
    def channel(self) -> Tensor:
        """The truth as a tensor."""
        return dense(self._truth)

    @functools.cached_property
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
            extras=self.extras | ({} if self._numbers is None else {NUMBER: self._numbers}),
            seeds=lambda: self.pilot_seeds,
            fft_order=self.fft_order,
        )

    def known_to(self, beamformer: nn.Module) -> Channel:
        """What a beamformer designs on: the estimate, or the paths if it needs them. Pilots sound the truth."""
        return self.samples.arranged_for(beamformer).known_to(traits_of(beamformer))

    def options_for(self, beamformer: nn.Module) -> dict[str, Any]:
        """The further keywords of a ``forward``: the extras that it names, and its pilots' noise and power."""
        return self.samples.options_for(traits_of(beamformer))

    def ordered_as(self, samples: Samples) -> Batch:
        """The batch with its subcarriers in the order that a trial has given to its :attr:`samples`."""
        if samples.fft_order == self.fft_order:
            return self
        return self._replace(channel=samples.channel, estimate=samples.estimate, fft_order=samples.fft_order)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        """The batch on a device. Lightning calls this before each step."""
        if torch.device(device).type == "cpu" == self.power.device.type == self._truth.device.type:
            return self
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
