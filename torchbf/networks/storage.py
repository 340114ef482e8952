"""Saved models, and the shipped ones. Loading needs no Lightning and runs no pickled code."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchbf.checks import check_choice
from torchbf.io.files import FileFormatError, PathLike, atomic_path, check_version
from torchbf.io.formats import load_tensors
from torchbf.networks.recipes import describe, rebuild

FORMAT_VERSION = 1
PRETRAINED = ("unfolded-full", "unfolded-partial", "graph-full", "unfolded-multi-user")


def model_record(model: nn.Module) -> dict[str, Any]:
    """What a model file, or a training checkpoint, holds under the key "torchbf"."""
    record: dict[str, Any] = {"format_version": FORMAT_VERSION, "state_dict": dict(model.state_dict())}
    try:
        record["recipe"] = describe(model)
    except TypeError as error:
        record["no_recipe"] = str(error)
    return record


def save_model(path: PathLike, model: nn.Module) -> None:
    """Write a model's weights and constructor arguments atomically."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save({"torchbf": model_record(model)}, file)


def load_model(path: PathLike, into: nn.Module | None = None) -> nn.Module:
    """The network of a training checkpoint or of :func:`save_model`, on the CPU and in evaluation mode.

    Args:
        path: The file, which is opened with ``weights_only=True``.
        into: A module to load the weights into, where the file cannot say how to build one.
    """
    contents = load_tensors(path)
    record = contents.get("torchbf") if isinstance(contents, dict) else None
    if not isinstance(record, dict) or "state_dict" not in record:
        raise FileFormatError(f"{path} is not a torchbf model or training checkpoint")
    check_version(path, record.get("format_version"), FORMAT_VERSION)
    if into is None and "recipe" not in record:
        raise FileFormatError(f"{path} cannot rebuild its model ({record.get('no_recipe')}); pass one as into=")
    try:
        # Building draws initial weights, which must not disturb the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            model = rebuild(record["recipe"]) if into is None else into
        model.load_state_dict(record["state_dict"])
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileFormatError(f"{path}: {' '.join(str(error).split())}") from error
    return model.eval()


def pretrained(name: str) -> nn.Module:
    """A shipped network: "unfolded-full", "unfolded-partial", "graph-full" or "unfolded-multi-user"."""
    return load_model(Path(__file__).with_name("weights") / f"{check_choice('name', name, PRETRAINED)}.pt")


def open_model(name_or_path: str) -> nn.Module:
    """:func:`pretrained` for one of its names, and otherwise :func:`load_model`."""
    if name_or_path in PRETRAINED:
        return pretrained(name_or_path)
    if not Path(name_or_path).exists():
        raise FileNotFoundError(f"model {name_or_path!r} is neither a file nor one of {', '.join(PRETRAINED)}")
    return load_model(name_or_path)
