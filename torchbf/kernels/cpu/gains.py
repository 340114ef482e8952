"""The leading gains of complex64 matrices in their own precision, which takes about half the time of double.

Rounding moves every eigenvalue of a Gram matrix by a few units in the last place of the largest. That is harmless
only to those near the largest, so a matrix with a weak mode among those asked for is left to double precision.
"""

from __future__ import annotations

from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.packs import abs2, fill, if_greater, lane, lane_sum, lanes, real, zeros
from torchbf.kernels.cpu.reduction import tridiagonalize, unit_trace_gram
from torchbf.kernels.cpu.transfers import load_across_unconverted

_WEAKEST = 1 / 16  # of the largest gain
_LEAST_TRACE, _MOST_TRACE = 1e-25, 1e30  # between these, what underflows is below rounding, and nothing overflows
_LEAST_ENERGY = 1e-18  # of a column at unit trace; the square of this is still a normal number
_SKETCH_ROWS = 4
_RANK_ONE = 0.97  # the squared norm, at unit trace, of a Gram matrix whose second mode has 1/64 of the first's gain
_QUARTERINGS = 14


def suits_single_precision(size: int, count: int) -> bool:
    """Small matrices cost little in any precision, and among many modes one is likely to be weak."""
    return size >= 16 and count <= size // 4


@kernel
def single_precision_gains(matrices: Array, values: Array) -> None:
    """The largest eigenvalues of each matrix's product with its adjoint, or −1 where they need double precision."""
    (total, size, width), count, group = matrices.shape, values.shape[1], lanes(matrices)
    rows, matrix = zeros((size, width), matrices), zeros((size, size), matrices)
    sketch, small = zeros((_SKETCH_ROWS, width), matrices), zeros((_SKETCH_ROWS, _SKETCH_ROWS), matrices)
    phases, image, zero = zeros((size,), matrices), zeros((size,), matrices), real(fill(0.0, matrices))
    bands, weights, gains = zeros((3, size + 1), zero), zeros((size,), zero), zeros((count,), zero)
    for first in range(0, total, group):
        # A few rows show a blocked user or a lone path, before any time is lost on them.
        _gather(matrices, first, sketch)
        trace, norm = unit_trace_gram(sketch, small, _LEAST_TRACE), zero
        for i in range(_SKETCH_ROWS):
            for j in range(i + 1):
                norm += abs2(small[i, j]) * (1.0 if i == j else 2.0)
        usable = if_greater(trace, _LEAST_TRACE, if_greater(norm, _RANK_ONE if count > 1 else 2.0, 0.0, 1.0), 0.0)
        if lane_sum(usable) > 0:
            _gather(matrices, first, rows)
            trace = unit_trace_gram(rows, matrix, _LEAST_TRACE)
            tridiagonalize(matrix, bands, weights, phases, image, _LEAST_ENERGY)
            for rank in range(count):
                gains[rank] = _eigenvalue(bands, rank)
            usable = if_greater(_MOST_TRACE, trace, if_greater(gains[count - 1], _WEAKEST * gains[0], usable, 0.0), 0.0)
        for index in range(min(group, total - first)):
            for rank in range(count):
                gain = lane(gains[rank], index) * lane(trace, index)
                values[first + index, rank] = gain if lane(usable, index) > 0 else -1.0


@in_place
def _gather(matrices: Array, first: int, rows: Array) -> None:
    """As many evenly spaced rows as ``rows`` has, of the matrices from ``first`` on."""
    for i in range(len(rows)):
        row = i * matrices.shape[1] // len(rows)
        for j in range(rows.shape[1]):
            rows[i, j] = load_across_unconverted(matrices, first, row, j)


@in_place
def _eigenvalue(bands: Array, rank: int) -> float:
    """The eigenvalue between 0 and 1 with ``rank`` others above it, by counting positive pivots at three probes.

    Unlike minors, pivots stay within the range of single precision. The CPU overlaps the three probes' divisions.
    """
    zero = fill(0.0, bands)
    low, width = zero, 1.0
    for _ in range(_QUARTERINGS):
        width /= 4
        x, y, z = low + width, low + 2 * width, low + 3 * width
        p = q = r = zero + 1.0
        above_x = above_y = above_z = zero
        for i in range(bands.shape[1] - 1):
            diagonal, square = bands[0, i], bands[2, i]
            p, q, r = diagonal - x - square / p, diagonal - y - square / q, diagonal - z - square / r
            # A pivot of zero makes the next one −∞, so it counts as positive.
            above_x += if_greater(0.0, p, 0.0, 1.0)
            above_y += if_greater(0.0, q, 0.0, 1.0)
            above_z += if_greater(0.0, r, 0.0, 1.0)
        low = if_greater(above_z, rank, z, if_greater(above_y, rank, y, if_greater(above_x, rank, x, low)))
    return low + width / 2
