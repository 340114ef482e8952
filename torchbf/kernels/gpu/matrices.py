"""Matrices in memory, which may be as long as the array or the band.

A matrix is a tuple of a pointer, its rows and columns, their strides, and the sign of its imaginary part. It belongs to
one program, and is small enough to stay in the cache.
"""

import triton
import triton.language as tl

from torchbf.kernels.gpu.tiles import add_product, load, store

SLAB = tl.constexpr(256)
"""The entries of a tall matrix that are in registers at a time."""

_TERMS = tl.constexpr(512)  # the partial sums of a product that are in registers at a time


@triton.jit
def matrix(pointer: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tuple:
    """A matrix that is stored row by row."""
    return pointer, rows, columns, columns, 1, 1


@triton.jit
def after(other: tl.tuple, rows: tl.tensor, columns: tl.tensor) -> tuple:
    """The matrix that follows ``other`` in a workspace."""
    return matrix(other[0] + 2 * other[1] * other[2], rows, columns)


@triton.jit
def hermitian(a: tl.tuple) -> tuple:
    """``aᴴ``, without a copy."""
    return a[0], a[2], a[1], a[4], a[3], -a[5]


@triton.jit
def read(a: tl.tuple, row: tl.tensor, column: tl.tensor, dtype: tl.constexpr) -> tuple:
    """A tile of entries, with zeros beyond the matrix."""
    re, im = load(a[0], row * a[3] + column * a[4], (row < a[1]) & (column < a[2]), dtype)
    return re, im * a[5]


@triton.jit
def write(a: tl.tuple, row: tl.tensor, column: tl.tensor, value: tl.tuple) -> None:
    """Set a tile of entries. What lies beyond the matrix is dropped."""
    store(a[0], row * a[3] + column * a[4], (row < a[1]) & (column < a[2]), value)


@triton.jit
def multiply(
    out: tl.tuple,
    left: tl.tuple,
    right: tl.tuple,
    height: tl.constexpr,
    width: tl.constexpr,
    dtype: tl.constexpr,
    sign: tl.constexpr = 0,
) -> None:
    """``out = left @ right``, or with a ``sign`` ``out += sign · left @ right``, in tiles of ``height × width``."""
    depth: tl.constexpr = _TERMS // (height * width)
    for top in range(0, out[1], height):
        for side in range(0, out[2], width):
            row, column = top + tl.arange(0, height)[None, :, None], side + tl.arange(0, width)[None, None, :]
            terms = (tl.full((depth, height, width), 0, dtype), tl.full((depth, height, width), 0, dtype))
            for first in range(0, left[2], depth):
                inner = first + tl.arange(0, depth)[:, None, None]
                terms = add_product(terms, read(left, row, inner, dtype), read(right, inner, column, dtype))
            re, im = tl.sum(terms[0], 0, keep_dims=True), tl.sum(terms[1], 0, keep_dims=True)
            if sign != 0:
                old_re, old_im = read(out, row, column, dtype)
                re, im = old_re + sign * re, old_im + sign * im
            write(out, row, column, (re, im))


@triton.jit
def outer_sum(left: tl.tensor, right: tl.tensor, vectors: tl.tuple, size: tl.constexpr) -> tuple:
    """``Σ_t x_t y_tᴴ`` on each subcarrier of a block, in double precision.

    Args:
        left: Points to the ``x_t``.
        right: Points to the ``y_t``.
        vectors: Where each subcarrier starts, whether it exists, the vectors' length and stride, and their number
            and the step between them.
        size: The padded length.
    """
    starts, present, length, stride, count, step = vectors
    row, column = tl.arange(0, size)[None, :, None], tl.arange(0, size)[None, None, :]
    zeros = tl.full((starts.shape[0], size, size), 0, tl.float64)
    total = (zeros, zeros)
    for t in range(count):
        x = load(left, starts + t * step + row * stride, present & (row < length), tl.float64)
        y = load(right, starts + t * step + column * stride, present & (column < length), tl.float64)
        total = add_product(total, x, (y[0], -y[1]))
    return total


@triton.jit
def transform(
    out: tl.tensor, factor: tl.tuple, source: tl.tensor, vectors: tl.tuple, add: tl.constexpr = False
) -> None:
    """Set, or ``add`` to, each vector of ``out`` the product of ``factor`` and that of ``source``.

    ``vectors`` is as in :func:`outer_sum`.
    """
    starts, present, length, stride, count, step = vectors
    size: tl.constexpr = factor[0].shape[1]
    row, column = tl.arange(0, size)[None, :, None], tl.arange(0, size)[None, None, :]
    for t in range(count):
        x = load(source, starts + t * step + column * stride, present & (column < length), tl.float64)
        re = tl.sum(factor[0] * x[0] - factor[1] * x[1], 2, keep_dims=True)
        im = tl.sum(factor[0] * x[1] + factor[1] * x[0], 2, keep_dims=True)
        offsets, inside = starts + t * step + row * stride, present & (row < length)
        if add:
            old_re, old_im = load(out, offsets, inside, tl.float64)
            re, im = old_re + re, old_im + im
        store(out, offsets, inside, (re, im))
