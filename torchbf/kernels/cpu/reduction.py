"""From a channel's matrices to tridiagonal ones with the same modes, one in each lane, in either precision."""

from __future__ import annotations

import numpy as np

from torchbf.kernels.cpu.compiler import in_place
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.packs import abs2, conj, fill, fma, if_greater, real, sqrt
from torchbf.kernels.cpu.tridiagonal import LEAST_COUPLING


@in_place
def unit_trace_gram(rows: Array, matrix: Array, least: float) -> float:
    """Fill the lower triangle with ``rows rowsᴴ`` over its trace, which is returned. Below ``least`` it is zero."""
    size, trace = len(rows), real(fill(0.0, matrix))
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
    scale = if_greater(trace, least, 1.0 / trace, 0.0)
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] *= scale
    return trace


@in_place
def tridiagonalize(matrix: Array, bands: Array, weights: Array, phases: Array, image: Array, least: float) -> None:
    """Fill the ``bands`` of a real tridiagonal matrix with the same eigenvalues.

    Reflection ``k`` is ``I − weights[k] · r rᴴ``, and its ``r`` stays above the diagonal, in row ``k − 1``. The
    ``phases`` take the couplings that the reflections leave to real ones. A column whose energy is below ``least``
    is not reflected.
    """
    size = len(matrix)
    bands[0, 0], phases[0] = real(matrix[0, 0]), fill(1.0, phases)
    for k in range(1, size):
        reflector, energy = matrix[k - 1], real(fill(0.0, matrix))
        for i in range(k, size):
            reflector[i], image[i] = matrix[i, k - 1], fill(0.0, image)
            energy += abs2(reflector[i])
        norm, head = sqrt(energy), sqrt(abs2(reflector[k]))
        phase = if_greater(head, least, reflector[k] * (1.0 / head), 1.0)
        reflector[k] += phase * norm
        weight = if_greater(energy, least, 1.0 / (energy + norm * head), 0.0)
        for i in range(np.uintp(k), np.uintp(size)):
            own = reflector[i]
            total = real(matrix[i, i]) * own
            for j in range(np.uintp(k), i):
                entry = matrix[i, j]
                total += entry * reflector[j]
                image[j] = fma(conj(entry), own, image[j])
            image[i] = total
        along = real(fill(0.0, matrix))
        for i in range(k, size):
            along += real(conj(reflector[i]) * image[i])
        for i in range(np.uintp(k), np.uintp(size)):
            own = reflector[i]
            pushed = image[i] = (0.5 * weight * along * own - image[i]) * weight
            for j in range(np.uintp(k), i + np.uintp(1)):
                matrix[i, j] = fma(own, conj(image[j]), fma(pushed, conj(reflector[j]), matrix[i, j]))
        bands[0, k], bands[1, k], bands[2, k] = real(matrix[k, k]), norm, energy + LEAST_COUPLING
        weights[k], phases[k] = weight, 0.0 - phase * phases[k - 1]
