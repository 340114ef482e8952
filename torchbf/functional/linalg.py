"""Small factorisations that stay finite, forward and backward, on singular matrices.

The library decomposes matrices only through this module. On a GPU a batch then takes one launch and the host does not
wait for it, and ``torch.linalg`` never gets more matrices at once than cuSOLVER takes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_shapes
from torchbf.functional.phases import unit_phase
from torchbf.kernels.thresholds import DISTINCT_EPSILONS, RANK_TOLERANCE
from torchbf.tensors import has_derivative, made_once, per_sample, safe_rsqrt, widen

MATRICES_AT_ONCE = 8192
"""The most that one ``torch.linalg`` call gets. cuSOLVER is reported to raise near 32,000."""


def in_parts(decompose: Callable[..., Any], *matrices: Tensor) -> Any:
    """``decompose(*matrices)``, in calls of at most ``MATRICES_AT_ONCE``. It returns a tensor or a tuple of them."""
    batch = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    if math.prod(batch) <= MATRICES_AT_ONCE:
        return decompose(*matrices)
    flat = [matrix.expand(*batch, -1, -1).flatten(0, -3).split(MATRICES_AT_ONCE) for matrix in matrices]
    parts = [decompose(*part) for part in zip(*flat, strict=True)]
    if isinstance(parts[0], Tensor):
        return torch.cat(parts).unflatten(0, batch)
    return tuple(torch.cat(pieces).unflatten(0, batch) for pieces in zip(*parts, strict=True))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of Hermitian matrices. For gradients, :func:`leading_eigenpairs`."""
    return (_gpu_twin("eigh", matrix, _eigh) or _eigh)(matrix)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The rising eigenvalues of Hermitian matrices. Differentiable."""
    if kernels.gpu_backend("auto", matrix):
        return _SafeEigh.apply(matrix)[0]
    return in_parts(torch.linalg.eigvalsh, matrix)


def leading_eigenvalues(matrix: Tensor, count: int) -> Tensor:
    """The ``count`` largest eigenvalues of Hermitian matrices, falling. Only a gradient makes it find vectors."""
    if twin := _gpu_twin("leading_eigenvalues", matrix, _leading_eigenvalues):
        return twin(matrix, count)
    return eigvalsh(matrix)[..., -count:].flip(-1)


def inverse_cholesky(matrix: Tensor) -> Tensor:
    """``L⁻¹`` for the lower Cholesky factor ``L`` of positive definite matrices. Differentiable."""
    if kernels.gpu_backend("auto", matrix):
        return _InverseCholesky.apply(matrix)
    return _inverse_cholesky(matrix)


def positive_inverse(matrix: Tensor) -> Tensor:
    """The inverse of Hermitian positive definite matrices. Differentiable."""
    if kernels.gpu_backend("auto", matrix):
        factor = inverse_cholesky(matrix)
        return factor.mH @ factor
    return in_parts(lambda part: torch.linalg.inv_ex(part).inverse, matrix)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, without a check that would make the host wait. Differentiable."""
    return in_parts(lambda part: torch.linalg.cholesky_ex(part).L, matrix)


def solve_triangular(factor: Tensor, right_side: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """``torch.linalg.solve_triangular``. Differentiable."""
    return in_parts(lambda a, b: torch.linalg.solve_triangular(a, b, upper=upper, left=left), factor, right_side)


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many rows as ``matrix`` has columns."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def shifted_cholesky(gram: Tensor) -> Tensor:
    """The lower Cholesky factor of ``I + gram``."""
    return cholesky(gram + identity_like(gram))


def shifted_log2det(gram: Tensor) -> Tensor:
    """``log2 det(I + gram)`` for a positive semi-definite ``gram``."""
    if kernels.gpu_backend("auto", gram):
        inverse = inverse_cholesky(gram + identity_like(gram))
        return inverse.diagonal(dim1=-2, dim2=-1).real.reciprocal().log2().sum(-1) * 2
    return shifted_cholesky(gram).diagonal(dim1=-2, dim2=-1).real.log().sum(-1) * (2 / math.log(2))


def align_phases(columns: Tensor) -> Tensor:
    """Rotate each column to a phase that does not depend on the routine that found it. Differentiable."""
    return columns * aligning_phases(columns)


def aligning_phases(columns: Tensor) -> Tensor:
    """The factors by which :func:`align_phases` rotates, ``(..., 1, columns)``."""
    reference = made_once(_irregular_row, columns.shape[-2], columns.dtype, columns.device)
    return unit_phase(reference.expand(*columns.shape[:-2], 1, -1) @ columns).conj()


def _irregular_row(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """No symmetry of an array makes a column orthogonal to it."""
    return (1j * torch.arange(size, dtype=dtype.to_real(), device=device).square()).exp()


@kernels.takes_backend
def orthonormalizer(matrix: Tensor, tolerance: float = RANK_TOLERANCE, *, backend: str = "auto") -> Tensor:
    """``T`` such that the columns of ``matrix @ T`` are an orthonormal basis of its range, or zero.

    This stands for the paper's ``Q^(−1/2)``, and exists when columns coincide too. Differentiable, up to a
    unitary factor on the right.

    Args:
        matrix: ``(..., rows, columns)``.
        tolerance: Directions whose squared singular value is below this share of the largest are dropped.
        backend: "auto" or "torch".

    Returns:
        ``(..., columns, columns)`` in double precision.
    """
    matrix = widen(matrix)
    gram = matrix.mH @ matrix
    values, vectors = eigh(gram.detach())
    keep = values > tolerance * values[..., -1:]
    whitener = vectors * safe_rsqrt(values, keep).unsqueeze(-2)
    if not has_derivative(gram):
        return whitener
    # The factor of this near-identity changes no value. It carries the gradient, which eigh cannot where
    # eigenvalues repeat, as they always do for subarrays.
    return whitener @ inverse_cholesky(whitener.mH @ gram @ whitener + torch.diag_embed(~keep)).mH


@kernels.takes_backend
def orthonormal_basis(
    matrix: Tensor, energy: float | Tensor = 1.0, *, tolerance: float = RANK_TOLERANCE, backend: str = "auto"
) -> Tensor:
    """``√energy · matrix @ orthonormalizer(matrix)`` in the matrix's precision, up to a unitary factor."""
    check_shapes(matrix=(matrix, "rows columns"), energy=(energy, ""))
    energy = per_sample(energy, matrix, 0)
    twin = kernels.find("orthonormal_basis", backend, matrix, energy, reference=_orthonormal_basis)
    return (twin or _orthonormal_basis)(matrix, energy, tolerance)


def leading_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest eigenvalues of a Hermitian matrix, falling, and their vectors as columns.

    Differentiable for functions that ignore the vectors' phases. Rotations within a repeated eigenvalue
    get no gradient, where ``torch.linalg.eigh`` gives NaN.
    """
    values, vectors = _SafeEigh.apply(matrix) if matrix.requires_grad else eigh(matrix)
    return values[..., -count:].flip(-1), vectors[..., -count:].flip(-1)


def _gpu_twin(name: str, matrix: Tensor, reference: Callable[..., Any]) -> Callable[..., Any] | None:
    """The twin of a function that has none on the CPU, where looking for one would import Numba."""
    return kernels.find(name, "auto", matrix, reference=reference) if kernels.gpu_backend("auto", matrix) else None


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return in_parts(torch.linalg.eigh, matrix)


def _leading_eigenvalues(matrix: Tensor, count: int) -> Tensor:
    return in_parts(torch.linalg.eigvalsh, matrix)[..., -count:].flip(-1)


def _inverse_cholesky(matrix: Tensor) -> Tensor:
    return solve_triangular(cholesky(matrix), identity_like(matrix), upper=False)


def _orthonormal_basis(matrix: Tensor, energy: Tensor, tolerance: float) -> Tensor:
    basis = widen(matrix) @ orthonormalizer(matrix, tolerance)
    return (basis * energy.sqrt()[..., None, None]).to(matrix.dtype)


class _InverseCholesky(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        return (_gpu_twin("inverse_cholesky", matrix, _inverse_cholesky) or _inverse_cholesky)(matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, inverse_grad: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        inner = inverse_grad @ inverse.mH
        lower = inner.tril(-1)
        inner = lower + lower.mH + torch.diag_embed(inner.diagonal(dim1=-2, dim2=-1).real)
        return inverse.mH @ inner @ inverse * -0.5


class _SafeEigh(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        return eigh(matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
        distinct = (
            gaps.abs() > DISTINCT_EPSILONS * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
        )
        rotation = vectors.mH @ vectors_grad
        rotation = (rotation - rotation.mH) * distinct / (2 * torch.where(distinct, gaps, 1.0))
        return vectors @ (rotation + torch.diag_embed(values_grad)) @ vectors.mH
