"""The digital stages of a single-user link, eight subcarriers at a time."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchbf.kernels.cpu.compiler import in_place, kernel, routine
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import (
    EXACT,
    adjoint_product,
    cholesky,
    count_blocks,
    diagonalize,
    gather,
    gram,
    orthonormalizer,
    product,
    scatter,
    set_identity,
    solve_rows,
)
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, if_greater, lane, lane_sum, real, sqrt, zeros
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE, GAIN_TOLERANCE, RANK_TOLERANCE


def digital_precoder(
    effective: Tensor, analog: Tensor, streams: int, power: Tensor, noise: Tensor, total: bool
) -> Tensor:
    """Eq. (14)."""
    subcarriers, rx, chains = effective.shape[-3:]
    inputs = [(effective, 3), (analog, 2), (power, 0), (noise, 0)]
    outputs = [((subcarriers, chains, streams), effective.dtype)]
    return launch(_digital_precoder, inputs, outputs, total, cost=subcarriers * chains**2 * (4 * rx + 40 * chains))[0]


def mmse_combiner(received: Tensor, analog: Tensor | None, noise: Tensor) -> Tensor:
    """Eq. (22)."""
    subcarriers, rx, streams = received.shape[-3:]
    chains = rx if analog is None else analog.shape[-1]
    inputs = [(received, 3), (received.new_empty(rx, 0) if analog is None else analog, 2), (noise, 0)]
    outputs = [((subcarriers, chains, streams), received.dtype)]
    return launch(_mmse_combiner, inputs, outputs, cost=16 * subcarriers * rx * streams**2)[0]


def orthonormal_basis(matrix: Tensor, energy: Tensor, tolerance: float) -> Tensor:
    """Orthogonal columns of the given energy, or zero ones, with the matrix's range."""
    cost = 40 * matrix.shape[-2] * matrix.shape[-1] ** 2
    return launch(basis_kernel, [(matrix, 2), (energy, 0)], [(matrix.shape[-2:], matrix.dtype)], tolerance, cost=cost)[
        0
    ]


@kernel
def basis_kernel(matrix: Array, energy: Array, out: Array, tolerance: float) -> None:
    """:func:`orthonormal_basis` on flat, contiguous arrays."""
    for sample in range(len(matrix)):
        basis, amplitude = _basis(matrix[sample], orthonormalizer(matrix[sample], tolerance)), np.sqrt(energy[sample])
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[sample, i, j] = basis[i, j] * amplitude


@kernel
def _digital_precoder(effective: Array, analog: Array, power: Array, noise: Array, out: Array, total: bool) -> None:
    _, subcarriers, rx, chains = effective.shape
    streams, blocks = out.shape[3], count_blocks(subcarriers)
    raw, white = zeros((rx, chains), 0j), zeros((rx, chains), 0j)
    inner, vectors = zeros((chains, chains), 0j), zeros((chains, chains), 0j)
    directions = zeros((blocks, chains, streams), 0j)
    gains, shares = zeros((blocks, streams), 0.0), zeros((blocks, streams), 0.0)
    for sample in range(len(effective)):
        whitener = orthonormalizer(analog[sample], RANK_TOLERANCE)
        # The whitener takes the SNR for now, so that the Gram matrix is near unit scale.
        gain = np.sqrt(power[sample] / noise[sample])
        for i in range(chains):
            for j in range(chains):
                whitener[i, j] *= gain
        for block in range(blocks):
            gather(effective[sample], block, raw)
            product(raw, whitener, white)
            gram(white, inner)
            set_identity(vectors)
            diagonalize(inner, vectors, EXACT)
            product(whitener, vectors, directions[block])
            for s in range(streams):
                gains[block, s] = real(inner[s, s])
        water_filling(gains, subcarriers, total, shares)
        for block in range(blocks):
            _load(directions[block], shares[block])
            scatter(directions[block], block, np.sqrt(noise[sample]), out[sample])


@in_place
def _load(directions: Array, shares: Array) -> None:
    for s in range(directions.shape[1]):
        reference = fill(0.0, directions)
        for i in range(len(directions)):
            reference = fma(directions[i, s], complex(np.cos(i * i), np.sin(i * i)), reference)
        size = abs2(reference)
        factor = sqrt(shares[s]) * if_greater(size, 0.0, conj(reference) / sqrt(size), 1.0)
        for i in range(len(directions)):
            directions[i, s] *= factor


@in_place
def water_filling(gains: Array, subcarriers: int, total: bool, shares: Array) -> None:
    """Water-fill falling ``gains[block, stream]`` with unit power a subcarrier, or on average if ``total``."""
    size, budget = (len(gains), float(subcarriers)) if total else (1, 1.0)
    for block in range(0, len(gains), size):
        _pour(gains[block : block + size], budget, total, shares[block : block + size])


@in_place
def _pour(gains: Array, budget: float, across_lanes: bool, shares: Array) -> None:
    """Lower the water until every floor that counts towards its level is under it."""
    blocks, streams = gains.shape
    best = gains[0, 0]
    if across_lanes:
        top = 0.0
        for block in range(blocks):
            for index in range(LANES):
                top = max(top, lane(gains[block, 0], index))
        best = fill(top, best)
    floors, threshold = shares, if_greater(best, 0.0, GAIN_TOLERANCE * best, 0.0)
    for block in range(blocks):
        for s in range(streams):
            gain = gains[block, s]
            floors[block, s] = if_greater(gain, threshold, (best / gain - 1.0) / best, np.inf)
    level, previous = fill(np.inf, best), -1.0
    for _ in range(blocks * streams * LANES + 1):
        volume = count = fill(0.0, best)
        for block in range(blocks):
            for s in range(streams):
                volume += if_greater(level, floors[block, s], floors[block, s], 0.0)
                count += if_greater(level, floors[block, s], 1.0, 0.0)
        if lane_sum(count) == previous:
            break
        previous = lane_sum(count)
        if across_lanes:
            volume, count = fill(lane_sum(volume), best), fill(previous, best)
        level = if_greater(count, 0.0, (budget + volume) / count, 0.0)
    for block in range(blocks):
        for s in range(streams):
            shares[block, s] = if_greater(level, floors[block, s], level - floors[block, s], 0.0)


@routine
def _basis(analog: Array, whitener: Array) -> Array:
    """``analog @ whitener``, as plain numbers."""
    basis = np.zeros(analog.shape, np.complex128)
    for i in range(len(analog)):
        for m in range(len(whitener)):
            for j in range(len(whitener)):
                basis[i, j] += analog[i, m] * whitener[m, j]
    return basis


@kernel
def _mmse_combiner(received: Array, analog: Array, noise: Array, out: Array) -> None:
    """An ``analog`` without columns stands for a fully digital receiver."""
    _, subcarriers, rx, streams = received.shape
    chains, hybrid = out.shape[2], analog.shape[2] > 0
    raw, inner = zeros((rx, streams), 0j), zeros((streams, streams), 0j)
    white = zeros((chains, streams), 0j) if hybrid else raw
    result = zeros((chains, streams), 0j) if hybrid else raw
    for sample in range(len(received)):
        whitener = orthonormalizer(analog[sample], COMBINER_RANK_TOLERANCE)
        basis = _basis(analog[sample], whitener)
        for block in range(count_blocks(subcarriers)):
            gather(received[sample], block, raw)
            if hybrid:
                adjoint_product(basis, raw, white)
            gram(white, inner)
            for s in range(streams):
                inner[s, s] += noise[sample]
            cholesky(inner)
            solve_rows(inner, white)
            if hybrid:
                product(whitener, white, result)
            scatter(result, block, 1.0, out[sample])
