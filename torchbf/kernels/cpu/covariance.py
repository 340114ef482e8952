"""The Gram matrix of a channel, from three eighths of a complex product's multiplications.

For ``X = A + jB``, ``XᴴX = (S − P − Pᵀ) + j(P − Pᵀ)`` with ``P = AᵀB`` and the symmetric
``S = (A + B)ᵀ(A + B)``.
"""

from __future__ import annotations

from torch import Tensor

from torchbf.kernels.cpu.launch import Array, kernel, launch
from torchbf.kernels.cpu.packs import LANES, load, store
from torchbf.kernels.cpu.tiles import TILE, accumulate, tiled

_ROWS = 64  # of X at a time, so that A and B stay in cache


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
    width = (size + TILE - 1) // TILE * TILE
    planes, sums = tiled(3, _ROWS, width, amplitude), tiled(2, width, width, amplitude)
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
            accumulate(a, b, count, size, size, False, cross)
            accumulate(both, both, count, size, size, True, square)
        for i in range(size):
            for j in range(i + 1):
                value = complex(square[i, j] - cross[i, j] - cross[j, i], cross[i, j] - cross[j, i])
                out[sample, j, i] = value.conjugate()
                out[sample, i, j] = value
