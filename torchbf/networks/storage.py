"""Saved models, and the shipped ones. Loading needs no Lightning and runs no pickled code."""

from __future__ import annotations

import contextlib
import functools
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchbf.checks import check_choice
from torchbf.io.files import FileFormatError, PathLike, check_version
from torchbf.io.formats import load_tensors, save_tensors
from torchbf.networks.mdgnn import MDGNN
from torchbf.networks.outlines import outline, restore, same_outline
from torchbf.networks.recipes import add_training_split, describe, rebuild, states_its_arguments, training_splits
from torchbf.pilots.estimators import FittedEstimator

FORMAT_VERSION = 1
_WEIGHTS = Path(__file__).with_name("weights")
PRETRAINED = (
    "unfolded-full",
    "unfolded-partial",
    "graph-full",
    "unfolded-multi-user",
    "unfolded-multi-user-4",
    "mannet",
    "mdgnn",
    "mdgnn-wmmse",
    "unfolded-wmmse",
    "pilots-2",
    "pilots-4",
)
"""The names that :func:`pretrained` takes."""


def model_record(model: nn.Module) -> dict[str, Any]:
    """What a model file, or a training checkpoint, holds under the key "torchbf".

    Beside the weights that is a recipe, if it gives the same model again, and otherwise an outline. A warning says
    what keeps a model from loading on its own.
    """
    record: dict[str, Any] = {"format_version": FORMAT_VERSION, "state_dict": dict(model.state_dict())}
    record |= {"splits": splits} if (splits := training_splits(model)) else {}
    record |= _instructions(model)
    name = type(model).__name__
    if "no_recipe" in record:
        warnings.warn(
            f"only the weights of {name} are saved, because {record['no_recipe']}; "
            f"load them with load_model(path, into={name}(...))",
            stacklevel=3,
        )
    elif type(model).__module__ == "__main__":
        warnings.warn(
            f"{name} is defined in the running script, so other programs, such as `torchbf compare`, cannot load it; "
            "move the class to a file that they can import",
            stacklevel=3,
        )
    return record


def _instructions(model: nn.Module) -> dict[str, Any]:
    """A recipe outlives changes to the class and to torch, so it comes first. One read from attributes is tried."""
    recipe = drawn = None
    obstacles = []
    if any(isinstance(member, FittedEstimator) for member in model.modules()):
        with contextlib.suppress(TypeError, RecursionError):  # a recipe would need the training file, and fit again
            return {"outline": outline(model)}
    try:
        recipe = describe(model)
    except TypeError as error:
        obstacles.append(str(error))
    if recipe is not None and states_its_arguments(model):
        return {"recipe": recipe}
    try:
        drawn = outline(model)
    except (TypeError, RecursionError) as error:
        obstacles.append(str(error))
    if recipe is not None:
        with contextlib.suppress(Exception):  # whatever a constructor raises on attributes that are not its arguments
            twin = _loaded({"recipe": recipe, "state_dict": model.state_dict()}, None)
            if drawn is None or same_outline(drawn, outline(twin)):
                return {"recipe": recipe}
        obstacles.insert(0, f"{type(model).__name__}'s attributes do not build it again")
    return {"no_recipe": ", and ".join(obstacles)} if drawn is None else {"outline": drawn}


def _loaded(record: dict[str, Any], into: nn.Module | None) -> nn.Module:
    # Building draws initial weights, which must not disturb the caller's random stream.
    with torch.random.fork_rng(devices=[]):
        if into is None:
            into = rebuild(record["recipe"]) if "recipe" in record else restore(record["outline"])
    if not isinstance(into, nn.Module):
        raise TypeError("it describes no nn.Module")
    into.load_state_dict(record["state_dict"])
    for split in record.get("splits", []):
        add_training_split(into, split)
    return into


def save_model(path: PathLike, model: nn.Module) -> None:
    """Write a model's weights, and how to build it again, atomically."""
    save_tensors(path, {"torchbf": model_record(model)})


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
    if into is None and not {"recipe", "outline"} & record.keys():
        raise FileFormatError(f"{path} cannot rebuild its model ({record.get('no_recipe')}); pass one as into=")
    try:
        model = _loaded(record, into)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileFormatError(f"{path}: {' '.join(str(error).split())}") from error
    return model.eval()


def pretrained(name: str) -> nn.Module:
    """A shipped network, on the CPU and in evaluation mode. It is called like any other beamformer.

    Args:
        name: For one user with 2 streams and 4 chains at each end, "unfolded-full", "unfolded-partial", "graph-full"
            or "mannet". For several users and 8 chains, "unfolded-multi-user", "mdgnn" or "mdgnn-wmmse", and with 4
            chains "unfolded-multi-user-4". For several users who are known only from pilots, "pilots-2" or "pilots-4".
            For a fully digital base station, "unfolded-wmmse".

    Examples:
        >>> import torch, torchbf
        >>> h = torchbf.ClusteredChannel(16, 8, 2).sample(1, seed=0)
        >>> with torch.no_grad():
        ...     design = torchbf.pretrained("unfolded-full")(h)
        >>> torchbf.spectral_efficiency(h, design) > 0.95 * torchbf.functional.capacity(h, 2)
        tensor([True])
    """
    return open_model(check_choice("name", name, PRETRAINED))


def is_briefly_trained(model: nn.Module) -> bool:
    """Whether a model has, or wraps, shipped weights that fall far short of their published method's training."""
    for network in (member for member in model.modules() if isinstance(member, MDGNN)):
        own = [*network.parameters()]
        for shipped in _brief_weights():
            pairs = zip(own, shipped, strict=True)
            if len(own) == len(shipped) and all(torch.equal(ours.to(theirs), theirs) for ours, theirs in pairs):
                return True
    return False


def marked(name: str, briefly_trained: bool) -> str:
    """A name for a table or a legend, which warns of weights that nobody should quote as their method's result."""
    return f"{name} (briefly trained)" if briefly_trained else name


@functools.cache
def _brief_weights() -> list[list[nn.Parameter]]:
    with torch.random.fork_rng(devices=[]):  # building a network draws its first weights
        return [[*pretrained(name).parameters()] for name in ("mdgnn", "mdgnn-wmmse")]


def open_model(name_or_path: str, into: nn.Module | None = None) -> nn.Module:
    """:func:`load_model` for the name of a shipped network, or for a path."""
    if name_or_path in PRETRAINED:
        return load_model(_WEIGHTS / f"{name_or_path}.pt", into)
    if not Path(name_or_path).exists():
        raise FileNotFoundError(f"model {name_or_path!r} is neither a file nor one of {', '.join(PRETRAINED)}")
    return load_model(name_or_path, into)
