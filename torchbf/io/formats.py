"""Listing the numeric arrays of each kind of file. Nothing here runs pickled code."""

from __future__ import annotations

import math
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchbf.io.files import FileFormatError, PathLike, ShieldedFile, atomic_path, decoding, existing_file, importing
from torchbf.io.variables import Array, Box, Variable, check_loadable, in_memory, is_numeric, read_once

_MOST_MAPPED = 2**25
_HDF5, _NPY, _ZIP = b"\x89HDF", b"\x93NUMPY", b"PK"


def list_variables(path: PathLike) -> list[Variable]:
    """The numeric arrays in a file, at any depth."""
    path = existing_file(path)
    if path.suffix.lower() not in _FORMATS:
        raise FileFormatError(f"{path} has none of the extensions {', '.join(_FORMATS)}")
    kind, lister = _FORMATS[path.suffix.lower()]
    with decoding(path, kind):
        return list(lister(path))


def load_tensors(path: PathLike) -> Any:
    """``torch.load`` for tensors and plain values only, onto the CPU."""
    path = existing_file(path)
    with decoding(path, "a PyTorch file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_loadable(str(path), sum(member.file_size for member in archive.infolist()))
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise FileFormatError(
                f"{path} is not a PyTorch file of tensors and plain values; pickled objects are never loaded"
            ) from error


def save_tensors(path: PathLike, content: Any) -> None:
    """``torch.save``, atomically."""
    with atomic_path(path) as temporary, ShieldedFile(temporary) as file:
        torch.save(content, file)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _is_v73(head: bytes) -> bool:
    """The text of the header may say 7.0; its version field does not."""
    return head.startswith(b"MATLAB 7.3") or (head.startswith(b"MATLAB") and head[124:] in (b"\0\2IM", b"\2\0MI"))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _npy(path: Path) -> Iterator[Variable]:
    if not _head(path).startswith(_NPY):
        raise FileFormatError(f"{path} is not a NumPy .npy file (and pickled objects are never loaded)")
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise FileFormatError(f"{path} holds pickled objects, which are never loaded; save a numeric array")
    promised, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if present < promised:
        raise FileFormatError(f"{path} is truncated: shape {shape} needs {promised:,} bytes and it has {present:,}")

    def read(box: Box) -> Array:
        if fortran:
            return _read_mapped(path, offset, shape[::-1], dtype, box[::-1]).T
        return _read_mapped(path, offset, shape, dtype, box)

    if is_numeric(dtype):
        yield Variable("array", shape, dtype, read)


def _read_mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], box: Box) -> Array:
    """Copy a box out through short-lived mappings, so that the file's pages never pile up in the process."""
    out = np.empty([part.stop - part.start for part in box], dtype)

    def copy(start: int, sizes: tuple[int, ...], parts: Box, target: Array) -> None:
        stride = math.prod(sizes[1:]) * dtype.itemsize
        step = max(1, _MOST_MAPPED // stride)
        for first in range(0, len(target), step):
            position, count = start + (parts[0].start + first) * stride, min(step, len(target) - first)
            if stride > _MOST_MAPPED:
                copy(position, sizes[1:], parts[1:], target[first])
            else:
                mapped = np.memmap(path, dtype, "r", position, (count, *sizes[1:]))
                target[first : first + count] = mapped[(slice(None), *parts[1:])]

    copy(offset, shape or (1,), box or (slice(0, 1),), np.atleast_1d(out))
    return out


def _npz(path: Path) -> Iterator[Variable]:
    def member(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Variable:
        def load() -> Array:
            with np.load(path, allow_pickle=False) as arrays:
                return arrays[name]

        return read_once(name, shape, dtype, load)

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            with archive.open(entry) as file:
                headers[entry.removesuffix(".npy")] = _npy_header(file)
    numeric = [member(name, shape, dtype) for name, (shape, _, dtype) in headers.items() if is_numeric(dtype)]
    if not numeric and any(dtype.hasobject for _, _, dtype in headers.values()):
        raise FileFormatError(f"{path} holds only pickled objects, which are never loaded; save a numeric array")
    yield from numeric


def _torch(path: Path) -> Iterator[Variable]:
    def walk(name: str, value: Any) -> Iterator[Variable]:
        if isinstance(value, torch.Tensor) and value.dtype != torch.bool:
            yield in_memory(name or "tensor", tensor_to_array(value))
        elif isinstance(value, Mapping):
            for key, member in value.items():
                yield from walk(f"{name}.{key}" if name else str(key), member)
        elif isinstance(value, list | tuple):
            for index, member in enumerate(value):
                yield from walk(f"{name}[{index}]", member)

    return walk("", load_tensors(path))


def tensor_to_array(tensor: torch.Tensor) -> Array:
    """A tensor's values, in a precision that NumPy has."""
    narrow = tensor.dtype in (torch.bfloat16, torch.complex32)
    return (tensor.to(torch.promote_types(tensor.dtype, torch.float32)) if narrow else tensor).numpy(force=True)


def _hdf5(path: Path) -> Iterator[Variable]:
    with importing("h5py"):
        from torchbf.io.hdf5 import hdf5_variables

    return hdf5_variables(path, from_matlab=_is_v73(_head(path)))


def _mat(path: Path) -> Iterator[Variable]:
    head = _head(path)
    if head.startswith(_HDF5) or _is_v73(head):
        return _hdf5(path)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise FileFormatError(f"{path} is in Octave's own format; write it with save -v7")
    if head.startswith((_NPY, _ZIP)):
        raise FileFormatError(f"{path} is a NumPy or PyTorch file, not a MAT file; give it the right extension")
    with importing("SciPy"):
        from torchbf.io.mat5 import mat5_variables

    return mat5_variables(path)


_FORMATS = {
    ".mat": ("a MAT file", _mat),
    ".npy": ("a NumPy .npy file", _npy),
    ".npz": ("a NumPy .npz file", _npz),
    ".h5": ("an HDF5 file", _hdf5),
    ".hdf5": ("an HDF5 file", _hdf5),
    ".pt": ("a PyTorch file", _torch),
    ".pth": ("a PyTorch file", _torch),
}
SUFFIXES = tuple(_FORMATS)
