"""Settings that are written as a call, such as ``Dac(3)``, in a flag, a config or a results file. No code is run."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Sequence
from typing import Any

_CLASSES: dict[str, type[Written]] = {}


class Written:
    """A dataclass of plain numbers. For our own classes, :func:`from_text` gives it back from its ``repr``."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchbf.") and not cls.__name__.startswith("_"):
            _CLASSES[cls.__name__] = cls


def is_call(value: Any) -> bool:
    """Whether a value is text that is meant as one or more calls."""
    return isinstance(value, str) and re.match(r"\s*\[?\s*[\w.]+\(", value) is not None


def as_text(value: Any) -> str | None:
    """The calls that give an object or a list of them; None if any is not of our own classes."""
    members = value if isinstance(value, list | tuple) else [value]
    return ", ".join(map(repr, members)) if all(type(member) in _CLASSES.values() for member in members) else None


def from_text(text: str, family: type | None = None) -> list[Any]:
    """The objects of calls with commas between them. All must be of the ``family``, if one is given."""
    known = {name: kind for name, kind in _CLASSES.items() if kind is not family and issubclass(kind, family or object)}
    try:
        body = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        body = ast.Constant(None)
    calls: Sequence[ast.expr] = body.elts if isinstance(body, ast.Tuple | ast.List) else [body]
    return [_called(call, text, known) for call in calls]


def _called(call: ast.expr, text: str, known: dict[str, type[Written]]) -> Written:
    name = ast.unparse(call.func if isinstance(call, ast.Call) else call).rpartition(".")[2]
    if name not in known or not isinstance(call, ast.Call):
        similar = difflib.get_close_matches(name, known, 1)
        choices = ", ".join(
            f"{each}({', '.join(getattr(known[each], '__match_args__', ()))})" for each in similar or known
        )
        raise ValueError(f"{text!r} must be written as {'' if similar else 'one of '}{choices}, with numbers")
    try:
        numbers = [ast.literal_eval(argument) for argument in call.args]
        named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except ValueError:
        raise ValueError(f"the arguments of {ast.unparse(call)} must be plain numbers") from None
    try:
        return known[name](*numbers, **named)
    except TypeError as error:
        raise ValueError(f"{ast.unparse(call)}: {str(error).rpartition('__init__() ')[2]}") from None
