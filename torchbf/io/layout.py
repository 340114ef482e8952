"""Naming an array's axes, and working out which plays which role in a channel."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass

from torchbf.checks import check_count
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
_NAMES = ("rx", "tx", "subcarrier", "tap", *_BATCH_LIKE, "user", "rx_ant", "tx_ant", "rx_pol", "tx_pol", "complex")
_ALIASES = {"subcarriers": "subcarrier", "taps": "tap", "users": "user", "samples": "sample", "reim": "complex"}
_OTHER_END = {
    f"{end}{part}": f"{other}{part}" for end, other in (("rx", "tx"), ("tx", "rx")) for part in ("", "_ant", "_pol")
}


class AssumedLayoutWarning(UserWarning):
    """No layout was given, and the axes were taken to be in torchbf's own order."""


@dataclass(frozen=True)
class Layout:
    """The role of each axis of an array, by position. A role that no axis plays has size 1.

    Attributes:
        names: One for each of the array's axes, as given.
        roles: The same for the downlink, with an axis such as ``complex*tx`` split into its two.
        shape: The size of each role.
        batch: The axes that fold into the batch, slowest first. Users to be grouped come last.
        matrix: The axes that fold into the subcarriers (or taps), the rows and the columns, slowest first.
        parts: The axis of real and imaginary parts.
        splits: For each of the array's axes that was split, the position of the first of its two roles.
        users: The batch axis that is named as numbering the users.
    """

    names: tuple[str, ...]
    roles: tuple[str, ...]
    shape: tuple[int, ...]
    batch: tuple[int, ...]
    matrix: tuple[tuple[int, ...], ...]
    parts: int | None
    splits: tuple[int, ...]
    users: int | None

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        """The numbers of subcarriers (or taps), rows and columns."""
        return tuple(math.prod(self.shape[axis] for axis in axes) for axes in self.matrix)


def axis_names(variable: Variable, layout: str | None, users: int | None = None) -> list[str]:
    """The names that a layout or preset gives to the axes. None stands for our own order, with a warning.

    ``users`` is the number of users in an axis such as ``user*rx``, unless that states a size itself.
    """
    return _default(variable) if layout is None else [_sized(axis, users) for axis in _parse(layout)]


def numbers_the_files(variable: Variable, names: list[str]) -> bool:
    """Whether the first name is that of no axis of one file's array, so that it runs over the files."""
    if len(names) == len(variable.shape) + 1 and names[0] == "complex" and variable.shape[:1] != (2,):
        raise ValueError(
            "the order of the files does not say which holds the real part; leave 'complex' out of the layout, and "
            "give the words in which their names differ, as in variable='real,imag' (--variable real,imag)"
        )
    if len(names) != len(variable.shape) + 1 or names[0] not in (*_BATCH_LIKE, "user") or names[-1] in _BATCH_LIKE:
        return False
    if variable.from_matlab:
        raise ValueError(
            f"layout {' '.join(names)!r} names one axis more than each file's {variable} has; leave out "
            f"{names[0]!r} if each file holds one, or {names[-1]!r} if MATLAB dropped that axis"
        )
    return True


def resolve(variable: Variable, given: list[str], uplink: bool, grouped: bool) -> Layout:
    """Match the names of the axes to an array, or say why they do not fit."""
    names, shape, splits = _split(variable, given, _fit(variable, given))
    names = [_OTHER_END.get(name, name) for name in names] if uplink else names

    def find(*candidates: str) -> tuple[int, ...]:
        return tuple(names.index(name) for name in candidates if name in names)[:1]

    rows = find("rx_pol") + find("rx_ant", "rx")
    rows = rows or (() if grouped else find("user"))
    matrix = (find("subcarrier", "tap"), rows, find("tx_pol") + find("tx_ant", "tx"))
    parts = names.index("complex") if "complex" in names else None
    if not find("tx_ant", "tx"):
        raise ValueError(f"layout {' '.join(given)!r} names no {'rx' if uplink else 'tx'} axis for the base station")
    if parts is not None and (shape[parts] != 2 or variable.dtype.kind == "c"):
        raise ValueError(
            f"the 'complex' axis must have size 2 in a real array, but the array is {variable}; "
            "if the parts are the two halves of an axis, name it as in 'complex*tx'"
        )
    batch = [axis for axis in range(len(names)) if axis not in (*sum(matrix, ()), parts)]
    users = [axis for axis in batch if names[axis] in ("user", "rx")]
    if grouped:
        if len(users or batch) > 1:
            raise ValueError(f"users= needs one axis named 'user' in the layout, got {' '.join(given)!r}")
        batch.sort(key=lambda axis: axis in users)
    return Layout(tuple(given), tuple(names), shape, tuple(batch), matrix, parts, splits, users[0] if users else None)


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
    text = re.sub(r"\s*([*=])\s*", r"\1", layout.strip().lower())
    words = re.findall(r"[^\s,()\[\]]+", PRESETS.get(text, text))
    axes = [re.sub(r"[a-z_]+", lambda name: _ALIASES.get(name[0], name[0]), word) for word in words]
    names = [name for axis in axes for name, _ in _factors(axis)]
    for name in names:
        if name not in _NAMES:
            raise ValueError(f"layout has the unknown axis {name!r}; axes are {', '.join(_NAMES)}, and {_advice()}")
        if names.count(name) > 1 and name not in _BATCH_LIKE:
            raise ValueError(f"layout {layout!r} names {name!r} twice")
    if {"tap", "subcarrier"} <= set(names):
        raise ValueError(f"layout {layout!r} names both 'tap' and 'subcarrier', and a channel has one or the other")
    if any(axis.count("*") > 1 or ("=" in axis and "*" not in axis) for axis in axes):
        raise ValueError(
            f"in layout {layout!r}, '*' can only join two axes, and '=' only gives the size of one of those, "
            "as in 'complex*tx' or 'user*rx=2'"
        )
    return axes


def _factors(axis: str) -> list[tuple[str, int | None]]:
    """The roles in an axis such as ``user*rx=2``, slowest first, each with its size if that is known."""
    factors = []
    for name, equals, size in (factor.partition("=") for factor in axis.split("*")):
        if equals and not (size.isdecimal() and int(size) > 0):
            raise ValueError(f"the size in the layout's axis {axis!r} must be a positive whole number")
        factors.append((name, int(size) if equals else 2 if name == "complex" else None))
    return factors


def _sized(axis: str, users: int | None) -> str:
    """An axis of two roles needs the size of one."""
    factors = dict(_factors(axis))
    if "*" not in axis or any(factors.values()):
        return axis
    if "user" in factors and users is not None:
        return axis.replace("user", f"user={check_count('users', users)}")
    by_users = ", or give the number of users with users= (--users)" * ("user" in factors)
    raise ValueError(f"the layout's axis {axis!r} needs the size of one of its two, as in '{axis}=2'{by_users}")


def _fit(variable: Variable, names: list[str]) -> tuple[int, ...]:
    """Trailing batch-like axes may be absent, and so may the others of size 1 that MATLAB plausibly dropped."""
    missing, extra = names[len(variable.shape) :], variable.shape[len(names) :]
    droppable = (*_BATCH_LIKE, "subcarrier", "tap", "user") if variable.from_matlab else _BATCH_LIKE
    may_lack = all(name in droppable for name in missing) or (variable.from_matlab and len(missing) == 1)
    if not may_lack or any(size != 1 for size in extra):
        raise ValueError(
            f"layout {' '.join(names)!r} names {len(names)} axes, but {variable} has {len(variable.shape)}"
        )
    if 0 in variable.shape:
        raise ValueError(f"{variable} is empty")
    return variable.shape[: len(names)] + (1,) * len(missing)


def _split(
    variable: Variable, axes: list[str], shape: tuple[int, ...]
) -> tuple[list[str], tuple[int, ...], tuple[int, ...]]:
    """Make two axes of each that holds two roles, such as real and imaginary parts, or users and their antennas."""
    names: list[str] = []
    sizes: list[int] = []
    splits = []
    for axis, length in zip(axes, shape, strict=True):
        factors = _factors(axis) if "*" in axis else [(axis, None)]
        known = math.prod(size or 1 for _, size in factors)
        if "*" in axis and "complex" in axis and (length % 2 or variable.dtype.kind == "c"):
            raise ValueError(f"the {axis!r} axis must have an even size in a real array, but the array is {variable}")
        parts = [size or length // known for _, size in factors]
        if math.prod(parts) != length:
            raise ValueError(f"the {axis!r} axis of {variable} has size {length}, which cannot be split in that way")
        splits += [len(names)] * (len(factors) - 1)
        names, sizes = [*names, *(name for name, _ in factors)], [*sizes, *parts]
    return names, tuple(sizes), tuple(splits)
