"""Naming an array's axes, and working out which plays which role in a channel."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

from torchbf.io.variables import Variable

PRESETS = {
    "torchbf": "batch subcarrier rx tx",
    "sionna": "batch rx rx_ant tx tx_ant time subcarrier",
    "sionna-rt": "rx rx_ant tx tx_ant time subcarrier",
    "deepmimo": "user rx_ant tx_ant subcarrier time",
    "quadriga": "rx tx subcarrier snapshot",
}
"""The axes of each tool's frequency-domain channel."""

_BATCH_LIKE = ("batch", "sample", "time", "snapshot")
_NAMES = ("rx", "tx", "subcarrier", *_BATCH_LIKE, "user", "rx_ant", "tx_ant", "complex")
_ALIASES = {"subcarriers": "subcarrier", "users": "user", "samples": "sample", "reim": "complex"}
_OTHER_END = {"rx": "tx", "tx": "rx", "rx_ant": "tx_ant", "tx_ant": "rx_ant"}


class AssumedLayoutWarning(UserWarning):
    """No layout was given, and the axes were taken to be in torchbf's own order."""


@dataclass(frozen=True)
class Layout:
    """The role of each axis of an array, by position. A role that no axis plays has size 1.

    Attributes:
        names: One for each axis, as given.
        shape: The array's, with the trailing axes of size 1 that ``names`` asks for.
        batch: The axes that fold into the batch, slowest first. Users to be grouped come last.
        matrix: The subcarrier, receive and transmit axes.
        parts: The axis of real and imaginary parts.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    batch: tuple[int, ...]
    matrix: tuple[int | None, int | None, int | None]
    parts: int | None


def resolve(variable: Variable, layout: str | None, uplink: bool, grouped: bool) -> Layout:
    """Match a layout to an array, or say why it does not fit."""
    given = _default(variable) if layout is None else _parse(layout)
    shape = _fit(variable, given)
    names = [_OTHER_END.get(name, name) for name in given] if uplink else given

    def find(*candidates: str) -> int | None:
        return next((names.index(name) for name in candidates if name in names), None)

    rows = find("rx_ant", "rx") if grouped else find("rx_ant", "rx", "user")
    matrix, parts = (find("subcarrier"), rows, find("tx_ant", "tx")), find("complex")
    if matrix[2] is None:
        raise ValueError(f"layout {' '.join(given)!r} names no {'rx' if uplink else 'tx'} axis for the base station")
    if parts is not None and (shape[parts] != 2 or variable.dtype.kind == "c"):
        raise ValueError(f"the 'complex' axis must have size 2 in a real array, but the array is {variable}")
    batch = [axis for axis in range(len(names)) if axis not in (*matrix, parts)]
    if grouped:
        if rows is not None and shape[rows] != 1:
            raise ValueError(f"users= groups single-antenna users, but those of {variable} have {shape[rows]} antennas")
        users = [axis for axis in batch if names[axis] in ("user", "rx")] or batch
        if len(users) != 1:
            raise ValueError(f"users= needs one axis named 'user' in the layout, got {' '.join(given)!r}")
        batch.sort(key=lambda axis: axis in users)
    return Layout(tuple(given), shape, tuple(batch), matrix, parts)


def _advice() -> str:
    return f"layout= (--layout) names the axes, as in 'rx tx subcarrier batch', or is one of {', '.join(PRESETS)}"


def _default(variable: Variable) -> list[str]:
    if variable.from_matlab or len(variable.shape) not in (3, 4):
        raise ValueError(f"the axes of {variable} are unclear; {_advice()}")
    names = PRESETS["torchbf"].split()[-len(variable.shape) :]
    warnings.warn(f"taking the axes of {variable} as {' '.join(names)!r}; {_advice()}", AssumedLayoutWarning, 5)
    return names


def _parse(layout: str) -> list[str]:
    if not isinstance(layout, str):
        raise TypeError(f"layout must be a string, got {layout!r}; {_advice()}")
    text = layout.strip().lower()
    names = [_ALIASES.get(word, word) for word in re.findall(r"[^\s,()\[\]]+", PRESETS.get(text, text))]
    for name in names:
        if name not in _NAMES:
            raise ValueError(f"layout has the unknown axis {name!r}; axes are {', '.join(_NAMES)}, and {_advice()}")
        if names.count(name) > 1 and name not in _BATCH_LIKE:
            raise ValueError(f"layout {layout!r} names {name!r} twice")
    return names


def _fit(variable: Variable, names: list[str]) -> tuple[int, ...]:
    """Trailing batch-like axes may be absent, and so may the others of size 1 that MATLAB plausibly dropped."""
    missing, extra = names[len(variable.shape) :], variable.shape[len(names) :]
    droppable = (*_BATCH_LIKE, "subcarrier", "user") if variable.from_matlab else _BATCH_LIKE
    may_lack = all(name in droppable for name in missing) or (variable.from_matlab and len(missing) == 1)
    if not may_lack or any(size != 1 for size in extra):
        raise ValueError(
            f"layout {' '.join(names)!r} names {len(names)} axes, but {variable} has {len(variable.shape)}"
        )
    if 0 in variable.shape:
        raise ValueError(f"{variable} is empty")
    return variable.shape[: len(names)] + (1,) * len(missing)
