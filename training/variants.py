"""The variants of a study: every combination of a grid's values, with a name and a folder for each."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import yaml

from torchbf.io.names import folder_names

_OF_TRAINING = ("batch_size", "epoch_samples", "fresh", "num_workers")
_OF_SCORING = ("data.", "model.teacher", "model.baselines", "model.objective", "model.reference_effort")
_OF_THE_STUDY = ("seed_everything", "data.training_seed", "trainer.default_root_dir", "ckpt_path")

Grid = Mapping[Any, Sequence[Any]]


@dataclass(frozen=True)
class Variant:
    """One combination.

    Attributes:
        name: For tables and plots.
        panel: Names the values that change how a network is scored. Variants of one panel share their baselines.
        network: Names the values that change the network itself. Variants of one network share their untrained row.
        changes: The values by their keys.
        folder: Within the study's directory.
    """

    name: str
    panel: str
    network: str
    changes: dict[str, Any]
    folder: str


def variants_of(grid: Grid) -> list[Variant]:
    """In the order of nested loops, with the first key outermost."""
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map keys to lists of values, as in {{'model.loss': ['rate', 'mix']}}, got {grid!r}")
    axes = {(key,) if isinstance(key, str) else tuple(key): values for key, values in grid.items()}
    for keys, values in axes.items():
        check_free(keys)
        if not isinstance(values, list | tuple | range) or not values or len({*map(_word, values)}) < len(values):
            raise ValueError(f"the grid's {keys[0]} needs a list of one or more different values, got {values!r}")
    short = [keys[0].rpartition(".")[2] for keys in axes]
    titles = {keys: word if short.count(word) == 1 else keys[0] for keys, word in zip(axes, short, strict=True)}
    combinations = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    def named(combination: dict[tuple[str, ...], Any], chosen: Any) -> str:
        return ", ".join(
            f"{titles[keys]}={_word(value)}" for keys, value in combination.items() if any(map(chosen, keys))
        )

    names = [named(combination, bool) or "student" for combination in combinations]
    return [
        Variant(
            name,
            named(combination, _changes_scoring),
            named(combination, lambda key: key.startswith(("model.network", "model.initial_weights"))),
            {key: value for keys, value in combination.items() for key in keys},
            folder,
        )
        for name, combination, folder in zip(names, combinations, folder_names(names, plain=True), strict=True)
    ]


def check_free(keys: Any) -> None:
    """Refuse the keys that a study sets for each of its trainings."""
    if taken := [key for key in keys if key in _OF_THE_STUDY]:
        raise ValueError(f"a study sets {taken[0]} itself, from its seeds and its output")


def _changes_scoring(key: str) -> bool:
    return (key.startswith(_OF_SCORING) and key.removeprefix("data.") not in _OF_TRAINING) or "num_streams" in key


def _word(value: Any) -> str:
    if isinstance(value, Mapping) and value.keys() == {"class_path"}:
        value = value["class_path"]
    return value if isinstance(value, str) else as_option(value).replace('"', "")


def as_option(value: Any) -> str:
    """A value as the command line takes it."""
    try:
        return value if isinstance(value, str) else json.dumps(value, default=lambda number: number.item())
    except AttributeError:
        raise TypeError(
            f"a study's values are those of a config, and a class goes by its path; got {value!r}"
        ) from None


def parse_axis(text: str) -> tuple[tuple[str, ...], list[Any]]:
    """``KEY=A,B`` or ``KEY=[A,B]``. Keys that move together have commas between them."""
    keys, _, values = text.partition("=")
    try:
        parsed = yaml.safe_load(f"[{values}]")
    except yaml.YAMLError:
        parsed = []
    if not keys or not parsed:
        raise ValueError(f"--grid takes a key and its values, as in model.loss=rate,mix; got {text!r}")
    return tuple(keys.split(",")), parsed[0] if len(parsed) == 1 and isinstance(parsed[0], list) else parsed
