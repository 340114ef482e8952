"""Batches of small factorisations, each batch in one launch. Unlike cuSOLVER's, they never make the host wait."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.kernels.gpu.factor import diagonalize, inverse_factor, orthonormalize, ranks
from torchbf.kernels.gpu.launch import doubles, launch, packed, padded
from torchbf.kernels.gpu.matrices import SLAB, matrix, read, write
from torchbf.kernels.gpu.tiles import axes, load, scaled, store
from torchbf.kernels.guard import OutOfRange
from torchbf.kernels.thresholds import GPU_MAX_CHAINS, GPU_MAX_FACTORED


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, rising, and the eigenvectors."""
    source = packed(hermitian, hermitian.shape[:-2], 2)
    values, vectors = source.new_empty(source.shape[:-1], dtype=source.dtype.to_real()), torch.empty_like(source)
    _launch_blocks(decompose, source, values, vectors, parts=2 if source.shape[-1] > 32 else 1)
    return values, vectors


def inverse_cholesky(hermitian: Tensor) -> Tensor:
    """The inverse of the lower Cholesky factor."""
    source = packed(hermitian, hermitian.shape[:-2], 2)
    inverse = torch.empty_like(source)
    _launch_blocks(invert, source, inverse)
    return inverse


def orthonormal_basis(source: Tensor, energy: Tensor, tolerance: float) -> Tensor:
    """Orthogonal columns of the given energy, or zero ones, with the matrix's range."""
    batch, (rows, columns) = torch.broadcast_shapes(source.shape[:-2], energy.shape), source.shape[-2:]
    width = padded(columns, GPU_MAX_CHAINS)
    basis = source.new_empty((*batch, rows, columns))
    whiteners = source.new_empty((*batch, columns, columns), dtype=torch.complex128)
    tensors = (packed(source, batch, 2), packed(energy, batch, 0), doubles(source, tolerance), basis, whiteners)
    launch(span, batch.numel(), *tensors, rows, columns, width=width, num_warps=4 if width <= 8 else 8)
    return basis


def blocking(source: Tensor) -> dict[str, int]:
    """The square matrices that one program takes, their padded size, and its warps."""
    if source.shape[-2] != source.shape[-1]:  # the torch path names the fault
        raise OutOfRange
    width = padded(source.shape[-1], GPU_MAX_FACTORED)
    return {"block": max(1, 256 // width**2), "width": width, "num_warps": 4 if width <= 16 else 8}


def _launch_blocks(kernel: triton.JITFunction, source: Tensor, *results: Tensor, parts: int = 1) -> None:
    count, size, constants = source.shape[:-2].numel(), source.shape[-1], blocking(source)
    programs = triton.cdiv(count, constants["block"]) * parts
    launch(kernel, programs, source, *results, count, size, parts=parts, **constants)


@triton.jit
def load_hermitian(
    source: tl.tensor, count: tl.tensor, size: tl.tensor, block: tl.constexpr, width: tl.constexpr, parts: tl.constexpr
) -> tuple:
    """This program's matrices from their lower triangles, as LAPACK reads them, and their indices in the batch."""
    index = tl.program_id(0).to(tl.int64) // parts * block + tl.arange(0, block)[:, None, None]
    row, column = axes(width)
    offsets = (index * size + tl.maximum(row, column)) * size + tl.minimum(row, column)
    re, im = load(source, offsets, (index < count) & (row < size) & (column < size), tl.float64)
    return (re, tl.where(row > column, im, tl.where(row < column, -im, 0.0))), index


@triton.jit(do_not_specialize=["count", "size"])
def decompose(
    source: tl.tensor,
    values: tl.tensor,
    vectors: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    block: tl.constexpr,
    width: tl.constexpr,
    parts: tl.constexpr,
) -> None:
    """The eigendecompositions of a block of matrices, with one of ``parts`` of the vectors' rows."""
    hermitian, index = load_hermitian(source, count, size, block, width, parts)
    part = tl.program_id(0) % parts
    found, columns = diagonalize(hermitian, part, parts)
    row, column = part * (width // parts) + tl.arange(0, width // parts)[None, :, None], axes(width)[1]
    place, inside = ranks(found, size), (index < count) & (column < size)
    tl.store(values + index * size + place, found, inside)  # the same from every part
    store(vectors, (index * size + row) * size + place, inside & (row < size), columns)


@triton.jit(do_not_specialize=["count", "size"])
def invert(
    source: tl.tensor,
    inverse: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    block: tl.constexpr,
    width: tl.constexpr,
    parts: tl.constexpr,
) -> None:
    """The inverse Cholesky factors of a block of matrices."""
    hermitian, index = load_hermitian(source, count, size, block, width, parts)
    row, column = axes(width)
    result = inverse_factor((tl.where((index >= count) & (row == column), 1.0, hermitian[0]), hermitian[1]), size)
    store(inverse, (index * size + row) * size + column, (index < count) & (row < size) & (column < size), result)


@triton.jit(do_not_specialize=["rows", "columns"])
def span(
    sources: tl.tensor,
    energies: tl.tensor,
    tolerance: tl.tensor,
    bases: tl.tensor,
    whiteners: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    width: tl.constexpr,
) -> None:
    """The scaled orthonormal basis of one matrix."""
    sample = tl.program_id(0).to(tl.int64)
    source = matrix(sources + 2 * sample * rows * columns, rows, columns)
    basis = matrix(bases + 2 * sample * rows * columns, rows, columns)
    whitener = matrix(whiteners + 2 * sample * columns * columns, columns, columns)
    orthonormalize(basis, whitener, source, tl.load(tolerance), width)
    amplitude, column = tl.sqrt(tl.load(energies + sample)), tl.arange(0, width)[None, None, :]
    for top in range(0, rows, SLAB // width):
        row = top + tl.arange(0, SLAB // width)[None, :, None]
        write(basis, row, column, scaled(read(basis, row, column, tl.float64), amplitude))
