"""Training channels, from a model or a file."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader, DistributedSampler

from torchbf.channels import Channel, ChannelModel
from torchbf.channels.multipath import dense
from torchbf.checks import check_count, check_level
from torchbf.conversion import as_tensor
from torchbf.design import Design, DesignArrays
from torchbf.experiments.callables import build_condition
from torchbf.experiments.parsing import check_keys
from torchbf.impairments import Impairment
from torchbf.io.files import PathLike
from torchbf.io.folders import is_one_file
from torchbf.io.results import saved_channel_reading
from torchbf.io.text import printable
from torchbf.jobs.chunks import chunk_size
from torchbf.jobs.conditions import CALLED, Conditions
from torchbf.jobs.estimates import EstimateFile, open_estimates
from torchbf.jobs.extras import open_extras
from torchbf.jobs.held import Held
from torchbf.jobs.knowledge import check_source, with_error
from torchbf.jobs.labels import LabelFile, Labels
from torchbf.jobs.levels import report_levels
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.processes import check_accelerator
from torchbf.jobs.sources import ChannelFile, FileSource, ModelSource, Source
from torchbf.jobs.splits import HELD_OUT_SAMPLES, split_record, split_samples
from torchbf.jobs.tensor_source import TensorSource
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import MULTI_USER, SINGLE_USER
from torchbf.units import db_to_linear

from .batch import Batch
from .samples import NumberedSamples

_TRAIN, _VALIDATION, _TEST = range(3)
_INSPECTED_BYTES = 2**29

if TYPE_CHECKING:
    _Channels: TypeAlias = ChannelModel | Channel | np.ndarray
    _Estimates: TypeAlias = EstimateFile | Channel | np.ndarray
    _Labels: TypeAlias = LabelFile | PathLike | Design
else:  # what a config can give
    _Channels, _Estimates, _Labels = ChannelModel, EstimateFile, LabelFile | str


class ChannelData(LightningDataModule):
    """Seeded channels for training, validation and testing, which share no sample.

    Every sample has a number, from which its channel, SNR, estimates, pilot noise and impairments follow. Ranks and
    workers take different numbers, so their streams are distinct, and a resumed run sees what an unbroken one would.

    Args:
        model: Draw the channels from this model. A tensor or an array in its place is split as a file is.
        file: Or read them from this file, split at random. It is held in memory if it takes under a quarter of that.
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
        labels: One design for each stored channel, to learn from: a path, a ``LabelFile`` or a ``Design``. A file
            from ``solve --save-channels`` brings its own channels.
        extras: Side information by name, with a row for each sample: a tensor, an array or ``{path, variable}``.
            A module whose ``forward`` names one gets it as a keyword, and a loss finds all in ``batch.extras``.
        training_seed: Decides the training samples' order and draws instead of ``seed``, so that runs can differ
            in those and still share their held-out samples.
    """

    def __init__(
        self,
        model: _Channels | None = None,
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
        estimates: _Estimates | None = None,
        weights: list[float] | Literal["random"] | None = None,
        coherence_symbols: int | None = None,
        csi: str | Callable[..., Any] | None = None,
        digital_csi: str | Callable[..., Any] | None = None,
        impairments: list[str | Impairment | Callable[..., Any]] | str | None = None,
        labels: _Labels | None = None,
        extras: dict[str, Any] | None = None,
        training_seed: int | None = None,
    ) -> None:
        super().__init__()
        file, estimates = _as_record(ChannelFile, file, "file"), _as_record(EstimateFile, estimates, "estimates")
        labels = labels._design if isinstance(labels, DesignArrays) else labels
        if isinstance(labels, Tensor | np.ndarray):
            raise TypeError("labels must be a file or a Design, such as Design(analog_precoder, digital_precoder)")
        stored = labels if isinstance(labels, Design) else _as_record(LabelFile, labels, "labels")
        self.model, self.source = _open(model, file, stored)
        low, high = snr_db if isinstance(snr_db, Sequence) else (snr_db, snr_db)
        if check_level("snr_db", low) > check_level("snr_db", high):
            raise ValueError(f"snr_db must be a number or [low, high], got {snr_db}")
        self.snr_range, self.csi_error_db, self.fresh = (low, high), csi_error_db, fresh and self.source is None
        self.batch_size, self.seed = check_count("batch_size", batch_size), check_count("seed", seed, minimum=0)
        self.num_workers = check_count("num_workers", num_workers, minimum=0)
        self.pilot_snr_db, self._outline = pilot_snr_db, self.source or ModelSource(self.model, 1)
        kind, shape = self._outline.kind or MULTI_USER, self._outline.shape
        self.training_seed = seed if training_seed is None else check_count("training_seed", training_seed, minimum=0)
        self._labels = None if stored is None else _open_labels(stored, self.source, self.snr_range)
        priorities = None if weights is None else UserWeights.checked(weights, kind, shape)
        given = {"csi": csi, "digital_csi": digital_csi, "impairments": impairments}
        called = {name: build_condition(name, value, name)[0] for name, value in given.items()}
        self._conditions = Conditions(
            seed=seed,
            weights=priorities if self._labels is None else self._labels.weights_for(priorities),
            pilots=PilotSettings(pilot_snr_db, coherence_symbols),
            estimates=None if estimates is None else open_estimates(estimates, self.source),
            extras=open_extras(extras, self._outline),
            **called | {"csi": with_error(called["csi"], csi_error_db)},
        )
        self._given: dict[str, Any] = {"estimates": estimates, "extras": extras, "weights": weights}
        self._given |= {"pilot_snr_db": pilot_snr_db, "coherence_symbols": coherence_symbols}
        self._held = [None if source is None else Held(source) for source in (self.source, self._conditions.estimates)]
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
            first = dense(self.source.read(0, min(total, chunk_size(self.source, _INSPECTED_BYTES)))).cpu()
            print(printable(f"{self.source}\n{kind.describe(self.source.shape)}. In the first {len(first):,}:"))
            report_levels(kind.channel_gain(first).numpy(), [db_to_linear(low), db_to_linear(high)])
            for note in [] if self._labels is None else self._labels.notes:
                print(printable(f"Labels: {note}"))
            self.numbers = [*split_samples(total, held_out, seed).values()]

    def split_record(self) -> dict[str, Any] | None:
        """For a file, what lets a comparison find the held-out samples again."""
        return None if self.source is None else split_record(self.source, self.held_out_samples, self.seed)

    def _for_comparison(self) -> tuple[Any, dict[str, Any]]:
        """The channels and the settings with which ``compare`` scores on samples that were not trained on."""
        conditions, source = self._conditions, self.source
        settings = {name: getattr(conditions, name) or None for name in CALLED} | self._given | {"seed": self.seed}
        if source is None:
            return self.model, settings
        split = {"part": "test", "seed": self.seed, "held_out_samples": self.held_out_samples}
        return source.file if isinstance(source, FileSource) else source.read(0, source.shape[0]), settings | {
            "split": split
        }

    def _digests(self) -> dict[str, str | None]:
        """For a checkpoint. ``csi_error_db`` is among a run's plain settings, and is left out."""
        digests, record = self._conditions.digests(), self.split_record()
        conditions = {name: text for name, text in digests.items() if name != "csi" or self.csi_error_db is None}
        found = {
            "conditions": repr(conditions) if conditions else None,
            "labels": getattr(self._labels, "digest", None),
        }
        return found | ({} if record is None else {"channels": record["digest"]})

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
        (channels, estimates), is_training = self._held, sampler.split == _TRAIN
        processes = (self.num_workers + 1) * (1 if trainer is None else trainer.num_devices)
        samples = NumberedSamples(
            channels=channels or self.model,
            estimates=estimates,
            labels=self._labels,
            conditions=replace(self._conditions, seed=self.training_seed if is_training else self.seed),
            snr_range=self.snr_range,
            split=sampler.split,
            dtype=dtype,
            copies=is_training * processes * (1 if estimates is None else 2),
        )
        return DataLoader(
            samples,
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


def _open(model: Any, file: ChannelFile | None, labels: LabelFile | Design | None) -> tuple[Any, Source | None]:
    """The channel model, or else the stored channels. Those in a file from ``solve`` need no layout."""
    if file is None and isinstance(model, ChannelFile | str | os.PathLike):
        model, file = None, _as_record(ChannelFile, model, "file")
    if model is None and file is None and isinstance(labels, LabelFile):
        if saved_channel_reading(labels.path) is None:
            raise ValueError(f"{labels.path} holds no channels; give their file too, or solve with --save-channels")
        file = ChannelFile(labels.path)
    if (model is None) == (file is None):
        raise ValueError("data needs either a model or a file, and not both")
    if file is None:
        return (None, TensorSource(as_tensor(model))) if isinstance(model, Channel | np.ndarray) else (model, None)
    if file.layout is None and file.variable in (None, "channel") and is_one_file(file.path):
        saved = saved_channel_reading(file.paths[0]) or {}
        file = replace(file, **{name: value for name, value in saved.items() if value})
    return None, FileSource(file)


def _open_labels(labels: LabelFile | Design, source: Source | None, snr_range: tuple[float, float]) -> Labels:
    if source is None:
        raise ValueError(
            "labels belong to stored channels, and a model draws others; leave out the model, and solve with "
            "--save-channels"
        )
    if snr_range[0] < snr_range[1]:
        raise ValueError(f"labels hold at one SNR, and snr_db is the range {[*snr_range]}; give theirs")
    return Labels(labels, source, snr_range[0])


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
        super().__init__(self.numbers, size, rank, shuffle=split == _TRAIN, seed=data.training_seed, drop_last=True)  # type: ignore[arg-type]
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
