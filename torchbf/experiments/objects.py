"""Python objects inside a config, and how the resolved config writes them down."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from typing import Any

from torchbf.ascent.goal import objective_name
from torchbf.channels import ChannelModel, IndependentUsers
from torchbf.channels.multipath import Channel
from torchbf.experiments.overrides import is_solver
from torchbf.jobs.conditions import CALLED, written
from torchbf.jobs.extras import ExtraFile
from torchbf.networks.recipes import VALUES, class_path, constructor_arguments, describe


class PerValue(dict[Any, Any]):
    """Channels, an objective or a condition for each swept value."""


def plain_channel(channel: ChannelModel | Channel) -> Any:
    """A channel model as its class and arguments. What no config can hold is named in words."""
    if not isinstance(channel, ChannelModel):
        return f"channels of shape {tuple(channel.shape)}, given in Python"
    return _recipe(channel) or f"{type(channel).__name__}, given in Python"


def plain_method(model: Any) -> dict[str, Any]:
    """The keys of a method whose ``model`` is a name, a module, or a mapping from swept values to those."""

    def name(chosen: Any) -> Any:
        if isinstance(chosen, list):
            return [*map(name, chosen)]
        return chosen if isinstance(chosen, str) else f"{type(chosen).__name__}, given in Python"

    if isinstance(model, Mapping):
        return {"model": {value: name(chosen) for value, chosen in model.items()}}
    return (is_solver(model) and _recipe(model)) or {"model": name(model)}


def plain_extras(extras: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Where each table of side information is. One in memory is named in words."""

    def plain(place: Any) -> Any:
        if isinstance(place, str | os.PathLike):
            return os.fspath(place)
        keys = vars(place) if isinstance(place, ExtraFile) else place
        if isinstance(keys, Mapping):
            return {key: value and os.fspath(value) for key, value in keys.items()}
        return "a table, given in Python"

    return {name: plain(place) for name, place in extras.items()} if extras else None


def plain_objective(objective: Any) -> Any:
    """An objective as its class and arguments, or else in words."""
    return (is_solver(objective) and _recipe(objective)) or f"{objective_name(objective)}, given in Python"


def plain_panels(panels: Any) -> Any:
    """The panels, with the objects that they set named in words."""

    def plain(path: str, value: Any) -> Any:
        if isinstance(value, PerValue):
            return "a function of the swept value, given in Python"
        if path == "extras" or isinstance(value, Channel):
            return plain_extras(value) if path == "extras" else plain_channel(value)
        if path == "objective" and callable(value):
            return plain_objective(value)
        if path not in CALLED or isinstance(value, str | Mapping | None):
            return value
        return [plain(path, member) for member in value] if isinstance(value, list) else written(value)

    return panels and {
        name: changes and {path: plain(path, value) for path, value in changes.items()}
        for name, changes in panels.items()
    }


def _recipe(value: Any) -> dict[str, Any] | None:
    with contextlib.suppress(TypeError):
        if isinstance(value, IndependentUsers):
            arguments = constructor_arguments(value) | {"model": _as_config(describe(value.model))}
            return {"class_path": class_path(type(value)), "init_args": arguments}
        return _as_config(describe(value))
    return None


def _as_config(node: Any) -> Any:
    """In a config, a front end or a DFT codebook is its arguments alone."""
    if isinstance(node, dict) and node.get("class_path") in [*map(class_path, VALUES)]:
        return node["init_args"]
    if isinstance(node, dict):
        return {key: _as_config(value) for key, value in node.items()}
    return [*map(_as_config, node)] if isinstance(node, list | tuple) else node
