"""The true rate and its gradient by one analog matrix.

Here an analog matrix is held transposed, as packs of eight antennas. Products with the channel are in its own
precision, and the rest in double.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchbf.kernels.cpu.digital import water_filling
from torchbf.kernels.cpu.launch import Array, routine
from torchbf.kernels.cpu.matrices import (
    adjoint_product,
    count_blocks,
    diagonalize,
    gather,
    gram,
    orthonormalizer,
    product,
    product_adjoint,
    set_identity,
)
from torchbf.kernels.cpu.multi_user import wmmse_mixing
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, get, lane_sum, log1p, put, real, zeros
from torchbf.kernels.thresholds import RANK_TOLERANCE

_COLUMNS = 4  # of the analog matrix at a time, which is what the registers hold


class Objective(NamedTuple):
    """Which rate to climb. ``streams`` is 0 for the weighted sum rate of several users."""

    streams: int
    iterations: int
    total: bool
    subcarriers: int
    jacobi_tolerance: float


@routine
def transpose_in(matrix: Array, packs: Array) -> None:
    """Hold ``(antennas, chains)`` numbers as a row of packs for each chain."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            put(packs, j, i, matrix[i, j])


@routine
def transpose_out(packs: Array, matrix: Array) -> None:
    """The inverse of :func:`transpose_in`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = get(packs, j, i)


class Workspace(NamedTuple):
    """One sample's packed channel, and what :func:`evaluate` works in."""

    channel: Any  # (blocks · rows, antennas)
    columns: Any  # (antennas, padded chains), the orthonormal basis as plain numbers
    narrow: Any  # (blocks · rows, padded chains)
    white: Any  # (blocks, rows, chains): E, and then S
    vectors: Any  # (blocks, chains, chains): the last eigenvectors, from which Jacobi starts


@routine
def workspace(views: Array, chains: int) -> Workspace:
    """Memory for the samples of ``views``, one at a time."""
    _, subcarriers, rows, antennas = views.shape
    blocks, padded = count_blocks(subcarriers), (chains + _COLUMNS - 1) // _COLUMNS * _COLUMNS
    return Workspace(
        zeros((blocks * rows, antennas), views),
        np.zeros((antennas, padded), views.dtype),
        zeros((blocks * rows, padded), views),
        zeros((blocks, rows, chains), 0j),
        zeros((blocks, chains, chains), 0j),
    )


@routine
def load_view(view: Array, space: Workspace) -> None:
    """Start on a new sample."""
    rows = view.shape[1]
    for block in range(len(space.white)):
        gather(view, block, space.channel[block * rows : (block + 1) * rows])
        set_identity(space.vectors[block])


@routine
def evaluate(space: Workspace, analog: Array, weights: Array, objective: Objective, gradient: Array) -> float:
    """The rate in bit/s/Hz. Its gradient goes into ``gradient``."""
    channel, columns, narrow, white, vectors = space
    (blocks, rows, chains), antennas = white.shape, channel.shape[1]
    basis, raw = zeros(analog.shape, 0j), zeros(analog.shape, 0j)
    whitener = _orthonormalize(analog, antennas, basis)
    transpose_out(basis, columns[:, :chains])
    for row in range(len(channel)):
        for j in range(0, chains, _COLUMNS):
            a = b = c = d = fill(0.0, channel)
            for i in range(antennas):
                x, v = channel[row, i], columns[i, j : j + _COLUMNS]
                a, b, c, d = fma(x, v[0], a), fma(x, v[1], b), fma(x, v[2], c), fma(x, v[3], d)
            narrow[row, j], narrow[row, j + 1], narrow[row, j + 2], narrow[row, j + 3] = a, b, c, d
    for block in range(blocks):
        for m in range(rows):
            for j in range(chains):
                white[block, m, j] = fill(narrow[block * rows + m, j], white)
    rate = _single_user(white, vectors, objective) if objective.streams else _multi_user(white, weights, objective)
    for block in range(blocks):
        for m in range(rows):
            for j in range(chains):
                narrow[block * rows + m, j] = fill(white[block, m, j], narrow)
    for i in range(antennas):
        for j in range(0, chains, _COLUMNS):
            a = b = c = d = fill(0.0, channel)
            for row in range(len(channel)):
                x, s = conj(channel[row, i]), narrow[row, j : j + _COLUMNS]
                a, b, c, d = fma(x, s[0], a), fma(x, s[1], b), fma(x, s[2], c), fma(x, s[3], d)
            for offset, total in enumerate((a, b, c, d)):
                if j + offset < chains:
                    put(raw, j + offset, i, lane_sum(total))
    scale = 1 / (math.log(2) * objective.subcarriers)
    _leave_range(raw, basis, whitener, 2 * scale, gradient)
    return rate * scale


@routine
def _overlap(a: Array, i: int, b: Array, j: int) -> complex:
    total = fill(0.0, a)
    for block in range(a.shape[1]):
        total = fma(conj(a[i, block]), b[j, block], total)
    return lane_sum(total)


@routine
def _add_multiple(factor: complex, a: Array, i: int, out: Array, j: int) -> None:
    for block in range(a.shape[1]):
        out[j, block] = fma(factor, a[i, block], out[j, block])


@routine
def _orthonormalize(analog: Array, antennas: int, basis: Array) -> Array:
    """Fill the zero ``basis`` with ``V T``, and return ``T``: by Gram-Schmidt where that drops no direction."""
    chains = len(analog)
    whitener = np.zeros((chains, chains), np.complex128)
    energy = inverse_energy = 0.0
    for j in range(chains):
        whitener[j, j] = 1
        _add_multiple(1 + 0j, analog, j, basis, j)
        energy += _overlap(analog, j, analog, j).real
        for m in range(j):
            share = _overlap(basis, m, basis, j)
            _add_multiple(-share, basis, m, basis, j)
            for i in range(m + 1):
                whitener[i, j] -= share * whitener[i, m]
        inverse = 1 / np.sqrt(_overlap(basis, j, basis, j).real + 1e-30)
        for block in range(basis.shape[1]):
            basis[j, block] *= inverse
        for i in range(j + 1):
            whitener[i, j] *= inverse
            inverse_energy += whitener[i, j].real ** 2 + whitener[i, j].imag ** 2
    # This product of traces bounds the condition number of VᴴV.
    if energy * inverse_energy * RANK_TOLERANCE < 1:
        return whitener
    matrix = np.zeros((antennas, chains), np.complex128)
    transpose_out(analog, matrix)
    whitener = orthonormalizer(matrix, RANK_TOLERANCE)
    for j in range(chains):
        for block in range(basis.shape[1]):
            basis[j, block] = fill(0.0, basis)
        for m in range(chains):
            _add_multiple(whitener[m, j], analog, m, basis, j)
    return whitener


@routine
def _leave_range(raw: Array, basis: Array, whitener: Array, scale: float, out: Array) -> None:
    """``out = scale · (I − B Bᴴ) raw Tᴴ``."""
    for j in range(len(raw)):
        for m in range(len(raw)):
            _add_multiple(-_overlap(basis, m, raw, j), basis, m, raw, j)
    for j in range(len(raw)):
        for block in range(raw.shape[1]):
            total = fill(0.0, out)
            for m in range(len(raw)):
                total = fma(whitener[j, m].conjugate(), raw[m, block], total)
            out[j, block] = total * scale


@routine
def _single_user(white: Array, vectors: Array, objective: Objective) -> float:
    """Replace ``E`` by ``S``, and return the rate in nats summed over the subcarriers."""
    (blocks, rows, chains), streams = white.shape, objective.streams
    gains, shares = zeros((blocks, streams), 0.0), zeros((blocks, streams), 0.0)
    turned, inner, modes = zeros((rows, chains), 0j), zeros((chains, chains), 0j), zeros((rows, streams), 0j)
    for block in range(blocks):
        product(white[block], vectors[block], turned)
        gram(turned, inner)
        diagonalize(inner, vectors[block], objective.jacobi_tolerance)
        for s in range(streams):
            gains[block, s] = real(inner[s, s])
    water_filling(gains, objective.subcarriers, objective.total, shares)
    rate = 0.0
    for block in range(blocks):
        product(white[block], vectors[block], modes)
        excess = fill(0.0, 0.0)  # Π(1 + snr) − 1, so that one logarithm serves several streams
        for s in range(streams):
            snr = shares[block, s] * gains[block, s]
            excess = fma(excess, snr, excess + snr)
            if s % LANES == LANES - 1 or s == streams - 1:
                rate, excess = rate + lane_sum(log1p(excess)), fill(0.0, 0.0)
            slope = shares[block, s] / (1.0 + snr)
            for m in range(rows):
                modes[m, s] *= slope
        product_adjoint(modes, vectors[block], white[block])
    return rate


@routine
def _multi_user(white: Array, weights: Array, objective: Objective) -> float:
    """As :func:`_single_user`, for the weighted sum rate."""
    blocks, users, chains = white.shape
    inner, mixing = zeros((blocks, users, users), 0j), zeros((blocks, users, users), 0j)
    received, precoder = zeros((users, users), 0j), zeros((users, chains), 0j)
    for block in range(blocks):
        product_adjoint(white[block], white[block], inner[block])
    wmmse_mixing(inner, weights, objective.subcarriers, objective.total, objective.iterations, -1.0, mixing)
    rate = 0.0
    for block in range(blocks):
        product(inner[block], mixing[block], received)
        for n in range(users):
            signal, disturbance = abs2(received[n, n]), fill(1.0, 0.0)
            for i in range(users):
                if i != n:
                    disturbance += abs2(received[n, i])
            ratio, slope = signal / disturbance, weights[n] / (signal + disturbance)
            rate += weights[n] * lane_sum(log1p(ratio))
            for i in range(users):
                received[n, i] *= slope if i == n else 0.0 - slope * ratio
        adjoint_product(mixing[block], white[block], precoder)
        product(received, precoder, white[block])
    return rate
