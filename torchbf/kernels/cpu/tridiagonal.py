"""Single eigenpairs of real symmetric tridiagonal matrices, one matrix in each lane.

The rows of ``bands`` are the diagonal, the coupling to the left of each diagonal entry, and that coupling's square
plus ``LEAST_COUPLING``. Each row ends in an extra zero. All eigenvalues lie between −1 and 1.
"""

from __future__ import annotations

from torchbf.kernels.cpu.compiler import in_place
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.packs import fill, fma, if_greater, rsqrt

LEAST_COUPLING = 1e-36
"""It moves no eigenvalue by more than rounding, and keeps two successive minors from both being zero."""

_BISECTIONS = 55
_RESCALE_EVERY = 4  # rows, in which the squares of the minors cannot underflow
_INVERSE_ITERATIONS = 3
_LEAST_PIVOT = 1e-16


@in_place
def eigenvalue(bands: Array, rank: int) -> float:
    """The eigenvalue with ``rank`` others above it, by Sturm's count of sign agreements among the leading minors."""
    size = bands.shape[1] - 1
    low, width = fill(-1.0, 0.0), 2.0
    for _ in range(_BISECTIONS):
        width /= 2
        probe, balance = low + width, fill(0.0, 0.0)
        minor, earlier, sign = fill(1.0, 0.0), fill(0.0, 0.0), fill(1.0, 0.0)
        for i in range(size):
            minor, earlier = (bands[0, i] - probe) * minor - bands[2, i] * earlier, minor
            following = if_greater(minor, 0.0, 1.0, -1.0)
            balance, sign = fma(sign, following, balance), following
            if i % _RESCALE_EVERY == _RESCALE_EVERY - 1:
                scale = rsqrt(fma(minor, minor, earlier * earlier))
                minor, earlier = minor * scale, earlier * scale
        low = if_greater(balance, 2 * rank + 1 - size, probe, low)
    return low


@in_place
def eigenvector(bands: Array, value: float, rank: int, found: Array, scratch: Array) -> None:
    """Fill ``found[rank]`` with the unit eigenvector for ``value`` that is orthogonal to the rows before it.

    The rows of ``found`` end in two extra zeros.
    """
    size, vector = bands.shape[1] - 1, found[rank]
    # An irregular start has a share of every eigenvector, and is another for each copy of a repeated eigenvalue.
    state = rank + 1
    for i in range(size):
        state = (state * 48271 + 7919 * i) % 2147483647
        vector[i] = fill(state % 1009 - 504.3, 0.0)
    for _ in range(_INVERSE_ITERATIONS):
        _solve(bands, value, vector, scratch)
        for other in range(rank):
            along = fill(0.0, 0.0)
            for i in range(size):
                along -= found[other, i] * vector[i]
            for i in range(size):
                vector[i] = fma(along, found[other, i], vector[i])
        energy = fill(0.0, 0.0)
        for i in range(size):
            energy = fma(vector[i], vector[i], energy)
        scale = if_greater(energy, 0.0, rsqrt(energy), 0.0)
        for i in range(size):
            vector[i] *= scale


@in_place
def _solve(bands: Array, shift: float, vector: Array, upper: Array) -> None:
    """``vector ← (T − shift · I)⁻¹ vector``, by elimination with row exchanges."""
    size = bands.shape[1] - 1
    first, second, side = bands[0, 0] - shift, bands[1, 1], vector[0]
    for i in range(size):
        below, middle, beyond = bands[1, i + 1], bands[0, i + 1] - shift, bands[1, min(i + 2, size)]
        # The row below becomes the pivot row where its entry is the larger. The last row has none below it.
        theirs, ours, other_side = below * below, first * first, vector[i + 1]
        pivot = if_greater(theirs, ours, below, first)
        inverse = 1.0 / if_greater(pivot * pivot, _LEAST_PIVOT * _LEAST_PIVOT, pivot, _LEAST_PIVOT)
        upper[0, i] = if_greater(theirs, ours, middle, second) * inverse
        upper[1, i] = if_greater(theirs, ours, beyond, 0.0) * inverse
        vector[i] = if_greater(theirs, ours, other_side, side) * inverse
        lead = if_greater(theirs, ours, first, below)
        first = if_greater(theirs, ours, second, middle) - lead * upper[0, i]
        second = if_greater(theirs, ours, 0.0, beyond) - lead * upper[1, i]
        side = if_greater(theirs, ours, side, other_side) - lead * vector[i]
    for i in range(size - 1, -1, -1):
        vector[i] -= upper[0, i] * vector[i + 1] + upper[1, i] * vector[i + 2]
