"""Training channels, from a model or a file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchbf.channels import Channel, ChannelModel, Multipath, noisy_estimate
from torchbf.checks import check_count, check_level
from torchbf.jobs.chunks import chunk_size
from torchbf.jobs.levels import report_levels
from torchbf.jobs.sources import ChannelFile, FileSource, seeded_generator
from torchbf.kinds import SINGLE_USER
from torchbf.units import db_to_linear

_TRAIN, _VALIDATION, _TEST, _SPLIT, _TRAINING_DRAW = range(5)
_INSPECTED_BYTES = 2**29


class Batch(NamedTuple):
    """What a step works on. Noise is 1.

    Attributes:
        channel: The truth that a design is scored on, ``(batch, subcarriers, rx, tx)``.
        estimate: What it is designed on: the same tensor with perfect knowledge.
        power: ``(batch,)``.
        paths: The channel as its paths, if it comes from a model and is known perfectly.
        kind: The name of the kind of link, where the data knows it.
    """

    channel: Tensor
    estimate: Tensor
    power: Tensor
    paths: Multipath | None = None
    kind: str | None = None

    def known_to(self, beamformer: nn.Module) -> Channel:
        """What a beamformer designs on: the estimate, or the paths if it needs them."""
        if not getattr(beamformer, "needs_paths", False):
            return self.estimate
        if self.paths is None:
            raise ValueError(f"{type(beamformer).__name__} needs paths: data must be a model, without csi_error_db")
        return self.paths


class ChannelData(LightningDataModule):
    """Seeded channels for training, validation and testing, which share no sample.

    Every sample has a number, from which its channel, SNR and estimation error follow. Ranks and workers take
    different numbers, so their streams are distinct, and a resumed run sees what an unbroken one would.

    Args:
        model: Draw the channels from this model.
        file: Or read them from this file, split at random.
        snr_db: Power over noise; with two values, drawn uniformly between them.
        csi_error_db: The error of the estimate, relative to the channel; None is perfect knowledge.
        batch_size: For each process.
        epoch_samples: Training samples in an epoch, for a model.
        fresh: Draw new samples in every epoch. False repeats them, which a label cache needs.
        held_out_samples: Validation samples, and as many test samples. A file gives at most a tenth to each.
        num_workers: DataLoader processes.
        seed: Decides all draws and the split.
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
        held_out_samples: int = 128,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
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
        held_out = check_count("held_out_samples", held_out_samples)
        self.numbers: list[Sequence[int]] = [range(check_count("epoch_samples", epoch_samples)), *[range(held_out)] * 2]
        if self.source is not None:
            total = self.source.shape[0]
            if total < 3:
                raise ValueError(f"{self.source} has {total} samples, too few for training, validation and testing")
            kind = self.source.kind or SINGLE_USER
            first = self.source.read(0, min(total, chunk_size(self.source, _INSPECTED_BYTES)))
            print(f"{self.source}\n{kind.describe(self.source.shape)}. In the first {len(first):,}:")
            report_levels(kind.channel_gain(first).numpy(), [db_to_linear(low), db_to_linear(high)])
            held_out = min(held_out, max(1, total // 10))
            order = torch.randperm(total, generator=seeded_generator(seed, _SPLIT)).tolist()
            self.numbers = [order[2 * held_out :], order[:held_out], order[held_out : 2 * held_out]]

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
        samples = _Samples(self.model, self.source, self.snr_range, self.csi_error_db, (self.seed, sampler.split))
        return DataLoader(samples, batch_size=None, sampler=sampler, num_workers=self.num_workers)


class _Batches(DistributedSampler[Any]):
    """The sample numbers of one rank's batches. As a DistributedSampler, Lightning leaves it in place."""

    def __init__(self, data: ChannelData, split: int, rank: int = 0, size: int = 1) -> None:
        self.numbers, self.split, self.batch_size, self.fresh = data.numbers[split], split, data.batch_size, data.fresh
        super().__init__(self.numbers, size, rank, shuffle=split == _TRAIN, seed=data.seed, drop_last=True)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return math.ceil(self.num_samples / self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        offset = self.epoch * len(self.numbers) if self.fresh and self.split == _TRAIN else 0
        mine = [self.numbers[position] + offset for position in super().__iter__()]
        for start in range(0, len(mine), self.batch_size):
            yield mine[start : start + self.batch_size]


class _Samples(Dataset[Batch]):
    def __init__(
        self,
        model: ChannelModel | None,
        source: FileSource | None,
        snr_range: tuple[float, float],
        csi_error_db: float | None,
        keys: tuple[int, int],
    ) -> None:
        self.model, self.source, self.snr_range, self.csi_error_db, self.keys = (
            model,
            source,
            snr_range,
            csi_error_db,
            keys,
        )

    def __getitem__(self, numbers: list[int]) -> Batch:
        # The tag keeps these draws apart from those of `solve` and `compare` at the same seed.
        generators = [seeded_generator(*self.keys, number, _TRAINING_DRAW) for number in numbers]
        paths = None
        if self.source is not None:
            channel = torch.cat([self.source.read(number, number + 1) for number in numbers])
            kind = None if self.source.kind is None else self.source.kind.name
        else:
            assert self.model is not None
            paths = Multipath.cat([self.model.sample_paths(1, generator) for generator in generators])
            channel, kind = paths.dense(), self.model.link_kind
        low, high = self.snr_range
        position = torch.stack([torch.rand((), generator=generator) for generator in generators])
        estimate = channel
        if self.csi_error_db is not None:
            pairs = zip(channel, generators, strict=True)
            estimate = torch.stack(
                [noisy_estimate(sample, self.csi_error_db, generator) for sample, generator in pairs]
            )
        power = db_to_linear(low + (high - low) * position)
        return Batch(channel, estimate, power, paths if estimate is channel else None, kind)
