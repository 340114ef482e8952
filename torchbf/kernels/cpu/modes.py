"""The leading eigenpairs of many matrices, eight at a time, and through them a channel's singular modes.

Householder reflections make each matrix tridiagonal. Bisection then finds only the eigenvalues that are asked for,
and inverse iteration only their vectors.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbf.kernels.cpu.launch import Array, in_place, kernel, launch
from torchbf.kernels.cpu.matrices import adjoint_product, count_blocks, gather, scatter
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, if_greater, lane, real, rsqrt, sqrt, zeros
from torchbf.kernels.cpu.tridiagonal import LEAST_COUPLING, eigenvalue, eigenvector


def mode_gains(channel: Tensor, count: int) -> Tensor:
    """The largest squared singular values: falling, in double precision."""
    return _run(channel if channel.shape[-2] <= channel.shape[-1] else channel.mT, count, 0, False)[0]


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
        scale = _normalize(matrix) if hermitian else _unit_trace_gram(rows, matrix)
        _tridiagonalize(matrix, bands, weights, phases, image)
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
def _unit_trace_gram(rows: Array, matrix: Array) -> float:
    """Fill the lower triangle with ``rows rowsᴴ`` over its trace, which is returned."""
    size, trace = len(rows), fill(0.0, 0.0)
    for i in range(0, size, 2):
        for j in range(0, i + 1, 2):
            p, q = min(i + 1, size - 1), min(j + 1, size - 1)
            a = b = c = d = fill(0.0, matrix)
            for m in range(rows.shape[1]):
                x, y, u, v = rows[i, m], rows[p, m], conj(rows[j, m]), conj(rows[q, m])
                a, b, c, d = fma(x, u, a), fma(x, v, b), fma(y, u, c), fma(y, v, d)
            matrix[i, j], matrix[i, q], matrix[p, j], matrix[p, q] = a, b, c, d
    for i in range(size):
        trace += real(matrix[i, i])
    scale = if_greater(trace, 1e-300, 1.0 / trace, 0.0)
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] *= scale
    return trace


@in_place
def _tridiagonalize(matrix: Array, bands: Array, weights: Array, phases: Array, image: Array) -> None:
    """Fill the ``bands`` of a real tridiagonal matrix with the same eigenvalues.

    Reflection ``k`` is ``I − weights[k] · r rᴴ``, and its ``r`` stays above the diagonal, in row ``k − 1``. The
    ``phases`` take the couplings that the reflections leave to real ones.
    """
    size = len(matrix)
    bands[0, 0], phases[0] = real(matrix[0, 0]), fill(1.0, phases)
    for k in range(1, size):
        reflector, energy = matrix[k - 1], fill(0.0, 0.0)
        for i in range(k, size):
            reflector[i], image[i] = matrix[i, k - 1], fill(0.0, image)
            energy += abs2(reflector[i])
        norm, head = sqrt(energy), sqrt(abs2(reflector[k]))
        phase = if_greater(head, 1e-100, reflector[k] * (1.0 / head), 1.0)
        reflector[k] += phase * norm
        weight = if_greater(energy, 1e-100, 1.0 / (energy + norm * head), 0.0)
        for i in range(np.uintp(k), np.uintp(size)):
            own = reflector[i]
            total = real(matrix[i, i]) * own
            for j in range(np.uintp(k), i):
                entry = matrix[i, j]
                total += entry * reflector[j]
                image[j] = fma(conj(entry), own, image[j])
            image[i] = total
        along = fill(0.0, 0.0)
        for i in range(k, size):
            along += real(conj(reflector[i]) * image[i])
        for i in range(np.uintp(k), np.uintp(size)):
            own = reflector[i]
            pushed = image[i] = (0.5 * weight * along * own - image[i]) * weight
            for j in range(np.uintp(k), i + np.uintp(1)):
                matrix[i, j] = fma(own, conj(image[j]), fma(pushed, conj(reflector[j]), matrix[i, j]))
        bands[0, k], bands[1, k], bands[2, k] = real(matrix[k, k]), norm, energy + LEAST_COUPLING
        weights[k], phases[k] = weight, 0.0 - phase * phases[k - 1]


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
