"""One array as a numbered sequence of links, each a ``(subcarriers, rx, tx)`` channel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.io.files import decoding
from torchbf.io.layout import Layout
from torchbf.io.variables import Array, Box, Variable, to_complex


@dataclass(frozen=True)
class Links:
    """The links of one array, in the order of its layout's batch axes. ``where`` names it in messages."""

    variable: Variable
    layout: Layout
    where: str

    @property
    def grid(self) -> list[int]:
        """The sizes of the batch axes."""
        return [self.layout.shape[axis] for axis in self.layout.batch]

    def __len__(self) -> int:
        return math.prod(self.grid)

    def positions(self) -> Array:
        """Each link's number when the batch axes are counted in the array's own order."""
        ranks = np.argsort(np.argsort(self.layout.batch))
        own_order = [self.layout.shape[axis] for axis in sorted(self.layout.batch)]
        return np.arange(len(self)).reshape(own_order).transpose(ranks).ravel()

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """The regions that hold a range of links, in order."""
        for ranges in _cover(self.grid, start, stop):
            box = [slice(0, size) for size in self.layout.shape]
            for axis, (low, high) in zip(self.layout.batch, ranges, strict=True):
                box[axis] = slice(low, high)
            yield tuple(box)

    def read(self, start: int, out: Array) -> None:
        """Fill ``out`` with the links from ``start`` on."""
        filled = 0
        for box in self.boxes(start, start + len(out)):
            part = self.arrange(self._read_box(box, self.layout.splits))
            out[filled : filled + len(part)] = part
            filled += len(part)

    def arrange(self, values: Any) -> Any:
        """A region, as array or tensor with the layout's axes, in the order ``(links, subcarriers, rx, tx)``."""
        layout, is_tensor = self.layout, isinstance(values, Tensor)
        order = [axis for axis in (*layout.batch, *sum(layout.matrix, ()), layout.parts) if axis is not None]
        values = values.permute(order) if is_tensor else values.transpose(order)
        if layout.parts is not None:
            values = (torch.complex if is_tensor else to_complex)(values[..., 0], values[..., 1])
        return values.reshape(-1, *layout.matrix_shape)

    def _read_box(self, box: Box, splits: tuple[int, ...]) -> Array:
        """The values of a region, whose axes at ``splits`` are each stored as one with the next."""
        sizes = [edge.stop - edge.start for edge in box]
        if not splits:
            return self._read_stored(box).reshape(sizes)
        axis, length = splits[-1], self.layout.shape[splits[-1] + 1]
        before, (outer, inner), after = box[:axis], box[axis : axis + 2], box[axis + 2 :]
        if sizes[axis + 1] == length:
            run = slice(outer.start * length, outer.stop * length)
            return self._read_box((*before, run, *after), splits[:-1]).reshape(sizes)
        runs = (slice(row * length + inner.start, row * length + inner.stop) for row in range(outer.start, outer.stop))
        return np.stack([self._read_box((*before, run, *after), splits[:-1]) for run in runs], axis)

    def _read_stored(self, box: Box) -> Array:
        axes = len(self.variable.shape)
        with decoding(self.where, "readable"):
            return self.variable.read(box[:axes] + (slice(0, 1),) * (axes - len(box)))


def taps_to_subcarriers(taps: Tensor, subcarriers: int, centered: bool = False) -> Tensor:
    """``H[k] = Σ_d h[d] exp(−2πj·k·d/K)`` along axis 1 of ``(links, taps, rx, tx)``. Differentiable.

    ``centered`` puts ``k − K//2`` in the place of ``k``, so that the frequency rises along the axis.
    """
    if taps.shape[1] > subcarriers:
        # Taps that lie K apart have the same phase on every subcarrier. The FFT alone would cut the late ones off.
        padded = torch.nn.functional.pad(taps, (0, 0, 0, 0, 0, -taps.shape[1] % subcarriers))
        taps = padded.unflatten(1, (-1, subcarriers)).sum(1)
    band = torch.fft.fft(taps, subcarriers, dim=1)
    return torch.fft.fftshift(band, 1) if centered else band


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
