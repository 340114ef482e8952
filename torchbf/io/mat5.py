"""The arrays of a MAT file up to version 7."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from torchbf.io.variables import Containers, Variable, check_loadable, in_memory, is_numeric

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:  # it is public from SciPy 1.15 on
    from scipy.io.matlab._mio5 import varmats_from_mat


def mat5_variables(path: Path) -> Iterator[Variable]:
    """Every numeric array, under the name that MATLAB would use. Class instances are passed over."""
    with path.open("rb") as file:
        try:
            pieces: list[tuple[IO[bytes], list[Any]]] = [(file, _listing(file))]
        except TypeError:
            # SciPy cannot list a file that holds a class instance, but it can cut it into its variables.
            check_loadable(str(path), path.stat().st_size)
            pieces = [(piece, _listing(piece)) for name, piece in varmats_from_mat(file) if name not in ("", "None")]
        sizes = (math.prod(shape) * (8 if kind == "single" else 16) for _, found in pieces for _, shape, kind in found)
        check_loadable(str(path), sum(sizes))
        for piece, found in pieces:
            names = [name for name, _, _ in found]
            for name, value in scipy.io.loadmat(piece, variable_names=names).items():
                if not name.startswith("__"):
                    yield from _walk(name, value, ())


def _listing(file: IO[bytes]) -> list[Any]:
    return [entry for entry in scipy.io.whosmat(file) if entry[2] not in ("sparse", "logical", "char", "function")]


def _walk(name: str, value: Any, containers: Containers) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        return
    inner = (*containers, (name, value.shape))
    if is_numeric(value.dtype):
        yield in_memory(name, value, True, containers)
    elif value.dtype.names:
        for index, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                member = f"{name}({index}).{field}" if value.size > 1 else f"{name}.{field}"
                yield from _walk(member, record[field], inner)
    elif value.dtype.hasobject:
        for index, member in enumerate(value.ravel("F"), 1):
            yield from _walk(f"{name}{{{index}}}", member, inner)
