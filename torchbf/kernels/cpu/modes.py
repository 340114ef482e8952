"""The largest squared singular values of each subcarrier: Householder reduction, then bisection."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.kernels.cpu.launch import Array, kernel, launch, routine
from torchbf.kernels.cpu.matrices import count_blocks, gather
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, if_greater, lane, real, sqrt, zeros

_BISECTIONS = 54


def mode_gains(channel: Tensor, count: int) -> Tensor:
    """Falling, in double precision."""
    wide = channel if channel.shape[-2] <= channel.shape[-1] else channel.mT
    cost = 4 * wide.shape[-3:].numel() * wide.shape[-2]
    return launch(_mode_gains, [(wide, 3)], [((wide.shape[-3], count), torch.float64)], cost=cost)[0]


@kernel
def _mode_gains(channel: Array, out: Array) -> None:
    _, subcarriers, size, width = channel.shape
    rows, matrix = zeros((size, width), 0j), zeros((size, size), 0j)
    reflector, image, couplings = zeros((size,), 0j), zeros((size,), 0j), zeros((size,), 0.0)
    for sample in range(len(channel)):
        for block in range(count_blocks(subcarriers)):
            gather(channel[sample], block, rows)
            trace = _unit_trace_gram(rows, matrix)
            _tridiagonalize(matrix, reflector, image, couplings)
            for rank in range(out.shape[2]):
                value = _eigenvalue(matrix, couplings, rank) * trace
                for index in range(min(LANES, subcarriers - block * LANES)):
                    out[sample, block * LANES + index, rank] = lane(value, index)


@routine
def _unit_trace_gram(rows: Array, matrix: Array) -> float:
    """Fill the lower triangle with ``rows rowsᴴ`` over its trace, which is returned."""
    size, trace = len(rows), fill(0.0, 0.0)
    for i in range(size):
        for m in range(rows.shape[1]):
            trace += abs2(rows[i, m])
    scale = if_greater(trace, 0.0, 1.0 / trace, 0.0)
    for i in range(0, size, 2):
        for j in range(0, i + 1, 2):
            p, q = min(i + 1, size - 1), min(j + 1, size - 1)
            a = b = c = d = fill(0.0, matrix)
            for m in range(rows.shape[1]):
                x, y, u, v = rows[i, m], rows[p, m], conj(rows[j, m]), conj(rows[q, m])
                a, b, c, d = fma(x, u, a), fma(x, v, b), fma(y, u, c), fma(y, v, d)
            matrix[i, j], matrix[i, q], matrix[p, j], matrix[p, q] = a * scale, b * scale, c * scale, d * scale
    return trace


@routine
def _tridiagonalize(matrix: Array, reflector: Array, image: Array, couplings: Array) -> None:
    """Leave the diagonal in ``matrix``, and the squared entry left of each in ``couplings``."""
    size = len(matrix)
    for k in range(1, size):
        energy = fill(0.0, 0.0)
        for i in range(k, size):
            reflector[i], image[i] = matrix[i, k - 1], fill(0.0, image)
            energy += abs2(reflector[i])
        couplings[k] = energy
        norm, head = sqrt(energy), sqrt(abs2(reflector[k]))
        reflector[k] += if_greater(head, 1e-100, reflector[k] / head, 1.0) * norm
        weight = if_greater(energy, 1e-100, 1.0 / (energy + norm * head), 0.0)
        for i in range(k, size):
            total = real(matrix[i, i]) * reflector[i]
            for j in range(k, i):
                total = fma(matrix[i, j], reflector[j], total)
                image[j] = fma(conj(matrix[i, j]), reflector[i], image[j])
            image[i] = total
        along = fill(0.0, 0.0)
        for i in range(k, size):
            along += real(conj(reflector[i]) * image[i])
        for i in range(k, size):
            image[i] = (0.5 * weight * along * reflector[i] - image[i]) * weight
            for j in range(k, i + 1):
                matrix[i, j] = fma(reflector[i], conj(image[j]), fma(image[i], conj(reflector[j]), matrix[i, j]))


@routine
def _eigenvalue(matrix: Array, couplings: Array, rank: int) -> float:
    """The eigenvalue in ``[0, 1]`` with ``rank`` others above it, by Sturm's count of positive pivots."""
    low, width = fill(0.0, 0.0), 1.0
    for _ in range(_BISECTIONS):
        width /= 2
        probe, pivot, above = low + width, fill(1.0, 0.0), fill(0.0, 0.0)
        for i in range(len(matrix)):
            pivot = real(matrix[i, i]) - probe - couplings[i] / pivot
            pivot = if_greater(pivot * pivot, 1e-200, pivot, 1e-100)
            above += if_greater(pivot, 0.0, 1.0, 0.0)
        low = if_greater(above, rank + 0.5, probe, low)
    return low
