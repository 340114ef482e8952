"""The parts into which training splits a file, so that a model is not scored on samples that it has seen."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import dense
from torchbf.checks import check_count
from torchbf.jobs.sources import FileSource, ModelSource, Source
from torchbf.networks.recipes import tensor_digest, training_splits
from torchbf.tensors import seeded_generator

HELD_OUT_SAMPLES = 128
"""Training's default number of validation samples, and of test samples."""

_SPLIT = 3  # keeps this stream of random numbers apart from training's others
_DIGESTED_SAMPLES = 8


@dataclass(frozen=True)
class Split:
    """One part of a file, as training splits it.

    Args:
        part: Which samples to take.
        seed: Training's ``data.seed``; None is what the models were trained with.
        held_out_samples: Training's ``data.held_out_samples``, likewise.
    """

    part: Literal["train", "validation", "test"] = "test"
    seed: int | None = None
    held_out_samples: int | None = None


def split_samples(total: int, held_out_samples: int, seed: int) -> dict[str, list[int]]:
    """The sample numbers of "train", "validation" and "test". The last two get at most a tenth each."""
    if total < 3:
        raise ValueError(f"{total} samples are too few for training, validation and testing")
    count = min(check_count("held_out_samples", held_out_samples), max(1, total // 10))
    order = torch.randperm(total, generator=seeded_generator(check_count("seed", seed, minimum=0), _SPLIT)).tolist()
    return {"train": order[2 * count :], "validation": order[:count], "test": order[count : 2 * count]}


def split_record(source: Source, held_out_samples: int, seed: int) -> dict[str, Any]:
    """What a trained network keeps, as plain values, to know its data and its split again."""
    return {**_marks(source), "held_out_samples": held_out_samples, "seed": seed}


def _marks(source: Source) -> dict[str, Any]:
    """A digest of some samples, which survives a copy in another format, and the file's name and size."""
    total = source.shape[0]
    numbers = sorted({total * step // _DIGESTED_SAMPLES for step in range(_DIGESTED_SAMPLES)})
    samples = [dense(source.read(number, number + 1)).to(torch.complex64) for number in numbers]
    paths = [Path(name) for name in source.reader.files] if isinstance(source, FileSource) else []
    named = [paths[0].name, sum(path.stat().st_size for path in paths)] if paths else None
    return {"digest": f"{total}-{tensor_digest(*samples)}", "file": named}


class Selection(Source):
    """Some samples of a source, numbered anew."""

    def __init__(self, source: Source, numbers: Sequence[int], part: str) -> None:
        self.source, self.numbers, self.part = source, numbers, part
        self.shape = (len(numbers), *source.shape[1:])
        self.dtype, self.kind, self.in_fft_order = source.dtype, source.kind, source.in_fft_order

    def __str__(self) -> str:
        return f"{self.source}, its {len(self.numbers):,} {self.part} samples"

    @property
    def indices(self) -> Tensor:
        places, numbers = self.source.indices, torch.tensor(self.numbers)
        return numbers if places is None else places[numbers]

    def read(self, start: int, stop: int) -> Tensor:
        return dense(self.source.take(self.numbers[start:stop]))

    def identity(self) -> dict[str, Any]:
        """The source's identity, and which of its samples are taken."""
        return {**self.source.identity(), "split": tensor_digest(torch.tensor(self.numbers))}


def held_out(source: Source, split: Split | None, models: Mapping[str, nn.Module], remedy: str) -> Source:
    """The part of a source that ``split`` asks for. Warns about each model that was trained on any of the result.

    Args:
        source: All the channels.
        split: None takes them all.
        models: The beamformers that will be scored, by name.
        remedy: How the user asks for the test samples, such as "split: test".
    """
    if isinstance(source, ModelSource):
        if split is not None:
            raise ValueError(f"{remedy} is for a file; a channel model's draws are never those of training")
        return source
    records = [(name, record) for name, model in models.items() for record in training_splits(model)]
    marks = _marks(source) if records else {}
    same = [(name, record) for name, record in records if record["digest"] == marks["digest"]]
    for name, record in records:
        if record["digest"] != marks["digest"] and marks["file"] and record["file"] == marks["file"]:
            warnings.warn(
                f"{name} was trained on {marks['file'][0]}, read in another way, so it may have seen these channels; "
                f"read the file as in training, and give {remedy}",
                stacklevel=1,
            )
    total = source.shape[0]
    numbers = range(total) if split is None else _numbers(total, split, [record for _, record in same])
    for name, record in same:
        trained = split_samples(total, record["held_out_samples"], record["seed"])["train"]
        if (seen := len({*trained} & {*numbers})) and (split is None or split.part != "train"):
            warnings.warn(
                f"{name} was trained on {seen:,} of these {len(numbers):,} channels, which overstates its rate; "
                f"{remedy} takes only those that training held out",
                stacklevel=1,
            )
    return source if split is None else Selection(source, numbers, split.part)


def _numbers(total: int, split: Split, records: Sequence[Mapping[str, Any]]) -> list[int]:
    """The samples that are in the wanted part for every model."""
    if not records and split.seed is None:
        warnings.warn(
            "no model records that it was trained on these channels, so they are split as training does by default, "
            f"with seed 0 and held_out_samples {split.held_out_samples or HELD_OUT_SAMPLES}",
            stacklevel=1,
        )
    first, *others = (
        split_samples(
            total,
            record["held_out_samples"] if split.held_out_samples is None else split.held_out_samples,
            record["seed"] if split.seed is None else split.seed,
        )[split.part]
        for record in records or [{"held_out_samples": HELD_OUT_SAMPLES, "seed": 0}]
    )
    common = {*first}.intersection(*others)
    if not common:
        raise ValueError(
            f"the models share no {split.part} sample; train them with the same data.seed and data.held_out_samples"
        )
    return [number for number in first if number in common]
