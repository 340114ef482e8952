"""Other tools' channels, in our axis order."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.checks import check_count
from torchbf.io.files import PathLike, decoding
from torchbf.io.formats import list_variables, tensor_to_array
from torchbf.io.layout import resolve
from torchbf.io.variables import Array, Box, Variable, choose, in_memory, is_numeric, to_complex
from torchbf.memory import check_fits

_BYTES_AT_ONCE = 2**25


def load_channels(
    path: PathLike,
    layout: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    uplink: bool = False,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Read a .mat, .npy, .npz, .h5 or .pt file as ``(batch, subcarriers, rx, tx)``, at the file's own scale.

    Args:
        path: The file.
        layout: The names of the axes, as in "rx tx subcarrier batch", or a key of ``torchbf.io.PRESETS``. For
            a MAT file they are the axes as MATLAB shows them. None takes an array of three or four axes that
            is not MATLAB's to be in our order, with a warning.
        variable: Which array: "H", "data.H", "cells{2}", "users{:}.channel" to stack along a new first axis,
            or "re,im" for separate parts. None takes the only likely one.
        users: Group this many consecutive single-antenna users into each sample, as its rows.
        uplink: The file holds uplink channels. Transpose them, by reciprocity, into downlink ones.
        dtype: complex64 or complex128. None follows the file.
    """
    return open_channels(path, layout, variable, users=users, uplink=uplink, dtype=dtype).read()


def open_channels(
    path: PathLike,
    layout: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    uplink: bool = False,
    dtype: torch.dtype | None = None,
) -> ChannelReader:
    """As :func:`load_channels`, for reading a range of samples at a time."""
    chosen = choose(list_variables(path), variable, str(path))
    return ChannelReader(chosen, layout, users, uplink, dtype, str(path))


def as_channel(
    array: Any, layout: str, *, users: int | None = None, uplink: bool = False, dtype: torch.dtype | None = None
) -> Tensor:
    """Rearrange an array or tensor into ``(batch, subcarriers, rx, tx)``.

    The arguments are those of :func:`load_channels`. A tensor keeps its device and its gradient.
    """
    if not isinstance(array, Tensor):
        array = np.asarray(array)
        if not is_numeric(array.dtype):
            raise TypeError(f"array must be numeric, got dtype {array.dtype}")
        return ChannelReader(in_memory("array", array), layout, users, uplink, dtype, "array").read()
    outline = np.broadcast_to(tensor_to_array(torch.zeros((), dtype=array.dtype)), array.shape)
    reader = ChannelReader(in_memory("array", outline), layout, users, uplink, dtype, "array")
    (box,) = reader.boxes(0, len(reader))
    return reader.arrange(array.reshape(reader.layout.shape)[box]).to(reader.dtype).contiguous()


class ChannelReader:
    """A file's channels, read on demand. Made by :func:`open_channels`.

    Attributes:
        shape: ``(batch, subcarriers, rx, tx)``.
        dtype: The precision of what is read.
    """

    def __init__(
        self,
        variable: Variable,
        layout: str | None,
        users: int | None,
        uplink: bool,
        dtype: torch.dtype | None,
        where: str,
    ) -> None:
        if dtype not in (None, torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        self.variable, self.where = variable, where
        self.layout = resolve(variable, layout, uplink, grouped=users is not None)
        single = np.result_type(variable.dtype, np.complex64) == np.complex64
        self.dtype = dtype or (torch.complex64 if single else torch.complex128)
        self._group = 1 if users is None else check_count("users", users)
        self._grid = [self.layout.shape[axis] for axis in self.layout.batch]
        if users is not None:
            available = self._grid[-1]
            if users > available:
                raise ValueError(f"users={users} is more than the {available} users of {variable}")
            if available % users:
                warnings.warn(
                    f"the last {available % users} of {available} users fill no group and are left out", stacklevel=3
                )
            self._grid[-1] //= users
        subcarriers, rx, tx = (1 if axis is None else self.layout.shape[axis] for axis in self.layout.matrix)
        self.shape = (math.prod(self._grid), subcarriers, rx * self._group, tx)

    @property
    def rows_are_users(self) -> bool:
        """Whether the layout, or grouping, makes each row a user."""
        rows = self.layout.matrix[1]
        return self._group > 1 or (rows is not None and self.layout.names[rows] == "user")

    def __len__(self) -> int:
        return self.shape[0]

    def __str__(self) -> str:
        return f"{self.where}: {self.variable} as {' '.join(self.layout.names)!r}"

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The samples from ``start`` up to ``stop``."""
        start, stop, _ = slice(start, stop).indices(len(self))
        sample_size = math.prod(self.shape[1:]) * self.dtype.itemsize
        advice = "read it in parts with torchbf.io.open_channels, or use `torchbf solve`"
        check_fits(max(1, stop - start) * sample_size, f"{self.where}: {self.variable}", advice)
        out = torch.empty((max(0, stop - start), *self.shape[1:]), dtype=self.dtype, device="cpu")
        step, filled = max(1, _BYTES_AT_ONCE // sample_size), 0
        for first in range(start, stop, step):
            for box in self.boxes(first, min(first + step, stop)):
                part = self.arrange(self._read_box(box))
                out.numpy()[filled : filled + len(part)] = part
                filled += len(part)
        return out

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """The regions of the array that hold a range of samples, in order."""
        for ranges in _cover(self._grid, start, stop):
            box = [slice(0, size) for size in self.layout.shape]
            for axis, (low, high) in zip(self.layout.batch, ranges, strict=True):
                group = self._group if axis == self.layout.batch[-1] else 1
                box[axis] = slice(low * group, high * group)
            yield tuple(box)

    def arrange(self, values: Any) -> Any:
        """A region, as array or tensor, in the order ``(batch, subcarriers, rx, tx)``."""
        layout, is_tensor = self.layout, isinstance(values, Tensor)
        order = [axis for axis in (*layout.batch, *layout.matrix, layout.parts) if axis is not None]
        values = values.permute(order) if is_tensor else values.transpose(order)
        if layout.parts is not None and is_tensor:
            values = torch.complex(*values.to(self.dtype.to_real()).unbind(-1))
        elif layout.parts is not None:
            values = to_complex(values[..., 0], values[..., 1])
        _, subcarriers, rx, tx = self.shape
        if self._group > 1:
            return values.reshape(-1, rx, subcarriers, tx).swapaxes(1, 2)
        return values.reshape(-1, subcarriers, rx, tx)

    def _read_box(self, box: Box) -> Array:
        axes = len(self.variable.shape)
        with decoding(self.where, "readable"):
            values = self.variable.read(box[:axes] + (slice(0, 1),) * (axes - len(box)))
        return values.reshape([part.stop - part.start for part in box])


def _cover(grid: Sequence[int], start: int, stop: int) -> Iterator[list[tuple[int, int]]]:
    """Cut a range of a grid's row-major positions into rectangles."""
    if not grid:
        yield []
        return
    row_size = math.prod(grid[1:])
    while start < stop:
        row, within = divmod(start, row_size)
        whole_rows = 0 if within else (stop - start) // row_size
        if whole_rows:
            yield [(row, row + whole_rows), *((0, size) for size in grid[1:])]
            start += whole_rows * row_size
        else:
            end = min(row_size, stop - row * row_size)
            yield from ([(row, row + 1), *rest] for rest in _cover(grid[1:], within, end))
            start = row * row_size + end
