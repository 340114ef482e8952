"""Small factorisations that stay finite, forward and backward, on singular matrices."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.functional.phases import unit_phase
from torchbf.kernels.thresholds import RANK_TOLERANCE
from torchbf.tensors import per_sample, widen


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many rows as ``matrix`` has columns."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def shifted_cholesky(gram: Tensor) -> Tensor:
    """The lower Cholesky factor of ``I + gram``."""
    return torch.linalg.cholesky_ex(gram + identity_like(gram)).L


def shifted_log2det(gram: Tensor) -> Tensor:
    """``log2 det(I + gram)`` for a positive semi-definite ``gram``."""
    return shifted_cholesky(gram).diagonal(dim1=-2, dim2=-1).real.log().sum(-1) * (2 / math.log(2))


def safe_rsqrt(value: Tensor, keep: Tensor) -> Tensor:
    """``1 / √value`` where ``keep``, and 0 with a zero gradient elsewhere."""
    return torch.where(keep, value, 1.0).rsqrt() * keep


def safe_sqrt(value: Tensor) -> Tensor:
    """``√value``, with a zero gradient at 0."""
    return value * safe_rsqrt(value, value > 0)


def align_phases(columns: Tensor) -> Tensor:
    """Rotate each column to a phase that does not depend on the routine that found it. Differentiable."""
    # The reference is irregular, so that no symmetry of an array makes a column orthogonal to it.
    rows = torch.arange(columns.shape[-2], dtype=columns.dtype.to_real(), device=columns.device)[:, None]
    return columns * unit_phase((columns * (1j * rows.square()).exp()).sum(-2, keepdim=True)).conj()


def orthonormalizer(matrix: Tensor, tolerance: float = RANK_TOLERANCE) -> Tensor:
    """``T`` such that the columns of ``matrix @ T`` are an orthonormal basis of its range, or zero.

    This stands for the paper's ``Q^(−1/2)``, and exists when columns coincide too. Differentiable, up to a
    unitary factor on the right.

    Args:
        matrix: ``(..., rows, columns)``.
        tolerance: Directions whose squared singular value is below this share of the largest are dropped.

    Returns:
        ``(..., columns, columns)`` in double precision.
    """
    matrix = widen(matrix)
    gram = matrix.mH @ matrix
    values, vectors = torch.linalg.eigh(gram.detach())
    keep = values > tolerance * values[..., -1:]
    whitener = vectors * safe_rsqrt(values, keep).unsqueeze(-2)
    if not gram.requires_grad:
        return whitener
    # The factor of this near-identity changes no value. It carries the gradient, which eigh cannot where
    # eigenvalues repeat, as they always do for subarrays.
    factor = torch.linalg.cholesky_ex(whitener.mH @ gram @ whitener + torch.diag_embed(~keep)).L
    return torch.linalg.solve_triangular(factor.mH, whitener, upper=True, left=False)


def orthonormal_basis(
    matrix: Tensor, energy: float | Tensor = 1.0, *, tolerance: float = RANK_TOLERANCE, backend: str = "auto"
) -> Tensor:
    """``√energy · matrix @ orthonormalizer(matrix)`` in the matrix's precision, up to a unitary factor."""
    energy = per_sample(energy, matrix, 0)
    if twin := kernels.find("orthonormal_basis", backend, matrix, energy):
        return twin(matrix, energy, tolerance)
    return (widen(matrix) @ orthonormalizer(matrix, tolerance) * energy.sqrt()[..., None, None]).to(matrix.dtype)


def leading_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest eigenvalues of a Hermitian matrix, falling, and their vectors as columns.

    Differentiable for functions that ignore the vectors' phases. Rotations within a repeated eigenvalue
    get no gradient, where ``torch.linalg.eigh`` gives NaN.
    """
    values, vectors = _SafeEigh.apply(matrix) if matrix.requires_grad else torch.linalg.eigh(matrix)
    return values[..., -count:].flip(-1), vectors[..., -count:].flip(-1)


class _SafeEigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
        distinct = gaps.abs() > 1e3 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
        rotation = vectors.mH @ vectors_grad
        rotation = (rotation - rotation.mH) * distinct / (2 * torch.where(distinct, gaps, 1.0))
        return vectors @ (rotation + torch.diag_embed(values_grad)) @ vectors.mH
