"""The arrays that a file holds, and the choice of one as the channel."""

from __future__ import annotations

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchbf.memory import check_fits

Array: TypeAlias = NDArray[Any]
Box: TypeAlias = tuple[slice, ...]
"""A ``slice(start, stop)`` for every axis."""

_MOST_LISTED = 12


@dataclass(frozen=True)
class Variable:
    """A numeric array that can be read in part. Its axes are as the tool that wrote it shows them."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]
    from_matlab: bool = False

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape)) or 'scalar'} {self.dtype.name})"

    def read_all(self) -> Array:
        """The whole array."""
        return self.read(tuple(slice(0, size) for size in self.shape))


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether a dtype holds integers, or real or complex floats."""
    return dtype.kind in "iufc"


def in_memory(name: str, array: Array, from_matlab: bool = False) -> Variable:
    """The variable of an array."""
    return Variable(name, array.shape, array.dtype, array.__getitem__, from_matlab)


def read_once(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Array]) -> Variable:
    """A variable of a format that cannot be read in part. It is loaded at its first use."""

    @functools.cache
    def whole() -> Array:
        check_loadable(name, math.prod(shape) * dtype.itemsize)
        return load()

    return Variable(name, shape, dtype, lambda box: whole()[box])


def check_loadable(name: str, size: int) -> None:
    """Refuse to load ``size`` bytes that do not fit, and name the formats that stream."""
    check_fits(size, f"loading {name}", "save it as .npy, HDF5 or MAT v7.3, which are read in chunks")


def choose(variables: Sequence[Variable], wanted: str | Sequence[str] | None, where: str) -> Variable:
    """The variable named ``wanted``, a pair of real and imaginary parts, or else the only likely channel."""
    stacks = _stacks(variables)
    named = {variable.name: variable for variable in (*stacks, *variables)}
    if wanted is None:
        candidates = _candidates(variables)
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            raise ValueError(f"{where} holds no numeric array")
        raise ValueError(
            f"{where} holds several arrays: {_listing([*stacks, *candidates])}; name the channel with "
            "variable= (--variable), or its real and imaginary parts as 'RE,IM'"
        )
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in named else [name.strip() for name in wanted.split(",")]
    names = [name if name in named else name.lstrip("/") for name in wanted]
    for name in names:
        if name not in named:
            raise ValueError(f"{where} has no numeric variable {name!r}; it holds {_listing(list(named.values()))}")
    if len(names) not in (1, 2):
        raise ValueError(f"variable takes one name, or the real and the imaginary part, got {names}")
    return named[names[0]] if len(names) == 1 else _join(named[names[0]], named[names[1]])


def _candidates(variables: Sequence[Variable]) -> list[Variable]:
    """Leave out what accompanies a channel: scalars, real vectors, and real tables beside a complex array."""

    def extent(variable: Variable) -> int:
        return sum(size > 1 for size in variable.shape)

    arrays = [variable for variable in variables if extent(variable) > 0] or list(variables)
    richest = max((extent(variable) for variable in arrays if variable.dtype.kind == "c"), default=0)
    return [v for v in arrays if v.dtype.kind == "c" or extent(v) >= max(2, min(richest, 3))] or arrays


def _listing(variables: Sequence[Variable]) -> str:
    more = f" and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return (", ".join(map(str, variables[:_MOST_LISTED])) or "none") + more


def _stacks(variables: Sequence[Variable]) -> list[Variable]:
    """Equal-shaped members of a cell, struct array or list, as ``name{:}`` with a new first axis."""
    groups = defaultdict(list)
    for variable in variables:
        for index in re.finditer(r"(?<=[{(\[])\d+(?=[})\]])", variable.name):
            groups[f"{variable.name[: index.start()]}:{variable.name[index.end() :]}"].append(variable)
    return [
        _stack(name, members)
        for name, members in groups.items()
        if len(members) > 1 and len({member.shape for member in members}) == 1
    ]


def _stack(name: str, members: Sequence[Variable]) -> Variable:
    def read(box: Box) -> Array:
        return np.stack([member.read(box[1:]) for member in members[box[0]]])

    dtype = np.result_type(*{member.dtype for member in members})
    return Variable(name, (len(members), *members[0].shape), dtype, read, members[0].from_matlab)


def _join(real: Variable, imaginary: Variable) -> Variable:
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise ValueError(f"real and imaginary parts must be real and of one shape, got {real} and {imaginary}")

    def read(box: Box) -> Array:
        return to_complex(real.read(box), imaginary.read(box))

    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return Variable(f"{real.name},{imaginary.name}", real.shape, dtype, read, real.from_matlab)


def to_complex(real: Array, imaginary: Array) -> Array:
    """The complex array with these parts."""
    joined = np.empty(real.shape, np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined
