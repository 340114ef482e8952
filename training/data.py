"""Training channels, from a model or a file."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchbf.channels import Channel, ChannelModel, Multipath
from torchbf.checks import check_count, check_level
from torchbf.experiments.parsing import check_keys
from torchbf.io.text import printable
from torchbf.jobs.chunks import chunk_size
from torchbf.jobs.estimates import EstimateFile, open_estimates
from torchbf.jobs.levels import report_levels
from torchbf.jobs.pilots import PilotSettings, noise_seeds
from torchbf.jobs.processes import check_accelerator
from torchbf.jobs.sources import ChannelFile, FileSource, ModelSource, seeded_generator
from torchbf.jobs.splits import HELD_OUT_SAMPLES, split_record, split_samples
from torchbf.jobs.streams import Stream
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import MULTI_USER, SINGLE_USER
from torchbf.units import db_to_linear

from .batch import Batch

_TRAIN, _VALIDATION, _TEST = range(3)
_INSPECTED_BYTES = 2**29


class ChannelData(LightningDataModule):
    """Seeded channels for training, validation and testing, which share no sample.

    Every sample has a number, from which its channel, SNR, estimation error and pilot noise follow. Ranks and workers
    take different numbers, so their streams are distinct, and a resumed run sees what an unbroken one would.

    Args:
        model: Draw the channels from this model.
        file: Or read them from this file, split at random.
        snr_db: Power over noise; with two values, drawn uniformly between them.
        csi_error_db: The error of the estimate, relative to the channel; None is perfect knowledge.
        batch_size: For each process.
        epoch_samples: Training samples in an epoch, for a model.
        fresh: Draw new samples in every epoch. False repeats them, which a label cache needs.
        held_out_samples: Validation samples, and as many test samples. A file gives at most a tenth to each.
        num_workers: DataLoader processes. They stay alive from one epoch to the next.
        seed: Decides all draws and the split.
        pilot_snr_db: Pilot power over noise, for pilot-limited beamformers; None is each sample's own SNR.
        estimates: Where the estimates of the file's channels are, instead of ``csi_error_db``.
        weights: The users' priorities in the sum rate. "random" draws them for each sample, uniformly among all
            whose mean is 1. None is all equal.
        coherence_symbols: The symbols for which a channel holds. A pilot-limited beamformer's rate loses the share
            that its pilots take. None is endless.
    """

    def __init__(
        self,
        model: ChannelModel | None = None,
        file: ChannelFile | None = None,
        snr_db: float | tuple[float, float] = 0.0,
        csi_error_db: float | None = None,
        batch_size: int = 32,
        epoch_samples: int = 1600,
        fresh: bool = True,
        held_out_samples: int = HELD_OUT_SAMPLES,
        num_workers: int = 0,
        seed: int = 0,
        pilot_snr_db: float | None = None,
        estimates: EstimateFile | None = None,
        weights: list[float] | Literal["random"] | None = None,
        coherence_symbols: int | None = None,
    ) -> None:
        super().__init__()
        file, estimates = _as_record(ChannelFile, file, "file"), _as_record(EstimateFile, estimates, "estimates")
        if (model is None) == (file is None):
            raise ValueError("data needs either a model or a file, and not both")
        low, high = snr_db if isinstance(snr_db, Sequence) else (snr_db, snr_db)
        if csi_error_db is not None:
            check_level("csi_error_db", csi_error_db)
        if check_level("snr_db", low) > check_level("snr_db", high):
            raise ValueError(f"snr_db must be a number or [low, high], got {snr_db}")
        self.model, self.source = model, None if file is None else FileSource(file)
        self.snr_range, self.csi_error_db, self.fresh = (low, high), csi_error_db, fresh and file is None
        self.batch_size, self.seed = check_count("batch_size", batch_size), check_count("seed", seed, minimum=0)
        self.num_workers = check_count("num_workers", num_workers, minimum=0)
        self.pilot_snr_db, self.pilots = pilot_snr_db, PilotSettings(pilot_snr_db, coherence_symbols)
        self.estimates = None if estimates is None else open_estimates(estimates, self.source, csi_error_db)
        self.held_out_samples = held_out = check_count("held_out_samples", held_out_samples)
        self.numbers: list[Sequence[int]] = [range(check_count("epoch_samples", epoch_samples)), *[range(held_out)] * 2]
        if self.source is not None:
            total = self.source.shape[0]
            if total < 3:
                raise ValueError(f"{self.source} has {total} samples, too few for training, validation and testing")
            kind = self.source.kind or SINGLE_USER
            first = self.source.read(0, min(total, chunk_size(self.source, _INSPECTED_BYTES)))
            print(printable(f"{self.source}\n{kind.describe(self.source.shape)}. In the first {len(first):,}:"))
            report_levels(kind.channel_gain(first).numpy(), [db_to_linear(low), db_to_linear(high)])
            self.numbers = [*split_samples(total, held_out, seed).values()]
        self.weights = None
        if weights is not None:
            source = self.source or ModelSource(model, 1)  # type: ignore[arg-type]
            self.weights = UserWeights.checked(weights, source.kind or MULTI_USER, source.shape)

    def split_record(self) -> dict[str, Any] | None:
        """For a file, what lets a comparison find the held-out samples again."""
        return None if self.source is None else split_record(self.source, self.held_out_samples, self.seed)

    def setup(self, stage: str) -> None:
        """Refuse a device or a precision that cannot hold the channels."""
        if self.trainer is not None:
            check_accelerator(self.trainer.strategy.root_device.type)
            if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
                raise ValueError(
                    f"precision {precision} cannot train on channels, as torch has no complex matrix products in 16 "
                    f"bits; use {precision.replace('true', 'mixed')}"
                )
            # The module's own setup runs its network on a sample, before Lightning would have converted the weights.
            self.trainer.precision_plugin.convert_module(self.trainer.lightning_module)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        rank, size = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        if len(self.numbers[_TRAIN]) < size:
            raise ValueError(f"{len(self.numbers[_TRAIN])} training samples are too few for {size} processes")
        sampler = _Batches(self, _TRAIN, rank, size)
        # After a resume, workers start on their first batches before Lightning announces the epoch.
        progress: Any = None if trainer is None else trainer.fit_loop.epoch_progress.current
        sampler.set_epoch(0 if progress is None else progress.processed)
        return self._loader(sampler)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_Batches(self, _VALIDATION))

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_Batches(self, _TEST))

    def examples(self, count: int) -> Batch:
        """The first validation samples, as one batch."""
        return self.val_dataloader().dataset[list(self.numbers[_VALIDATION][:count])]

    def _loader(self, sampler: _Batches) -> DataLoader[Batch]:
        trainer = self.trainer
        dtype = torch.complex128 if trainer is not None and trainer.precision == "64-true" else None
        draws = (self.snr_range, self.csi_error_db, (self.seed, sampler.split), dtype, self.pilots)
        return DataLoader(
            _Samples(self.model, self.source, *draws, self.estimates, self.weights),
            batch_size=None,
            sampler=sampler,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )


def _as_record(kind: Any, value: Any, name: str) -> Any:
    """Where a file is, also given as in a config: by its keys, or by its path alone."""
    if value is None or isinstance(value, kind):
        return value
    keys = value if isinstance(value, Mapping) else {"path": value}
    check_keys(keys, [field.name for field in dataclasses.fields(kind)], name)
    return kind(**keys)


class _Batches(DistributedSampler[Any]):
    """The sample numbers of one rank's batches. As a DistributedSampler, Lightning leaves it in place."""

    def __init__(self, data: ChannelData, split: int, rank: int = 0, size: int = 1) -> None:
        self.numbers, self.split, self.batch_size, self.fresh = data.numbers[split], split, data.batch_size, data.fresh
        super().__init__(self.numbers, size, rank, shuffle=split == _TRAIN, seed=data.seed, drop_last=True)  # type: ignore[arg-type]
        # Batch normalisation cannot train on one sample, so a last one that is alone joins the batch before it.
        layers = [] if data.trainer is None or split != _TRAIN else data.trainer.lightning_module.modules()
        alone = self.num_samples > 1 and self.num_samples % self.batch_size == 1
        self.joined = alone and any(isinstance(layer, _BatchNorm) for layer in layers)

    def __len__(self) -> int:
        return math.ceil(self.num_samples / self.batch_size) - self.joined

    def __iter__(self) -> Iterator[list[int]]:
        offset = self.epoch * len(self.numbers) if self.fresh and self.split == _TRAIN else 0
        mine = [self.numbers[position] + offset for position in super().__iter__()]
        for start, stop in itertools.pairwise([*range(0, len(self) * self.batch_size, self.batch_size), len(mine)]):
            yield mine[start:stop]


@dataclass
class _Samples(Dataset[Batch]):
    """Batches by their samples' numbers. Without a ``dtype``, a file keeps its own and a model has complex64."""

    model: ChannelModel | None
    source: FileSource | None
    snr_range: tuple[float, float]
    csi_error_db: float | None
    keys: tuple[int, int]
    dtype: torch.dtype | None
    pilots: PilotSettings
    estimates: FileSource | None
    weights: UserWeights | None

    def __getitem__(self, numbers: list[int]) -> Batch:
        generators = [seeded_generator(*self.keys, number, Stream.TRAINING) for number in numbers]
        truth: Channel
        if self.source is not None:
            truth = self._read(self.source, numbers)
            kind = None if self.source.kind is None else self.source.kind.name
        else:
            assert self.model is not None
            dtype, kind = self.dtype or torch.complex64, self.model.link_kind
            truth = Multipath.cat([self.model.sample_paths(1, generator, dtype=dtype) for generator in generators])
        low, high = self.snr_range
        position = torch.stack([torch.rand((), dtype=torch.float32, generator=generator) for generator in generators])
        power = db_to_linear(low + (high - low) * position)
        seeds = tuple(noise_seeds(self.keys[0], numbers, self.keys[1], Stream.TRAINING))
        weights = None if self.weights is None else self.weights.of(numbers, *self.keys, Stream.TRAINING).to(power)
        more: dict[str, Any] = {"pilot_seeds": seeds, "pilot_snr_db": self.pilots.snr_db, "weights": weights}
        fft_order = self.source is not None and self.source.in_fft_order
        more |= {"coherence_symbols": self.pilots.coherence_symbols, "fft_order": fft_order}
        if self.csi_error_db is None:
            estimate = None if self.estimates is None else self._read(self.estimates, numbers)
            return Batch(truth, estimate, power, truth if isinstance(truth, Multipath) else None, kind, **more)
        # Drawn here, the errors are the same on every device.
        draws = [torch.randn(truth.shape[1:], dtype=truth.dtype, generator=generator) for generator in generators]
        return Batch(truth, None, power, None, kind, error=(torch.stack(draws), self.csi_error_db), **more)

    def _read(self, source: FileSource, numbers: list[int]) -> Tensor:
        return torch.cat([source.read(number, number + 1) for number in numbers]).to(dtype=self.dtype)
