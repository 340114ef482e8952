"""The leading eigenpairs of many matrices, eight at a time, and through them a channel's singular modes.

Householder reflections make each matrix tridiagonal. Bisection then finds only the eigenvalues that are asked for,
and inverse iteration only their vectors.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.gains import single_precision_gains, suits_single_precision
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import adjoint_product, count_blocks, gather, scatter
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, if_greater, lane, rsqrt, sqrt, zeros
from torchbf.kernels.cpu.reduction import tridiagonalize, unit_trace_gram
from torchbf.kernels.cpu.tridiagonal import eigenvalue, eigenvector


def mode_gains(channel: Tensor, count: int) -> Tensor:
    """The largest squared singular values: falling, as float64, and each as accurate as the channel's precision."""
    channel = channel if channel.shape[-2] <= channel.shape[-1] else channel.mT
    size, width = channel.shape[-2:]
    if channel.dtype != torch.complex64 or not suits_single_precision(size, count):
        return _run(channel, count, 0, False)[0]
    outputs = [((count,), torch.float64)]
    return launch(_gains_in_either_precision, [(channel, 2)], outputs, cost=size * size * width, group=2 * LANES)[0]


def _gains_in_either_precision(matrices: Array, values: Array) -> None:
    single_precision_gains(matrices, values)
    if (left_out := np.flatnonzero(values[:, 0] < 0)).size:
        hard = matrices if len(left_out) == len(matrices) else matrices[left_out]
        exact, no_vectors = values[left_out], np.empty((len(hard), 0, 0), np.complex128)
        _modes(hard, exact, no_vectors, no_vectors, False)
        values[left_out] = exact


def singular_triplets(channel: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`mode_gains`, and the left and the right singular vectors."""
    if channel.shape[-2] <= channel.shape[-1]:
        return _run(channel, count, count, False)
    gains, right, left = _run(channel.mH, count, count, False)
    return gains, left, right


def leading_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues of Hermitian matrices and their vectors, in double precision."""
    return _run(matrix, count, count, True)[:2]


def _run(matrices: Tensor, count: int, vectors: int, hermitian: bool) -> tuple[Tensor, Tensor, Tensor]:
    size, width = matrices.shape[-2:]
    outputs = [
        ((count,), torch.float64),
        ((size, vectors), torch.complex128),
        ((width, 0 if hermitian else vectors), torch.complex128),
    ]
    values, near, far = launch(_modes, [(matrices, 2)], outputs, hermitian, cost=size * size * width, group=LANES)
    return values, near, far


@kernel
def _modes(matrices: Array, values: Array, left: Array, right: Array, hermitian: bool) -> None:
    """Decompose each matrix if ``hermitian``, and otherwise its product with its adjoint."""
    (total, size, width), count = matrices.shape, values.shape[1]
    rows = zeros((size, width), 0j)
    matrix = rows if hermitian else zeros((size, size), 0j)
    phases, image, near, far = (
        zeros((size,), 0j),
        zeros((size,), 0j),
        zeros((size, count), 0j),
        zeros((width, count), 0j),
    )
    bands, weights = zeros((3, size + 1), 0.0), zeros((size,), 0.0)
    found, gains, scratch = zeros((count, size + 2), 0.0), zeros((count,), 0.0), zeros((2, size), 0.0)
    for block in range(count_blocks(total)):
        gather(matrices, block, rows)
        scale = _normalize(matrix) if hermitian else unit_trace_gram(rows, matrix, 1e-300)
        tridiagonalize(matrix, bands, weights, phases, image, 1e-100)
        for rank in range(count):
            value = eigenvalue(bands, rank)
            gains[rank] = (value if hermitian else if_greater(value, 0.0, value, 0.0)) * scale
            for index in range(min(LANES, total - block * LANES)):
                values[block * LANES + index, rank] = lane(gains[rank], index)
            if left.shape[2]:
                eigenvector(bands, value, rank, found, scratch)
        if left.shape[2]:
            _reflect_back(matrix, weights, phases, found, near)
            scatter(near, block, 1.0, left)
        if right.shape[2]:
            for rank in range(count):
                inverse = if_greater(gains[rank], 0.0, rsqrt(gains[rank]), 0.0)
                for i in range(size):
                    near[i, rank] *= inverse
            adjoint_product(rows, near, far)
            scatter(far, block, 1.0, right)


@in_place
def _normalize(matrix: Array) -> float:
    """Divide the lower triangle by a bound on the eigenvalues, which is returned."""
    bound = fill(0.0, 0.0)
    for i in range(len(matrix)):
        for j in range(i + 1):
            bound += abs2(matrix[i, j])
    bound = sqrt(2.0 * bound)
    scale = if_greater(bound, 0.0, 1.0 / bound, 0.0)
    for i in range(len(matrix)):
        for j in range(i + 1):
            matrix[i, j] *= scale
    return bound


@in_place
def _reflect_back(matrix: Array, weights: Array, phases: Array, found: Array, out: Array) -> None:
    """The columns of ``out`` become the original matrix's eigenvectors, from the tridiagonal one's in ``found``."""
    size = len(matrix)
    for rank in range(out.shape[1]):
        for i in range(size):
            out[i, rank] = phases[i] * found[rank, i]
        for k in range(size - 1, 0, -1):
            along = fill(0.0, out)
            for i in range(k, size):
                along -= conj(matrix[k - 1, i]) * out[i, rank]
            along *= weights[k]
            for i in range(k, size):
                out[i, rank] = fma(along, matrix[k - 1, i], out[i, rank])
