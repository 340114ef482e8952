"""Plain config values as objects, by their constructors' type hints, with errors of one line."""

from __future__ import annotations

import dataclasses
import difflib
import json
import re
import typing
from collections.abc import Collection, Mapping
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser

from torchbf.experiments.schema import MethodOptions, Settings


def build(kind: Any, value: Any, where: str) -> tuple[Any, Any]:
    """The object, and the plain value with its defaults filled in."""
    # Strings are parsed once more, and YAML would take a name or a colour such as "#0072b2" for a comment.
    parser = ArgumentParser(exit_on_error=False, parser_mode="json" if kind in (MethodOptions, Settings) else "yaml")
    parser.add_argument("--value", type=kind)
    try:
        parsed = parser.parse_object({"value": without_empty(kind, value)})
        # An untrained network gets the same random weights in every process and every resumed run.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            built = parser.instantiate(parsed).get("value")
        return built, json.loads(parser.dump(parsed, format="json")).get("value")
    except (ArgumentError, TypeError, ValueError) as error:
        raise ValueError(f"{where or 'config'}: {essence(str(error))}") from None


def without_empty(kind: Any, value: Any) -> Any:
    """A config's value, less the keys that are left empty, so that those get their defaults."""
    if not isinstance(value, Mapping):
        return value
    if "class_path" in value:
        return {key: member for key, member in value.items() if member is not None}
    record = next((option for option in (kind, *typing.get_args(kind)) if dataclasses.is_dataclass(option)), None)
    hints = {} if record is None else typing.get_type_hints(record)
    given = {key: member for key, member in value.items() if member is not None or key not in hints}
    return {key: without_empty(hints.get(key), member) for key, member in given.items()}


def essence(message: str) -> str:
    """Of jsonargparse's report on every type that it tried, the lines that say what is wrong."""
    lines = [line.strip(" -:") for line in message.splitlines()]
    noise = (
        'Parser key "value"$|Does not validate|Subtypes|Errors|Given value type|Problem with given class_path'
        "|Expected a <class 'NoneType'>"
    )
    useful = dict.fromkeys(line for line in lines if line and not re.match(noise, line))
    return re.sub(r"(?<=['\"])value\.", "", "; ".join(useful))[:400]


def check_keys(config: Mapping[str, Any], known: Collection[str], where: str) -> None:
    """Refuse an unknown key, and name the known one that is most like it."""
    for key in config:
        if key not in known:
            similar = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {similar[0]!r}?" if similar else f"the keys are {', '.join(known)}"
            raise ValueError(f"{where} has the unknown key {key!r}; {hint}")
