"""The leading eigenvalues of Hermitian matrices, without their vectors.

One pass of reflections makes a matrix tridiagonal, and only the wanted eigenvalues are then searched for. Jacobi's
method would rotate the whole matrix some hundred times.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.kernels.gpu.launch import launch, packed
from torchbf.kernels.gpu.linalg import blocking, load_hermitian
from torchbf.kernels.gpu.tiles import abs2, add_product, adjoint, axes, inverse_or_zero, load, scaled, store

_BITS = 60  # of the search, which starts from a bound that may be some dozen times the largest eigenvalue
_NEGLIGIBLE = tl.constexpr(1e-36)  # a pivot, or a column's energy, in a matrix of unit norm


def leading_eigenvalues(hermitian: Tensor, count: int) -> Tensor:
    """The ``count`` largest eigenvalues, falling."""
    batch, size, constants = hermitian.shape[:-2], hermitian.shape[-1], blocking(hermitian)
    probes = max(4, 32 * constants["num_warps"] // constants["block"])
    values = hermitian.new_empty((*batch, count), dtype=hermitian.dtype.to_real())
    bands = hermitian.new_empty((*batch, size, 2), dtype=torch.float64)
    launch(
        bracket,
        triton.cdiv(batch.numel(), constants["block"]),
        *(packed(hermitian, batch, 2), values, bands, batch.numel(), size, count),
        probes=probes,
        passes=math.ceil(_BITS / math.log2(probes)),
        **constants,
    )
    return values


@triton.jit(do_not_specialize=["count", "size", "wanted"])
def bracket(
    source: tl.tensor,
    values: tl.tensor,
    bands: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    wanted: tl.tensor,
    block: tl.constexpr,
    width: tl.constexpr,
    probes: tl.constexpr,
    passes: tl.constexpr,
) -> None:
    """A block of matrices. Each pass cuts an eigenvalue's interval into ``probes`` parts, and keeps one.

    ``bands`` holds each diagonal entry of the tridiagonal form, with its squared coupling to the next.
    """
    a, index = load_hermitian(source, count, size, block, width, 1)
    norm = tl.sum(tl.sum(tl.abs(a[0]) + tl.abs(a[1]), 2, keep_dims=True), 1, keep_dims=True)
    a = scaled(a, inverse_or_zero(norm))
    for step in range(size):
        a, band = _reflect(a, step)
        store(bands, index * size + step, index < count, band)

    probe = tl.arange(0, probes)[None, None, :].to(tl.float64)
    for place in range(wanted):
        low, spacing = tl.full((block, 1, 1), -1.0, tl.float64), tl.full((), 2.0, tl.float64)
        for _ in range(passes):
            spacing /= probes
            above = _count_above(bands, index, count, size, low + probe * spacing)
            low += spacing * tl.max(tl.where(above > place, probe, 0.0), 2, keep_dims=True)
        # The norm carries a NaN of the input into the result.
        tl.store(values + index * wanted + place, low * norm, index < count)


@triton.jit
def _reflect(a: tl.tuple, step: tl.tensor) -> tuple:
    """Householder's step on a column: the matrix whose later rows and columns are left to do, and the band's entry."""
    row, column = axes(a[0].shape[1])
    re = tl.sum(tl.where(column == step, a[0], 0.0), 2, keep_dims=True)
    im = tl.sum(tl.where(column == step, a[1], 0.0), 2, keep_dims=True)
    diagonal = tl.sum(tl.where(row == step, re, 0.0), 1, keep_dims=True)
    v = (tl.where(row > step, re, 0.0), tl.where(row > step, im, 0.0))
    energy = tl.sum(abs2(v), 1, keep_dims=True)
    # The first entry grows by the column's length, along its own phase so that nothing cancels.
    first, length = abs2(v), tl.sqrt(energy)
    has_phase = first > _NEGLIGIBLE * energy
    growth = tl.where(has_phase, length * inverse_or_zero(tl.sqrt(first)), 0.0)
    v = (
        v[0] + tl.where(row == step + 1, tl.where(has_phase, v[0] * growth, length), 0.0),
        v[1] + tl.where(row == step + 1, v[1] * growth, 0.0),
    )
    v = scaled(v, tl.where(energy > _NEGLIGIBLE, tl.sqrt(inverse_or_zero(tl.sum(abs2(v), 1, keep_dims=True))), 0.0))
    across = adjoint(v)
    image_re = tl.sum(a[0] * across[0] + a[1] * across[1], 2, keep_dims=True)
    image_im = tl.sum(a[1] * across[0] - a[0] * across[1], 2, keep_dims=True)
    along = tl.sum(v[0] * image_re + v[1] * image_im, 1, keep_dims=True)
    w = (2 * (along * v[0] - image_re), 2 * (along * v[1] - image_im))
    return add_product(add_product(a, w, across), v, adjoint(w)), (diagonal, energy)


@triton.jit
def _count_above(bands: tl.tensor, index: tl.tensor, count: tl.tensor, size: tl.tensor, shifts: tl.tensor) -> tl.tensor:
    """The eigenvalues above each shift, which are as many as the positive pivots of the shifted matrix (Sturm)."""
    above, carried = tl.zeros(shifts.shape, tl.int32), tl.zeros_like(shifts)
    for step in range(size):
        diagonal, coupling = load(bands, index * size + step, index < count, tl.float64)
        pivot = diagonal - shifts - carried
        pivot = tl.where(tl.abs(pivot) > _NEGLIGIBLE, pivot, _NEGLIGIBLE)
        above += (pivot > 0).to(tl.int32)
        carried = coupling / pivot
    return above
