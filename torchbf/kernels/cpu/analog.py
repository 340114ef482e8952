"""Coordinate descent on an analog beamformer.

``G_j = F − B Bᴴ`` is never formed. The kernel keeps ``F V`` and ``Bᴴ v`` up to date instead, so a phase
shifter costs one pass over a column of ``F``, and none if it stays where it is. Matrices with a row for
each antenna are held transposed, as packs of eight antennas.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbf.frontend import Frontend, phase_settings
from torchbf.kernels.cpu.launch import Array, kernel, launch, routine
from torchbf.kernels.cpu.matrices import count_blocks
from torchbf.kernels.cpu.packs import conj, fill, fma, get, lane_sum, put, zeros
from torchbf.kernels.thresholds import LOADING_EPSILONS, NEGLIGIBLE_PULL


def coordinate_descent(
    covariance: Tensor, frontend: Frontend, max_sweeps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The analog matrix, and the objective after each sweep."""
    antennas, dtype = covariance.shape[-1], covariance.dtype
    analog, history = launch(
        _coordinate_descent,
        [(covariance, 2)],
        [((antennas, frontend.rf_chains), dtype), ((max_sweeps + 1,), dtype.to_real())],
        *describe(frontend, antennas),
        LOADING_EPSILONS * torch.finfo(dtype).eps,
        float(tolerance),
        cost=100 * antennas * frontend.num_phase_shifters(antennas),
    )
    return analog, history


def describe(frontend: Frontend, antennas: int) -> tuple[Array, Array]:
    """A front end as kernels take it: each chain's span, and the phase settings (none if unquantised)."""
    settings = () if frontend.phase_bits is None else phase_settings(frontend.phase_bits)
    return np.array(frontend.spans(antennas), np.intp), np.array(settings, np.complex128)


@routine
def nearest_setting(value: complex, alphabet: Array) -> complex:
    """The phase-shifter setting nearest to a non-zero number."""
    if len(alphabet) == 0:
        return value * (1 / math.sqrt(value.real**2 + value.imag**2))
    if len(alphabet) > 8:
        return alphabet[round(math.atan2(value.imag, value.real) * len(alphabet) / (2 * math.pi))]
    best, closeness = alphabet[0], value.real
    for setting in alphabet[1:]:
        overlap = value.real * setting.real + value.imag * setting.imag
        if overlap > closeness:
            best, closeness = setting, overlap
    return best


@kernel
def _coordinate_descent(
    covariance: Array, out: Array, history: Array, spans: Array, alphabet: Array, loading: float, tolerance: float
) -> None:
    antennas, chains = out.shape[1:]
    blocks = count_blocks(antennas)
    columns = zeros((antennas, blocks), 0j)
    analog, image, explained = (zeros((chains, blocks), 0j), zeros((chains, blocks), 0j), zeros((chains, blocks), 0j))
    inner, factor = np.zeros((chains, chains), np.complex128), np.zeros((chains, chains), np.complex128)
    overlap = np.zeros(chains, np.complex128)
    for sample in range(len(covariance)):
        trace = 0.0
        for i in range(antennas):
            trace += covariance[sample, i, i].real
            for m in range(antennas):
                put(columns, i, m, covariance[sample, i, m].conjugate())
        for i in range(antennas):
            put(columns, i, i, covariance[sample, i, i].real + loading * trace)
        for j in range(chains):
            for block in range(blocks):
                analog[j, block] = image[j, block] = fill(0.0, image)
            for i in range(spans[j, 0], spans[j, 1]):
                _set(analog, image, columns, j, i, 1 + 0j)
        for j in range(chains):
            _update_inner(analog, image, j, inner)
        objective = _factorize(inner, chains, factor)
        for sweep in range(history.shape[1]):
            previous = objective
            if sweep > 0:
                for j in range(chains):
                    _factorize(inner, j, factor)
                    _explain(image, inner, factor, j, spans[j], explained, overlap)
                    _update_column(
                        analog, image, columns, explained, overlap, j, spans[j], alphabet, NEGLIGIBLE_PULL * trace
                    )
                    _update_inner(analog, image, j, inner)
                objective = _factorize(inner, chains, factor)
                if not objective >= previous:
                    break
            history[sample, sweep:] = objective
            for i in range(antennas):
                for j in range(chains):
                    out[sample, i, j] = get(analog, j, i)
            if sweep > 0 and objective - previous <= tolerance * objective:
                break


@routine
def _set(analog: Array, image: Array, columns: Array, j: int, i: int, value: complex) -> None:
    change = fill(value - get(analog, j, i), image)
    put(analog, j, i, value)
    for block in range(image.shape[1]):
        image[j, block] = fma(change, columns[i, block], image[j, block])


@routine
def _update_inner(analog: Array, image: Array, j: int, inner: Array) -> None:
    """Refresh row and column ``j`` of ``Vᴴ F V``."""
    for m in range(len(inner)):
        total = fill(0.0, image)
        for block in range(image.shape[1]):
            total = fma(conj(analog[m, block]), image[j, block], total)
        inner[m, j] = lane_sum(total)
        inner[j, m] = inner[m, j].conjugate()


@routine
def _factorize(inner: Array, skip: int, factor: Array) -> float:
    """The Cholesky factor of ``I + inner`` without chain ``skip``, its diagonal inverted, and the log2-det."""
    objective = 0.0
    for j in range(len(inner)):
        pivot = 1 + inner[j, j].real
        for m in range(j):
            pivot -= factor[j, m].real ** 2 + factor[j, m].imag ** 2
        inverse = 0.0 if j == skip else 1 / np.sqrt(pivot)
        if skip == len(inner):
            objective += np.log2(pivot)
        factor[j, j] = inverse
        for i in range(j + 1, len(inner)):
            total = inner[i, j]
            for m in range(j):
                total -= factor[i, m] * factor[j, m].conjugate()
            factor[i, j] = total * inverse
    return objective


@routine
def _explain(image: Array, inner: Array, factor: Array, j: int, span: Array, explained: Array, overlap: Array) -> None:
    """``B = F V̄ L⁻ᴴ`` on chain ``j``'s antennas, and ``Bᴴ v``. Both are zero at ``j`` itself."""
    for c in range(len(inner)):
        total = inner[c, j]
        for m in range(c):
            total -= factor[c, m] * overlap[m]
        overlap[c] = total * factor[c, c].real
        for block in range(count_blocks(span[0] + 1) - 1, count_blocks(span[1])):
            pack = image[c, block]
            for m in range(c):
                pack = fma(-factor[c, m].conjugate(), explained[m, block], pack)
            explained[c, block] = pack * factor[c, c].real


@routine
def _update_column(
    analog: Array,
    image: Array,
    columns: Array,
    explained: Array,
    overlap: Array,
    j: int,
    span: Array,
    alphabet: Array,
    negligible: float,
) -> None:
    for i in range(span[0], span[1]):
        current = get(analog, j, i)
        pull, diagonal = get(image, j, i), get(columns, i, i).real
        for m in range(len(overlap)):
            weight = get(explained, m, i)
            pull -= weight * overlap[m]
            diagonal -= weight.real**2 + weight.imag**2
        pull -= diagonal * current
        value = nearest_setting(pull, alphabet) if pull.real**2 + pull.imag**2 > negligible**2 else 1 + 0j
        if value != current:
            for m in range(len(overlap)):
                overlap[m] += get(explained, m, i).conjugate() * (value - current)
            _set(analog, image, columns, j, i, value)
