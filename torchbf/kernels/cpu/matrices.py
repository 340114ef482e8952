"""Small matrices whose entries are packs: one matrix in each lane, one lane for each subcarrier."""

from __future__ import annotations

import numpy as np

from torchbf.kernels.cpu.compiler import in_place, routine
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.packs import (
    LANES,
    QUICK_RSQRT,
    abs2,
    conj,
    fill,
    fma,
    get,
    if_greater,
    lane,
    lane_sum,
    lanes,
    real,
    rsqrt,
    sqrt,
    zeros,
)
from torchbf.kernels.cpu.transfers import load_across, store

EXACT = 1e-30
"""The tolerance at which :func:`diagonalize` reaches double precision."""

_MOST_SWEEPS = 30
_ROWS = 4  # of a product at a time, which is what the registers hold


@in_place
def count_blocks(size: int) -> int:
    """The packs needed for ``size`` numbers."""
    return (size + LANES - 1) // LANES


@in_place
def gather(source: Array, block: int, out: Array) -> None:
    """Fill ``out`` from a block of ``source[subcarrier]``. Lanes past the last subcarrier are zero."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = load_across(source, block * LANES, i, j)


@in_place
def scatter(packs: Array, block: int, scale: float, out: Array) -> None:
    """The inverse of :func:`gather`, times ``scale``."""
    first, count = block * LANES, min(LANES, len(out) - block * LANES)
    for i in range(packs.shape[0]):
        for j in range(packs.shape[1]):
            scaled = packs[i, j] * scale
            for index in range(LANES):
                if index < count:
                    out[np.uintp(first + index), i, j] = lane(scaled, index)


@in_place
def product(a: Array, b: Array, out: Array) -> None:
    """``out = a b``, for as many columns as ``out`` has. Either factor may hold plain numbers."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = fill(0.0, out)
            for m in range(a.shape[1]):
                total = fma(a[i, m], b[m, j], total)
            out[i, j] = total


@in_place
def adjoint_product(a: Array, b: Array, out: Array) -> None:
    """``out = aᴴ b``. Either factor may hold plain numbers."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = fill(0.0, out)
            for m in range(a.shape[0]):
                total = fma(conj(a[m, i]), b[m, j], total)
            out[i, j] = total


@in_place
def product_adjoint(a: Array, b: Array, out: Array) -> None:
    """``out = a bᴴ``, for as many columns as ``a`` has. Either factor may hold plain numbers."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = fill(0.0, out)
            for m in range(a.shape[1]):
                total = fma(a[i, m], conj(b[j, m]), total)
            out[i, j] = total


@in_place
def padded_rows(rows: int) -> int:
    """The rows that :func:`multiply` needs for so many."""
    return (rows + _ROWS - 1) // _ROWS * _ROWS


@in_place
def multiply(numbers: Array, packs: Array, out: Array) -> None:
    """``out = numbers @ packs``, as plain numbers, where each row of ``packs`` is a long vector."""
    for j in range(0, len(numbers), _ROWS):
        p, q, r, s = numbers[j], numbers[j + 1], numbers[j + 2], numbers[j + 3]
        for column in range(packs.shape[1]):
            a = b = c = d = fill(0.0, packs)
            for i in range(len(packs)):
                x = packs[i, column]
                a, b, c, d = fma(x, p[i], a), fma(x, q[i], b), fma(x, r[i], c), fma(x, s[i], d)
            totals = a, b, c, d
            for offset in range(_ROWS):
                store(out, j + offset, column * lanes(packs), totals[offset])


@in_place
def gram(a: Array, out: Array) -> None:
    """``out = aᴴ a``."""
    for i in range(len(out)):
        for j in range(i + 1):
            total = fill(0.0, out)
            for m in range(len(a)):
                total = fma(conj(a[m, i]), a[m, j], total)
            out[j, i] = conj(total)
            out[i, j] = total


@in_place
def set_identity(out: Array) -> None:
    """``out = I``."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = fill(1.0 if i == j else 0.0, out)


@in_place
def cholesky(matrix: Array) -> None:
    """Overwrite a positive definite matrix's lower triangle with its factor, the diagonal inverted."""
    for j in range(len(matrix)):
        pivot = real(matrix[j, j])
        for m in range(j):
            pivot -= abs2(matrix[j, m])
        inverse = if_greater(pivot, 0.0, rsqrt(pivot), 0.0)
        matrix[j, j] = fill(inverse, matrix)
        for i in range(j + 1, len(matrix)):
            total = matrix[i, j]
            for m in range(j):
                total -= matrix[i, m] * conj(matrix[j, m])
            matrix[i, j] = total * inverse


@in_place
def solve_rows(factor: Array, rows: Array) -> None:
    """``rows ← rows A⁻¹``, given the :func:`cholesky` factor of ``A``."""
    size = len(factor)
    for j in range(size):
        for i in range(len(rows)):
            total = rows[i, j]
            for m in range(j):
                total -= rows[i, m] * conj(factor[j, m])
            rows[i, j] = total * real(factor[j, j])
    for j in range(size - 1, -1, -1):
        for i in range(len(rows)):
            total = rows[i, j]
            for m in range(j + 1, size):
                total -= rows[i, m] * factor[m, j]
            rows[i, j] = total * real(factor[j, j])


@in_place
def diagonalize(matrix: Array, vectors: Array, tolerance: float) -> None:
    """Cyclic Jacobi: leave a Hermitian matrix's falling eigenvalues on its diagonal.

    The rotations are applied to the columns of ``vectors``. Sweeps end once the off-diagonal energy is
    below ``tolerance`` times the diagonal's in every lane.
    """
    size = len(matrix)
    for _ in range(_MOST_SWEEPS):
        diagonal = outside = fill(0.0, 0.0)
        for p in range(size):
            diagonal += abs2(matrix[p, p])
            for q in range(p):
                outside += abs2(matrix[p, q])
        if lane_sum(if_greater(outside, tolerance * diagonal, 1.0, 0.0)) == 0:
            break
        negligible = diagonal * (2 * tolerance / size**2)  # entries that are all below this end the sweeps
        # In this order consecutive rotations share no index, so the CPU overlaps their square roots.
        for index_sum in range(size):
            for p in range(size):
                q = index_sum - p if p <= index_sum else index_sum - p + size
                if p < q and lane_sum(if_greater(abs2(matrix[p, q]), negligible, 1.0, 0.0)) > 0:
                    _rotate(matrix, vectors, p, q)
    for p in range(size):
        for q in range(p + 1, size):
            first, second = real(matrix[p, p]), real(matrix[q, q])
            if lane_sum(if_greater(second, first, 1.0, 0.0)) == 0:
                continue
            matrix[p, p] = fill(if_greater(second, first, second, first), matrix)
            matrix[q, q] = fill(if_greater(second, first, first, second), matrix)
            for i in range(len(vectors)):
                x, y = vectors[i, p], vectors[i, q]
                vectors[i, p] = if_greater(second, first, y, x)
                vectors[i, q] = if_greater(second, first, x, y)


@in_place
def _rotate(matrix: Array, vectors: Array, p: int, q: int) -> None:
    entry = matrix[p, q]
    energy = abs2(entry)
    half_gap = 0.5 * (real(matrix[q, q]) - real(matrix[p, p]))
    square = fma(half_gap, half_gap, energy)
    radius = if_greater(square, 1e-300, square * rsqrt(square) if QUICK_RSQRT else sqrt(square), 0.0)
    reach = radius + if_greater(0.0, half_gap, 0.0 - half_gap, half_gap)
    norm = if_greater(square, 1e-300, rsqrt(2.0 * radius * reach), 0.0)
    cosine = if_greater(square, 1e-300, reach * norm, 1.0)
    signed = if_greater(0.0, half_gap, 0.0 - norm, norm)
    sine = entry * signed
    shift = 2.0 * radius * norm * signed * energy
    matrix[p, p] -= shift
    matrix[q, q] += shift
    matrix[p, q] = matrix[q, p] = fill(0.0, matrix)
    minus_conjugate = 0.0 - conj(sine)
    for i in range(len(matrix)):
        if i != p and i != q:
            x, y = matrix[i, p], matrix[i, q]
            x, y = fma(minus_conjugate, y, cosine * x), fma(sine, x, cosine * y)
            matrix[i, p], matrix[i, q], matrix[p, i], matrix[q, i] = x, y, conj(x), conj(y)
    for i in range(len(vectors)):
        x, y = vectors[i, p], vectors[i, q]
        vectors[i, p], vectors[i, q] = fma(minus_conjugate, y, cosine * x), fma(sine, x, cosine * y)


@routine
def orthonormalizer(analog: Array, tolerance: float) -> Array:
    """``T`` such that the columns of ``analog @ T`` are orthonormal or zero, as plain numbers."""
    size = analog.shape[1]
    inner = np.zeros((size, size), np.complex128)
    matrix, vectors, rows = zeros((size, size), 0j), zeros((size, size), 0j), zeros((1, size), 0j)
    tall = analog.reshape(len(analog), 1, size)
    for block in range(count_blocks(len(analog))):
        gather(tall, block, rows)
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = fma(conj(rows[0, i]), rows[0, j], matrix[i, j])
    for i in range(size):
        for j in range(i + 1):
            entry = fill(lane_sum(matrix[i, j]), matrix)
            matrix[j, i], matrix[i, j] = conj(entry), entry
    set_identity(vectors)
    diagonalize(matrix, vectors, EXACT)
    for j in range(size):
        value = get(matrix, j, j * LANES).real
        scale = 1 / np.sqrt(value) if value > tolerance * get(matrix, 0, 0).real else 0.0
        for i in range(size):
            inner[i, j] = get(vectors, i, j * LANES) * scale
    return inner
