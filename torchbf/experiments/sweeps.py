"""Expanding a config's panels and sweep into one plain config for each point."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator, Mapping
from typing import Any

from torchbf.experiments.schema import Sweep


def expand(config: Mapping[str, Any], sweep: Sweep | None) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each point's panel, swept value and config."""
    if sweep is not None and not (sweep.values and sweep.parameter):
        raise ValueError("sweep needs a parameter and at least one value")
    swept = [] if sweep is None else [sweep.parameter] if isinstance(sweep.parameter, str) else sweep.parameter
    given = as_mapping(config.get("panels") or {"": {}}, "panels")
    panels = {name: as_mapping(changes or {}, f"panels.{name}") for name, changes in given.items()}
    # The resolved values are those of the first panel, so what it changes must not leak into the others.
    if len({frozenset(changes) for changes in panels.values()}) > 1:
        raise ValueError("every panel must set the same keys")
    for panel, changes in panels.items():
        if clash := changes.keys() & swept:
            raise ValueError(f"panels.{panel} sets {clash.pop()!r}, which the sweep sets too")
        for value in [None] if sweep is None else sweep.values:
            yield str(panel), value, overridden(config, {**changes, **dict.fromkeys(swept, value)})


def as_mapping(value: Any, where: str) -> Mapping[str, Any]:
    """Return ``value``, if it is a mapping."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{where} must hold 'key: value' pairs, got {value!r}")
    return value


def overridden(config: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted path set. It goes through JSON, so that YAML's aliases come apart."""
    result = json.loads(json.dumps(config))
    for path, value in changes.items():
        _assign(result, str(path).split("."), value, str(path))
    return result


def _assign(node: Any, keys: list[str], value: Any, path: str) -> None:
    key, rest = keys[0], keys[1:]
    places: list[Any] = [key]
    if isinstance(node, list):
        places = [index for index in range(len(node)) if key in ("*", str(index))]
        if key == "*" and rest[:1] == ["init_args"]:  # a saved model has none
            places = [index for index in places if not as_mapping(node[index], path).get("model")]
    if not places or not isinstance(node, list | dict):
        raise ValueError(f"the path {path!r} leads nowhere at {key!r}")
    for place in places:
        if not rest:
            node[place] = copy.deepcopy(value)
            continue
        if isinstance(node, dict) and node.get(place) is None:
            node[place] = {}
        _assign(node[place], rest, value, path)
