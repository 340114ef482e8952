"""Factorisations of small Hermitian matrices, on float64 tiles."""

import triton
import triton.language as tl

from torchbf.kernels.gpu.matrices import SLAB, hermitian, multiply, read, write
from torchbf.kernels.gpu.tiles import abs2, add_product, adjoint, axes, inverse_or_zero, scaled, take, transposed

_NEGLIGIBLE = tl.constexpr(1e-34)  # a squared entry, against the matrix's squared 1-norm, that Jacobi leaves alone
_MAX_SWEEPS = tl.constexpr(40)  # convergence is quadratic, and takes about ten at the largest size


@triton.jit
def diagonalize(a: tl.tuple, part: tl.tensor = 0, parts: tl.constexpr = 1) -> tuple:
    """The eigenvalues as a row, in no order, and the eigenvectors as columns, by Jacobi's method.

    Round ``r`` of a sweep rotates every column ``j`` with column ``j xor r``. Padding is never rotated, and neither
    is a matrix that has converged, so none depends on the others in its tile. Where the registers cannot hold all rows
    of the vectors, they are split into ``parts``, of which one ``part`` is found.
    """
    count: tl.constexpr = a[0].shape[0]
    size: tl.constexpr = a[0].shape[1]
    row, column = axes(size)
    everywhere, across = tl.full((count, size, size), 0, tl.int32), tl.full((count, 1, size), 0, tl.int32) + column
    norm = tl.sum(tl.sum(tl.abs(a[0]) + tl.abs(a[1]), 2, keep_dims=True), 1, keep_dims=True)
    a = scaled(a, inverse_or_zero(norm))
    # The norm carries a NaN of the input into every result.
    kept = tl.full((count, size // parts, size), 0, tl.int32)
    ones = kept + part * (size // parts) + tl.arange(0, size // parts)[None, :, None] == column
    vectors = (tl.where(ones, 1.0, 0.0 * norm) + 0.0 * norm, kept.to(tl.float64))
    sweep = 0
    while (sweep < _MAX_SWEEPS) & (tl.max(tl.where((row != column) & (abs2(a) > _NEGLIGIBLE), 1, 0)) > 0):
        for turn in range(1, size):
            cosine, sine = _rotation(a, across, across ^ turn)
            partner = everywhere + (column ^ turn)
            vectors = add_product(scaled(vectors, cosine), take(vectors, kept + (column ^ turn), 2), sine)
            a = add_product(scaled(a, cosine), take(a, partner, 2), sine)
            a = add_product(scaled(a, transposed(cosine)), take(a, everywhere + (row ^ turn), 1), adjoint(sine))
            a = (tl.where((row ^ turn) == column, 0.0, a[0]), tl.where((row ^ turn) == column, 0.0, a[1]))
        sweep += 1
    return tl.gather(a[0], across, 1) * norm, vectors


@triton.jit
def _rotation(a: tl.tuple, own: tl.tensor, partner: tl.tensor) -> tuple:
    """For each column, its own share and its partner's in the rotation that removes their coupling."""
    diagonal = tl.gather(a[0], own, 1)
    gap = diagonal - tl.gather(diagonal, partner, 2)
    # Both columns must see exactly the same coupling, or the rotation would not be unitary. This is twice its value.
    lower = take(a, partner, 1)
    upper = take(lower, partner, 2)
    coupling = (lower[0] + upper[0], lower[1] - upper[1])
    strength = abs2(coupling)
    ratio = tl.where(strength > 4 * _NEGLIGIBLE, inverse_or_zero(tl.abs(gap) + tl.sqrt(gap * gap + strength)), 0.0)
    cosine = 1.0 / tl.sqrt(1.0 + strength * ratio * ratio)
    larger = (gap > 0) | ((gap == 0) & (own < partner))
    return cosine, scaled(coupling, tl.where(larger, ratio, -ratio) * cosine)


@triton.jit
def ranks(values: tl.tensor, size: tl.tensor) -> tl.tensor:
    """For each of the first ``size`` values in a row, how many of them come before it in rising order."""
    row, column = axes(values.shape[2])
    others = transposed(values)
    before = tl.where(row < column, ~(others > values), others < values) & (row < size)
    return tl.sum(before.to(tl.int32), 1, keep_dims=True)


@triton.jit
def inverse_factor(a: tl.tuple, size: tl.tensor) -> tuple:
    """``L⁻¹`` for the Cholesky factor ``L`` of matrices of ``size`` rows. NaN or Inf where there is none."""
    row, column = axes(a[0].shape[1])
    zeros = tl.zeros_like(a[0])
    inverse = (tl.where((row == column) & (row < size), 1.0, zeros), zeros)
    for step in range(size):
        index = tl.full(a[0].shape, 0, tl.int32) + step
        pivot_row = take(a, index, 1)
        scale = 1.0 / tl.sqrt(tl.gather(pivot_row[0], index, 2))
        multiples = scaled(take(a, index, 2), tl.where(row > step, -scale * scale, 0.0))
        a = add_product(a, multiples, pivot_row)
        inverse = add_product(scaled(inverse, tl.where(row == step, scale, 1.0)), multiples, take(inverse, index, 1))
    return inverse


@triton.jit
def orthonormalize(
    basis: tl.tuple, whitener: tl.tuple, source: tl.tuple, tolerance: tl.tensor, width: tl.constexpr
) -> None:
    """Set ``whitener`` to ``orthonormalizer(source)``, up to a unitary factor, and ``basis`` to their product."""
    row, column = axes(width)
    multiply(whitener, hermitian(source), source, width, width, tl.float64)
    gram = read(whitener, row, column, tl.float64)
    result = adjoint(inverse_factor(gram, source[2]))
    # The product of the traces bounds the condition number, so Cholesky serves unless a direction may have to go.
    regular = tl.sum(tl.where(row == column, gram[0], 0.0)) * tl.sum(abs2(result)) * tolerance < 1.0
    if not regular:
        values, vectors = diagonalize(gram)
        kept = (values > tolerance * tl.max(values)) & (column < source[2])
        result = scaled(vectors, tl.sqrt(inverse_or_zero(tl.where(kept, values, 0.0))))
    write(whitener, row, column, result)
    multiply(basis, source, whitener, SLAB // width, width, tl.float64)
