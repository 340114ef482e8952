"""Saving and loading designs with their rates, as .npz, .mat or .h5. The format is in docs/files.md."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchbf.conversion import as_tensor
from torchbf.design import DELAYS, STAGES, Design
from torchbf.frontend import Frontend
from torchbf.functional.phases import phase_codes, project_analog
from torchbf.io.files import FileFormatError, PathLike, ShieldedFile, atomic_path, check_version, decoding, importing
from torchbf.io.formats import list_variables
from torchbf.io.variables import Array, Variable

FORMAT_VERSION = 2
"""Version 2 adds delays, which a reader of version 1 would leave out. Files without any are still version 1."""

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")

_VERSION_WITHOUT_DELAYS = 1
_MOST_MAT5_BYTES = 2**31 - 2**20


@dataclass(frozen=True)
class Results:
    """A saved file, whole.

    Attributes:
        design: The beamformers.
        arrays: Everything else that has a value per sample: rates, phase codes.
        settings: How the design was made.
    """

    design: Design
    arrays: dict[str, Tensor]
    settings: dict[str, Any]


@dataclass(frozen=True)
class Column:
    """An array whose first axis is the batch, delivered in chunks so that it need not fit in memory."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: Callable[[], Iterable[Array]]

    @staticmethod
    def of(array: Array) -> Column:
        """The column of an array in memory."""
        return Column(array.shape, array.dtype, lambda: [array])


def save_design(
    path: PathLike,
    design: Design,
    *,
    tx: Frontend | None = None,
    rx: Frontend | None = None,
    settings: Mapping[str, Any] | None = None,
    **arrays: Tensor,
) -> None:
    """Write a design atomically, in the format of the path's extension.

    Args:
        path: Ends in .npz, .mat or .h5.
        design: The beamformers.
        tx: If its phases are quantised, the precoder's integer codes are saved too.
        rx: The same for the combiner.
        settings: Plain values to keep with the design.
        arrays: Further tensors that start with the design's batch shape, such as ``rate=rate``.
    """
    batch = design.batch_shape
    columns = {}
    for name, tensor in {**design_arrays(design, tx, rx), **arrays}.items():
        tensor = as_tensor(tensor)
        if tensor.shape[: len(batch)] != batch:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, which does not start with {tuple(batch)}")
        columns[name] = Column.of(tensor.numpy(force=True).reshape(batch.numel(), *tensor.shape[len(batch) :]))
    write_columns(path, columns, settings or {}, batch, kind=design.kind)


def design_arrays(design: Design, tx: Frontend | None, rx: Frontend | None) -> dict[str, Tensor]:
    """A design's stages and delays, and the codes of quantised ones, with −1 where there is no phase shifter."""
    arrays = design.stages()
    for name, frontend in (("analog_precoder", tx), ("analog_combiner", rx)):
        if name in arrays and frontend is not None and frontend.phase_bits is not None:
            codes = phase_codes(arrays[name], frontend.phase_bits)
            if (((project_analog(arrays[name], frontend) - arrays[name]).abs() > 1e-5) & (arrays[name] != 0)).any():
                raise ValueError(f"{name} is not a setting of {frontend}, so it has no codes")
            arrays[f"{name}_codes"] = torch.where(arrays[name] == 0, -1, codes).int()
    return arrays


def check_output(path: PathLike) -> Path:
    """The path, if results can be written in the format of its extension."""
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"output {path} must end in one of {', '.join(SUFFIXES)}")
    if path.is_dir():
        raise IsADirectoryError(f"output {path} is a directory")
    return path


def write_columns(
    path: PathLike,
    columns: Mapping[str, Column],
    settings: Mapping[str, Any],
    batch_shape: Iterable[int],
    memory: float = math.inf,
    kind: str | None = None,
) -> None:
    """Write a results file. A MAT file is v7.3 if v5 cannot hold it, or it is above ``memory`` bytes."""
    path = check_output(path)
    header = {
        "batch_shape": list(batch_shape),
        "arrays": {name: [column.shape[1:], column.dtype.name] for name, column in columns.items()},
        "settings": settings,
        "kind": kind,
    }
    extras: dict[str, Array] = {
        "format_version": np.array([FORMAT_VERSION if columns.keys() & DELAYS else _VERSION_WITHOUT_DELAYS], np.int32),
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
    }
    if clash := extras.keys() & columns.keys():
        raise ValueError(f"the name {clash.pop()!r} is taken by the file format")
    columns = {**columns, **{name: Column.of(array) for name, array in extras.items()}}
    size = sum(math.prod(column.shape) * column.dtype.itemsize for column in columns.values())
    suffix = path.suffix.lower()
    with atomic_path(path) as temporary:
        if suffix == ".npz":
            _write_npz(temporary, columns)
        elif suffix == ".mat" and size <= min(memory, _MOST_MAT5_BYTES):
            _write_mat5(temporary, columns)
        else:
            _write_hdf5(temporary, columns, for_matlab=suffix == ".mat")


def load_results(path: PathLike) -> Results:
    """Read what :func:`save_design` or ``torchbf solve`` wrote, in our axis order."""
    return results_without(path)


def results_without(path: PathLike, *unread: str) -> Results:
    """:func:`load_results`, less some arrays."""
    variables = {variable.name: variable for variable in list_variables(path)}
    if (header := read_header(path, variables)) is None:
        raise FileFormatError(f"{path} is not a torchbf design: it has no format_version and header")
    with decoding(path, "a torchbf design"):
        arrays = {}
        for name, (sample, dtype) in header["arrays"].items():
            if name in unread:
                continue
            values, shape = variables[name].read_all(), (math.prod(header["batch_shape"]), *sample)
            if variables[name].from_matlab:
                order = matlab_order(len(shape))
                values = values.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
            arrays[name] = torch.from_numpy(np.array(values, dtype, order="C")).reshape(
                (*header["batch_shape"], *sample)
            )
        stages: dict[str, Any] = {name: arrays.pop(name, None) for name in (*STAGES, *DELAYS)}
        # Files without a kind show several users by their rates.
        kind = header.get("kind", "multi-user" if "user_rates" in arrays else None)
        design = Design(**stages, kind=kind).made_for(*map(header["settings"].get, ("noise", "power")))
        return Results(design, arrays, header["settings"])


def read_header(path: PathLike, variables: Mapping[str, Variable]) -> dict[str, Any] | None:
    """The header among a file's arrays, or None if the file is not one of ours."""
    if not {"format_version", "header"} <= variables.keys():
        return None
    with decoding(path, "a torchbf design"):
        check_version(path, int(variables["format_version"].read_all().item()), FORMAT_VERSION)
        return dict(json.loads(variables["header"].read_all().astype(np.uint8).tobytes()))


def saved_channel_reading(path: PathLike) -> dict[str, Any] | None:
    """The options of ``load_channels`` for the channels in a file of ours, or None if it is no such file."""
    variables = {variable.name: variable for variable in list_variables(path)}
    if "channel" not in variables or (header := read_header(path, variables)) is None:
        return None
    axes = ["batch", *["user"] * (len(header["arrays"]["channel"][0]) - 3), "subcarrier", "rx", "tx"]
    axes = [axes[axis] for axis in matlab_order(len(axes))] if variables["channel"].from_matlab else axes
    return {"layout": " ".join(axes), "variable": "channel", "multi_user": "user_rates" in variables}


def load_design(path: PathLike) -> Design:
    """Read the design from a file that ``torchbf solve`` or :func:`save_design` wrote, without its other arrays."""
    return results_without(path, "channel").design


def matlab_order(axes: int) -> list[int]:
    """Matrix axes first and the batch last, so that ``V(:, :, k, n)`` is one matrix."""
    order = list(reversed(range(axes)))
    return [order[1], order[0], *order[2:]] if axes > 2 else order


def _write_npz(path: Path, columns: Mapping[str, Column]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, column in columns.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                write_npy(file, column)


def write_npy(file: IO[bytes], column: Column) -> None:
    """Write a column in NumPy's format, a chunk at a time."""
    np.lib.format.write_array_header_1_0(
        file, {"descr": column.dtype.str, "fortran_order": False, "shape": column.shape}
    )
    for chunk in column.chunks():
        file.write(chunk.tobytes())


def _write_mat5(path: Path, columns: Mapping[str, Column]) -> None:
    with importing("SciPy"):
        import scipy.io

    arrays = {name: np.concatenate([*c.chunks()]).transpose(matlab_order(len(c.shape))) for name, c in columns.items()}
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, long_field_names=True)


def _write_hdf5(path: Path, columns: Mapping[str, Column], for_matlab: bool) -> None:
    with importing("h5py"):
        import h5py

    with ShieldedFile(path) as raw, h5py.File(raw, "w", userblock_size=512 if for_matlab else None) as file:
        for name, column in columns.items():
            filled = 0
            for chunk in column.chunks():
                chunk = _as_matlab_stores(chunk) if for_matlab else chunk
                dataset = file.require_dataset(name, (column.shape[0], *chunk.shape[1:]), chunk.dtype)
                dataset[filled : filled + len(chunk)] = chunk
                filled += len(chunk)
                raw.check()
            if for_matlab:
                real = np.empty(0, column.dtype).real.dtype.name
                classes = {"float32": "single", "float64": "double", "bool": "uint8"}
                file[name].attrs["MATLAB_class"] = np.bytes_(classes.get(real, real))
    if for_matlab:
        with path.open("rb+") as head:
            head.write(b"MATLAB 7.3 MAT-file, written by torchbf. HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\x02IM")


def _as_matlab_stores(chunk: Array) -> Array:
    stored = np.ascontiguousarray(chunk.transpose(matlab_order(chunk.ndim)).T if chunk.ndim > 1 else chunk[:, None])
    if stored.dtype.kind == "c":
        return stored.view([("real", stored.real.dtype), ("imag", stored.real.dtype)])
    return stored.view(np.uint8) if stored.dtype == bool else stored
