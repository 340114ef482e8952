"""The arrays that a file holds."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchbf.memory import check_fits

Array: TypeAlias = NDArray[Any]
Box: TypeAlias = tuple[slice, ...]
"""A ``slice(start, stop)`` for every axis."""
Containers: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each of MATLAB's cells and struct arrays that an array lies in."""


@dataclass(frozen=True)
class Variable:
    """A numeric array that can be read in part. Its axes are as the tool that wrote it shows them."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]
    from_matlab: bool = False
    containers: Containers = ()

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape)) or 'scalar'} {self.dtype.name})"

    def read_all(self) -> Array:
        """The whole array."""
        return self.read(tuple(slice(0, size) for size in self.shape))


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether a dtype holds integers, or real or complex floats."""
    return dtype.kind in "iufc"


def in_memory(name: str, array: Array, from_matlab: bool = False, containers: Containers = ()) -> Variable:
    """The variable of an array."""
    return Variable(name, array.shape, array.dtype, array.__getitem__, from_matlab, containers)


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


def to_complex(real: Array, imaginary: Array) -> Array:
    """The complex array with these parts."""
    joined = np.empty(real.shape, np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined
