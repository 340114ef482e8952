"""Coordinate descent on an analog beamformer.

``G_j = F − B Bᴴ`` is never formed whole. The kernel keeps ``F V`` and ``Bᴴ v`` up to date instead, once for every
eight phase shifters, and between those it needs only their own 8×8 block of ``G_j``. Matrices with a row for
each antenna are held transposed, as packs of eight antennas.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchbf.frontend import Frontend, phase_settings
from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import count_blocks
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, get, lane, lane_sum, put, zeros
from torchbf.kernels.cpu.transfers import load_double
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


@functools.lru_cache(maxsize=256)
def describe(frontend: Frontend, antennas: int) -> tuple[Array, Array]:
    """A front end as kernels take it: each chain's span, and the phase settings (none if unquantised).

    The arrays are shared, so never write to them.
    """
    settings = () if frontend.phase_bits is None else phase_settings(frontend.phase_bits)
    return np.array(frontend.spans(antennas), np.intp), np.array(settings, np.complex128)


@in_place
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
    # The extra pack in a row of F spreads a column over the cache.
    columns, diagonal = zeros((blocks * LANES, blocks + 1), 0j), zeros((1, blocks), 0.0)
    analog, image, explained = zeros((chains, blocks), 0j), zeros((chains, blocks), 0j), zeros((chains, blocks), 0j)
    inner, factor = np.zeros((chains, chains), np.complex128), np.zeros((chains, chains), np.complex128)
    overlap = np.zeros(chains, np.complex128)
    state = columns, diagonal, analog, image, explained, overlap
    for sample in range(len(covariance)):
        trace = 0.0
        for i in range(antennas):
            trace += covariance[sample, i, i].real
            for block in range(blocks):
                columns[i, block] = conj(load_double(covariance[sample], i, block * LANES))
        for i in range(antennas):
            put(diagonal, 0, i, covariance[sample, i, i].real + loading * trace)
            put(columns, i, i, get(diagonal, 0, i))
        for j in range(chains):
            for block in range(blocks):
                analog[j, block] = image[j, block] = fill(0.0, image)
            for i in range(spans[j, 0], spans[j, 1]):
                put(analog, j, i, 1.0)
                for block in range(blocks):
                    image[j, block] += columns[i, block]
        for j in range(chains):
            _update_inner(analog, image, j, inner)
        objective = _factorize(inner, chains, factor)
        for sweep in range(history.shape[1]):
            previous = objective
            if sweep > 0:
                for j in range(chains):
                    _factorize(inner, j, factor)
                    _explain(image, inner, factor, j, spans[j], explained, overlap)
                    _update_column(state, j, spans[j], alphabet, NEGLIGIBLE_PULL * trace)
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


@in_place
def _update_inner(analog: Array, image: Array, j: int, inner: Array) -> None:
    """Refresh row and column ``j`` of ``Vᴴ F V``."""
    for m in range(len(inner)):
        total = fill(0.0, image)
        for block in range(image.shape[1]):
            total = fma(conj(analog[m, block]), image[j, block], total)
        inner[m, j] = lane_sum(total)
        inner[j, m] = inner[m, j].conjugate()


@in_place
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


@in_place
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


@in_place
def _update_column(state: tuple[Array, ...], j: int, span: Array, alphabet: Array, negligible: float) -> None:
    columns, diagonal, analog, image, explained, overlap = state
    for block in range(span[0] // LANES, count_blocks(span[1])):
        first, before = block * LANES, analog[j, block]
        pulls, own = image[j, block], diagonal[0, block]
        for m in range(len(overlap)):
            pulls -= explained[m, block] * overlap[m]
            own -= abs2(explained[m, block])
        pulls -= own * before
        for index in range(max(span[0] - first, 0), min(span[1] - first, LANES)):
            i = np.uintp(first + index)
            coupling = fill(0.0, image)
            for m in range(len(overlap)):
                if m != j:
                    coupling = fma(explained[m, block], conj(get(explained, m, i)), coupling)
            pull = lane(pulls, index)
            energy = pull.real * pull.real + pull.imag * pull.imag
            if not energy > negligible * negligible:
                value = 1 + 0j
            elif len(alphabet):
                value = nearest_setting(pull, alphabet)
            else:
                scale = math.sqrt(energy) * (1 / energy)
                value = complex(pull.real * scale, pull.imag * scale)
            pulls = fma(columns[i, block] - coupling, value - get(analog, j, i), pulls)
            put(analog, j, i, value)
        change = analog[j, block] - before
        if lane_sum(abs2(change)) == 0:
            continue
        for m in range(len(overlap)):
            overlap[m] += lane_sum(conj(explained[m, block]) * change)
        for other in range(image.shape[1]):
            even, odd = image[j, other], fill(0.0, image)
            for index in range(0, LANES, 2):
                even = fma(lane(change, index), columns[first + index, other], even)
                odd = fma(lane(change, index + 1), columns[first + index + 1, other], odd)
            image[j, other] = even + odd
