"""The arrays of an HDF5 file: plain, MAT v7.3, or written by Octave.

MATLAB and Octave store axes reversed, and complex numbers as a compound of two fields.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchbf.io.variables import Array, Box, Containers, Variable, is_numeric, to_complex

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
_MOST_NESTED = 16  # links and references may form a cycle


def hdf5_variables(path: Path, from_matlab: bool) -> Iterator[Variable]:
    """Every numeric data set, under the name that its tool would use."""
    with h5py.File(path, "r") as file:
        yield from _walk(path, file, "", from_matlab, 0, ())


def _walk(
    path: Path, node: Any, name: str, from_matlab: bool, depth: int, containers: Containers
) -> Iterator[Variable]:
    from_matlab = from_matlab or "MATLAB_class" in node.attrs or _is_octaves(node)
    skipped = node.attrs.get("MATLAB_class") in (b"char", b"logical") or {"MATLAB_empty", "MATLAB_sparse"} & {
        *node.attrs
    }
    is_object = isinstance(node, h5py.Dataset) and "MATLAB_object_decode" in node.attrs
    if depth > _MOST_NESTED or skipped or is_object:
        return
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is None:
        yield from _dataset(path, node, name, from_matlab, containers)
    else:
        containers += _container(node, name)
        for member_name, member in _members(node, name, from_matlab):
            yield from _walk(path, member, member_name, from_matlab, depth + 1, containers)


def _is_octaves(node: Any) -> bool:
    """Octave wraps each variable in a group of its type's name and its value."""
    if not isinstance(node, h5py.Group) or set(node) != {"type", "value"}:
        return False
    return isinstance(node["type"], h5py.Dataset) and node["type"].dtype.kind == "S" and node["type"].shape == ()


def _is_field(references: Any, name: str) -> bool:
    """References without a class of their own are one field of a struct array."""
    return "." in name and "MATLAB_class" not in references.attrs


def _container(node: Any, name: str) -> Containers:
    """The name and shape of the cell or struct array that a node is, if it is one."""
    if isinstance(node, h5py.Dataset):
        return ((name.rpartition(".")[0] if _is_field(node, name) else name, node.shape[::-1]),)
    if _is_octaves(node) and node["type"][()] == b"cell" and "dims" in node["value"]:
        return ((name, tuple(int(size) for size in node["value/dims"][()][::-1])),)
    return ()


def _members(node: Any, name: str, from_matlab: bool) -> Iterator[tuple[str, Any]]:
    if isinstance(node, h5py.Dataset):
        parent, _, field = name.rpartition(".")
        is_field = _is_field(node, name)
        for index, reference in enumerate(np.ravel(node[()]), 1):
            if reference:
                yield f"{parent}({index}).{field}" if is_field else f"{name}{{{index}}}", node.file[reference]
    elif _is_octaves(node):
        kind, value = node["type"][()], node["value"]
        if kind == b"cell":
            keys = sorted((key for key in value if key.startswith("_")), key=lambda key: int(key[1:]))
            yield from ((f"{name}{{{index}}}", value[key]) for index, key in enumerate(keys, 1))
        elif b"string" not in kind and b"bool" not in kind and b"range" not in kind:
            yield name, value
    elif isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield f"{name}{'.' if from_matlab else '/'}{key}" if name else key, node[key]


def _dataset(path: Path, dataset: Any, name: str, from_matlab: bool, containers: Containers) -> Iterator[Variable]:
    location, stored = dataset.name, dataset.dtype
    fields = {field.lower(): field for field in stored.names or ()}
    parts = next(([fields[part] for part in pair] for pair in _PART_NAMES if set(pair) == set(fields)), None)
    if dataset.shape is None or not (parts or is_numeric(stored)):
        return
    order = -1 if from_matlab else 1

    def read(box: Box) -> Array:
        # Opened for each read, the file holds no lock in between and is safe to use after a fork.
        with h5py.File(path, "r") as file:
            values = np.asarray(file[location][box[::order]])
        values = to_complex(values[parts[0]], values[parts[1]]) if parts else values
        return values.T if from_matlab else values

    dtype = np.result_type(stored[0], np.complex64) if parts else stored
    yield Variable(name, dataset.shape[::order], dtype, read, from_matlab, containers)
