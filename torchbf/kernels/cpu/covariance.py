"""The Gram matrix of a channel, from three eighths of a complex product's multiplications.

For ``X = A + jB``, ``XᴴX = (S − P − Pᵀ) + j(P − Pᵀ)`` with ``P = AᵀB`` and the symmetric
``S = (A + B)ᵀ(A + B)``.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchbf.kernels.cpu.launch import Array, kernel, launch, routine
from torchbf.kernels.cpu.packs import LANES, fill, fma, load, store

_ROWS = 64  # of X at a time, so that A and B stay in cache
_TILE = 2 * LANES


def covariance(channel: Tensor, amplitude: Tensor, receive: bool) -> Tensor:
    """``amplitude² Σ_k H[k]ᴴ H[k]``, or with ``H[k] H[k]ᴴ`` if ``receive``."""
    size = channel.shape[-2 if receive else -1]
    cost = channel.shape[-3:].numel() * size
    inputs = [(channel, 3), (amplitude, 0)]
    return launch(_covariance, inputs, [((size, size), channel.dtype)], receive, cost=cost)[0]


@kernel
def _covariance(channel: Array, amplitude: Array, out: Array, receive: bool) -> None:
    size = out.shape[1]
    per_subcarrier = channel.shape[3] if receive else channel.shape[2]
    rows = channel.shape[1] * per_subcarrier
    width = (size + _TILE - 1) // _TILE * _TILE
    planes, sums = _aligned(3, _ROWS, width, amplitude), _aligned(2, width, width, amplitude)
    a, b, both, cross, square = planes[0], planes[1], planes[2], sums[0], sums[1]
    for sample in range(len(channel)):
        scale = amplitude[sample]
        sums[:] = 0
        k = m = 0
        for first in range(0, rows, _ROWS):
            count = min(_ROWS, rows - first)
            for row in range(count):
                if receive:
                    for i in range(size):
                        value = channel[sample, k, i, m]
                        a[row, i], b[row, i] = value.real * scale, -value.imag * scale
                else:
                    for i in range(size):
                        value = channel[sample, k, m, i]
                        a[row, i], b[row, i] = value.real * scale, value.imag * scale
                for i in range(0, width, LANES):
                    store(both, row, i, load(a, row, i) + load(b, row, i))
                k, m = (k, m + 1) if m + 1 < per_subcarrier else (k + 1, 0)
            _accumulate(a, b, count, size, False, cross)
            _accumulate(both, both, count, size, True, square)
        for i in range(size):
            for j in range(i + 1):
                value = complex(square[i, j] - cross[i, j] - cross[j, i], cross[i, j] - cross[j, i])
                out[sample, j, i] = value.conjugate()
                out[sample, i, j] = value


@routine
def _aligned(count: int, rows: int, width: int, like: Array) -> Array:
    """Zero matrices whose rows start on cache lines, padded so that a column spreads over the cache."""
    size = count * rows * (width + _TILE)
    memory = np.zeros(size + _TILE, like.dtype)
    start = (-np.intp(memory.ctypes.data) % 64) // memory.itemsize
    return memory[start : start + size].reshape(count, rows, width + _TILE)


@routine
def _accumulate(left: Array, right: Array, rows: int, size: int, lower: bool, out: Array) -> None:
    """``out += leftᵀ right`` in tiles that fit the registers; if ``lower``, only those on that triangle."""
    for j in range(0, size, _TILE):
        for i in range(j if lower else 0, size, 4):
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
