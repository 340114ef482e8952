"""The register-tiled real matrix product behind the passes over a whole channel."""

from __future__ import annotations

import numpy as np

from torchbf.kernels.cpu.launch import Array, routine
from torchbf.kernels.cpu.packs import LANES, fill, fma, load, store

TILE = 2 * LANES
"""A tile is this wide and four high. Operands must be padded to whole tiles."""


@routine
def tiled(count: int, rows: int, width: int, like: Array) -> Array:
    """Zero matrices whose rows start on cache lines, padded so that a column spreads over the cache."""
    width = (width + TILE - 1) // TILE * TILE
    size = count * rows * (width + TILE)
    memory = np.zeros(size + TILE, like.dtype)
    start = (-np.intp(memory.ctypes.data) % 64) // memory.itemsize
    return memory[start : start + size].reshape(count, rows, width + TILE)


@routine
def accumulate(left: Array, right: Array, rows: int, height: int, width: int, lower: bool, out: Array) -> None:
    """``out += leftᵀ right`` in tiles that fit the registers; if ``lower``, only those on that triangle."""
    for j in range(0, width, TILE):
        for i in range(j if lower else 0, height, 4):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = fill(0.0, out)
            column = np.uintp(i)
            for row in range(rows):
                near, far = load(right, row, j), load(right, row, j + LANES)
                x = left[row, column]
                a0, a1 = fma(x, near, a0), fma(x, far, a1)
                x = left[row, column + np.uintp(1)]
                b0, b1 = fma(x, near, b0), fma(x, far, b1)
                x = left[row, column + np.uintp(2)]
                c0, c1 = fma(x, near, c0), fma(x, far, c1)
                x = left[row, column + np.uintp(3)]
                d0, d1 = fma(x, near, d0), fma(x, far, d1)
            for offset, (near, far) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
                store(out, i + offset, j, load(out, i + offset, j) + near)
                store(out, i + offset, j + LANES, load(out, i + offset, j + LANES) + far)
