"""Making a batch from its samples' numbers."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchbf.channels import ChannelModel
from torchbf.channels.model import RowGenerators, sample_each
from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.csi import Noisy
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.extras import rows_of
from torchbf.jobs.held import Held
from torchbf.jobs.labels import Labels
from torchbf.jobs.pilots import noise_seeds
from torchbf.jobs.samples import Samples
from torchbf.jobs.seeds import seeded_generators
from torchbf.jobs.streams import Stream
from torchbf.units import db_to_linear

from .batch import Batch


@dataclass(frozen=True, kw_only=True)
class NumberedSamples(Dataset[Batch]):
    """One split's batches. A sample follows from its number alone.

    Attributes:
        channels: A model, or stored channels.
        estimates: Stored ones.
        labels: Stored ones.
        conditions: With the seed of this split.
        snr_range: In dB.
        split: Keeps the draws of training, validation and testing apart.
        dtype: Without one, stored channels keep their own and a model has complex64.
        copies: How many processes would each hold a file in memory; 0 leaves it on the disk.
    """

    channels: ChannelModel | Held
    estimates: Held | None
    labels: Labels | None
    conditions: Conditions
    snr_range: tuple[float, float]
    split: int
    dtype: torch.dtype | None
    copies: int

    @functools.cached_property
    def _kind(self) -> str | None:
        channels = self.channels
        return channels.link_kind if isinstance(channels, ChannelModel) else getattr(channels.source.kind, "name", None)

    @functools.cached_property
    def _of_a_batch(self) -> Conditions:
        """What is left to do once a batch is made. It travels with each, so it holds no tables."""
        return replace(self.conditions, csi=None, estimates=None, weights=None, extras={})

    def __getitem__(self, numbers: list[int]) -> Batch:
        conditions, channels, (low, high) = self.conditions, self.channels, self.snr_range
        is_drawn = isinstance(channels, ChannelModel) or low < high or conditions.csi is not None
        each = seeded_generators((conditions.seed, self.split), numbers, (Stream.TRAINING,)) if is_drawn else []
        generators, rows = RowGenerators(each), torch.tensor(numbers)
        truth: Channel
        if isinstance(channels, ChannelModel):
            truth = sample_each(channels, generators, self.dtype or torch.complex64)
        else:
            truth = self._take(channels, numbers)
        position = torch.zeros(len(numbers), dtype=torch.float32)
        if low < high or conditions.csi is not None:
            generators.fill(position, Tensor.uniform_)
        power, paths = db_to_linear(low + (high - low) * position), truth if isinstance(truth, Multipath) else None
        seeds, weights, error = _Seeds(conditions.seed, numbers, self.split), None, None
        if conditions.weights is not None:
            weights = conditions.weights.of(numbers, conditions.seed, self.split, Stream.TRAINING).to(power)
        estimate: Channel | None
        estimate = None if self.estimates is None else dense(self._take(self.estimates, numbers)).to(truth.dtype)
        if type(conditions.csi) is Noisy:  # its draws travel, and are added on the device
            error = (
                generators.fill(torch.empty(truth.shape, dtype=truth.dtype), Tensor.normal_),
                conditions.csi.error_db,
            )
        later: dict[str, Any] = {"_conditions": self._of_a_batch, "_numbers": rows}
        if conditions.digital_csi is not None or (conditions.csi is not None and error is None):
            now = replace(conditions, keep_paths=True, csi=conditions.csi if error is None else None)
            samples = Samples(channel=truth, power=power, conditions=now, paths=paths, seeds=lambda: seeds)
            samples = replace(samples, estimate=estimate).estimated(generators.each)
            estimate, later["_digital_estimate"] = samples.estimate, samples.digital_estimate
        if self.labels is not None:
            later |= {"_label": self.labels.of(rows).to(truth.dtype), "_beams": rows_of(self.labels.beams, rows)}
        batch = Batch(
            truth,
            estimate,
            power,
            paths,
            self._kind,
            error=error,
            pilot_seeds=seeds,
            weights=weights,
            fft_order=isinstance(channels, Held) and channels.source.in_fft_order,
            extras=rows_of(conditions.extras, rows),
        )
        return batch._with(**later, paths=paths if error is None and estimate is None else None)

    def _take(self, held: Held, numbers: list[int]) -> Channel:
        if self.copies:
            held.load(self.copies)
        taken = held.take(numbers)
        return taken.to("cpu", self.dtype or taken.dtype)


@dataclass(frozen=True)
class _Seeds(Sequence[int]):
    """The samples' pilot seeds, worked out only if a beamformer or an impairment asks for them."""

    seed: int
    numbers: Sequence[int]
    split: int

    @functools.cached_property
    def _values(self) -> tuple[int, ...]:
        return tuple(noise_seeds(self.seed, self.numbers, self.split, Stream.TRAINING))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._values == tuple(other)
