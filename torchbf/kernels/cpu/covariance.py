"""The Gram matrix of a channel, from three eighths of a complex product's multiplications.

For ``X = A + jB``, ``XᴴX = (S − P − Pᵀ) + j(P − Pᵀ)`` with ``P = AᵀB`` and the symmetric
``S = (A + B)ᵀ(A + B)``.
"""

from __future__ import annotations

from torch import Tensor

from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.packs import fill, fma, get, imag, lanes, put, real, zeros
from torchbf.kernels.cpu.transfers import load, load_lane, prefetch

_ROWS = 64  # of X at a time, so that A and B stay in cache


def covariance(channel: Tensor, amplitude: Tensor, receive: bool) -> Tensor:
    """``amplitude² Σ_k H[k]ᴴ H[k]``, or with ``H[k] H[k]ᴴ`` if ``receive``."""
    size = channel.shape[-2 if receive else -1]
    cost = channel.shape[-3:].numel() * size
    inputs = [(channel, 3), (amplitude, 0)]
    return launch(_covariance, inputs, [((size, size), channel.dtype)], receive, cost=cost)[0]


@kernel
def _covariance(channel: Array, amplitude: Array, out: Array, receive: bool) -> None:
    (_, subcarriers, rx, tx), size, width = channel.shape, out.shape[1], lanes(amplitude)
    rows, count = subcarriers * (tx if receive else rx), (size + width - 1) // width
    # The extra pack completes the last tile, and spreads a column over the cache.
    planes, sums = zeros((3, _ROWS, count + 1), amplitude), zeros((2, size + 3, count + 1), amplitude)
    a, b, both, cross, square = planes[0], planes[1], planes[2], sums[0], sums[1]
    for sample in range(len(channel)):
        x, scale = channel[sample].reshape(subcarriers * rx, tx), amplitude[sample]
        for i in range(size):
            for j in range(count):
                cross[i, j] = square[i, j] = fill(0.0, sums)
        for first in range(0, rows, _ROWS):
            height = min(_ROWS, rows - first)
            for row in range(height):
                if receive:
                    k, m = divmod(first + row, tx)
                    for i in range(size):
                        value = x[k * rx + i, m]
                        put(a, row, i, value.real * scale)
                        put(b, row, i, -value.imag * scale)
                else:
                    for j in range(count):
                        values = load(x, first + row, j * width) * scale
                        a[row, j], b[row, j] = real(values), imag(values)
                for j in range(count):
                    both[row, j] = a[row, j] + b[row, j]
            ahead = 0
            for j in range(0, count, 2):
                for i in range(0, size, 4):
                    # The next rows arrive from memory while these are multiplied.
                    for _ in range(0 if receive else 8):
                        prefetch(x, first + _ROWS, ahead)
                        ahead = min(ahead + width, _ROWS * size)
                    _accumulate(a, b, height, i, j, cross)
            for j in range(0, count, 2):
                for i in range(j * width, size, 4):
                    _accumulate(both, both, height, i, j, square)
        for i in range(size):
            for j in range(i + 1):
                lower, upper = get(cross, i, j), get(cross, j, i)
                entry = complex(get(square, i, j) - lower - upper, lower - upper)
                out[sample, j, i] = entry.conjugate()
                out[sample, i, j] = entry


@in_place
def _accumulate(left: Array, right: Array, rows: int, i: int, j: int, out: Array) -> None:
    """``out += leftᵀ right`` on a tile that fits the registers: four rows from ``i``, and two packs from ``j``."""
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = fill(0.0, out)
    for row in range(rows):
        near, far = right[row, j], right[row, j + 1]
        a, b = load_lane(left, row, i), load_lane(left, row, i + 1)
        c, d = load_lane(left, row, i + 2), load_lane(left, row, i + 3)
        a0, a1, b0, b1 = fma(a, near, a0), fma(a, far, a1), fma(b, near, b0), fma(b, far, b1)
        c0, c1, d0, d1 = fma(c, near, c0), fma(c, far, c1), fma(d, near, d0), fma(d, far, d1)
    for offset, (near, far) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
        out[i + offset, j] += near
        out[i + offset, j + 1] += far
