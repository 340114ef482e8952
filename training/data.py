"""Training channels, from a model or a file."""

from __future__ import annotations

import dataclasses
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchbf.channels import Channel, ChannelModel, Multipath
from torchbf.channels.multipath import dense
from torchbf.checks import check_count, check_level
from torchbf.csi import Noisy
from torchbf.experiments.parsing import check_keys
from torchbf.impairments import Impairment
from torchbf.io.text import printable
from torchbf.jobs.chunks import chunk_size
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.estimates import EstimateFile, open_estimates
from torchbf.jobs.knowledge import check_source, with_error
from torchbf.jobs.levels import report_levels
from torchbf.jobs.pilots import PilotSettings, noise_seeds
from torchbf.jobs.processes import check_accelerator
from torchbf.jobs.samples import Samples
from torchbf.jobs.sources import ChannelFile, FileSource, ModelSource, Source
from torchbf.jobs.splits import HELD_OUT_SAMPLES, split_record, split_samples
from torchbf.jobs.streams import Stream
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import MULTI_USER, SINGLE_USER
from torchbf.tensors import seeded_generator
from torchbf.units import db_to_linear

from .batch import Batch

_TRAIN, _VALIDATION, _TEST = range(3)
_INSPECTED_BYTES = 2**29


class ChannelData(LightningDataModule):
    """Seeded channels for training, validation and testing, which share no sample.

    Every sample has a number, from which its channel, SNR, estimates, pilot noise and impairments follow. Ranks and
    workers take different numbers, so their streams are distinct, and a resumed run sees what an unbroken one would.

    Args:
        model: Draw the channels from this model.
        file: Or read them from this file, split at random.
        snr_db: Power over noise; with two values, drawn uniformly between them.
        csi_error_db: The error of the estimate, relative to the channel; it is short for ``csi=Noisy(x)``.
        batch_size: For each process.
        epoch_samples: Training samples in an epoch, for a model.
        fresh: Draw new samples in every epoch. False repeats them, which a label cache needs.
        held_out_samples: Validation samples, and as many test samples. A file gives at most a tenth to each.
        num_workers: DataLoader processes. They stay alive from one epoch to the next.
        seed: Decides all draws and the split.
        pilot_snr_db: Pilot power over noise, for pilot-limited beamformers; None is each sample's own SNR.
        estimates: The stored estimates of the file's channels, instead of ``csi``: where they are, or a tensor.
        weights: The users' priorities in the sum rate. "random" draws them for each sample, uniformly among all
            whose mean is 1. None is all equal.
        coherence_symbols: The symbols for which a channel holds. A pilot-limited beamformer's rate loses the share
            that its pilots take. None is endless.
        csi: Makes the channel that the beamformers design on; see ``torchbf.csi``. None is perfect knowledge.
        digital_csi: Has their digital stages made again, from what it shows of the channel behind the analog ones.
        impairments: They act when a design is rated, and gradients pass through them; see ``torchbf.impairments``.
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
        csi: Callable[..., Any] | str | None = None,
        digital_csi: Callable[..., Any] | str | None = None,
        impairments: list[Impairment | Callable[..., Any] | str] | str | None = None,
    ) -> None:
        super().__init__()
        file, estimates = _as_record(ChannelFile, file, "file"), _as_record(EstimateFile, estimates, "estimates")
        if (model is None) == (file is None):
            raise ValueError("data needs either a model or a file, and not both")
        low, high = snr_db if isinstance(snr_db, Sequence) else (snr_db, snr_db)
        if check_level("snr_db", low) > check_level("snr_db", high):
            raise ValueError(f"snr_db must be a number or [low, high], got {snr_db}")
        self.model, self.source = model, None if file is None else FileSource(file)
        self.snr_range, self.csi_error_db, self.fresh = (low, high), csi_error_db, fresh and file is None
        self.batch_size, self.seed = check_count("batch_size", batch_size), check_count("seed", seed, minimum=0)
        self.num_workers = check_count("num_workers", num_workers, minimum=0)
        self.pilot_snr_db, self._outline = pilot_snr_db, self.source or ModelSource(model, 1)  # type: ignore[arg-type]
        kind, shape = self._outline.kind or MULTI_USER, self._outline.shape
        self._conditions = Conditions(
            seed=seed,
            weights=None if weights is None else UserWeights.checked(weights, kind, shape),
            pilots=PilotSettings(pilot_snr_db, coherence_symbols),
            csi=with_error(csi, csi_error_db),
            estimates=None if estimates is None else open_estimates(estimates, self.source),
            digital_csi=digital_csi,  # type: ignore[arg-type]
            impairments=impairments,  # type: ignore[arg-type]
        )
        check_source(self._conditions.csi, self._conditions.digital_csi, self._outline)
        if self.num_workers:
            _check_sendable(self._conditions)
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

    def split_record(self) -> dict[str, Any] | None:
        """For a file, what lets a comparison find the held-out samples again."""
        return None if self.source is None else split_record(self.source, self.held_out_samples, self.seed)

    def _digests(self) -> dict[str, str]:
        """For a checkpoint. ``csi_error_db`` is among a run's plain settings, and is left out."""
        return {
            name: text
            for name, text in self._conditions.digests().items()
            if name != "csi" or self.csi_error_db is None
        }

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
        return DataLoader(
            _Samples(self.model, self.source, self._conditions, self.snr_range, sampler.split, dtype),
            batch_size=None,
            sampler=sampler,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )


def _as_record(kind: Any, value: Any, name: str) -> Any:
    """Where a file is, also given as in a config: by its keys, or by its path alone."""
    if value is None or isinstance(value, kind) or (kind is EstimateFile and isinstance(value, Channel | np.ndarray)):
        return value
    keys = value if isinstance(value, Mapping) else {"path": value}
    check_keys(keys, [field.name for field in dataclasses.fields(kind)], name)
    return kind(**keys)


def _check_sendable(conditions: Conditions) -> None:
    """A worker sends these along with each batch."""
    for name in ("digital_csi", "impairments"):
        try:
            pickle.dumps(getattr(conditions, name))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"{name} cannot be sent from a worker process ({error}); define it at the top level of a file, "
                "or set num_workers=0"
            ) from None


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
    conditions: Conditions
    snr_range: tuple[float, float]
    split: int
    dtype: torch.dtype | None

    def __getitem__(self, numbers: list[int]) -> Batch:
        conditions, seed = self.conditions, self.conditions.seed
        generators = [seeded_generator(seed, self.split, number, Stream.TRAINING) for number in numbers]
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
        power, paths = db_to_linear(low + (high - low) * position), truth if isinstance(truth, Multipath) else None
        seeds = tuple(noise_seeds(seed, numbers, self.split, Stream.TRAINING))
        weights, error = None, None
        if conditions.weights is not None:
            weights = conditions.weights.of(numbers, seed, self.split, Stream.TRAINING).to(power)
        estimate = None if conditions.estimates is None else self._read(conditions.estimates, numbers)
        if type(conditions.csi) is Noisy:  # its draws travel, and are added on the device
            draws = [torch.randn(truth.shape[1:], dtype=truth.dtype, generator=generator) for generator in generators]
            error, conditions = (torch.stack(draws), conditions.csi.error_db), replace(conditions, csi=None)
        samples = Samples(
            channel=truth,
            power=power,
            conditions=replace(conditions, keep_paths=True),
            paths=paths,
            estimate=estimate,
            seeds=lambda: seeds,
        ).estimated(generators)
        batch = Batch(
            truth,
            samples.estimate,
            power,
            paths if error is None and samples.estimate is None else None,
            kind,
            error=error,
            pilot_seeds=seeds,
            weights=weights,
            fft_order=self.source is not None and self.source.in_fft_order,
        )
        rest = replace(conditions, csi=None, estimates=None)
        return batch._with(_conditions=rest, _digital_estimate=samples.digital_estimate)

    def _read(self, source: Source, numbers: list[int]) -> Tensor:
        return torch.cat([dense(source.read(number, number + 1)) for number in numbers]).to("cpu", self.dtype)
