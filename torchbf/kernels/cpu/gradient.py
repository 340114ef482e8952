"""The true rate and its gradient by one analog matrix.

Here an analog matrix is held transposed, as packs of eight antennas. Products with the channel are in its own
precision, and the rest in double.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchbf.kernels.cpu.compiler import in_place, routine
from torchbf.kernels.cpu.digital import water_filling
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.matrices import (
    adjoint_product,
    count_blocks,
    diagonalize,
    gram,
    multiply,
    orthonormalizer,
    padded_rows,
    product,
    product_adjoint,
    set_identity,
)
from torchbf.kernels.cpu.mimo import mimo_sensitivity
from torchbf.kernels.cpu.multi_user import wmmse_mixing
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, fma, get, lane_sum, lanes, log1p, put, real, zeros
from torchbf.kernels.cpu.transfers import load, load_across, load_double, store
from torchbf.kernels.thresholds import RANK_TOLERANCE


class Objective(NamedTuple):
    """Which rate to climb. ``streams`` is 0 for the weighted sum rate of several users."""

    streams: int
    iterations: int
    total: bool
    subcarriers: int
    jacobi_tolerance: float
    groups: int = 1
    """Above 1, the analog matrix is block-diagonal, with one user's combiner in each block."""


@in_place
def transpose_in(matrix: Array, packs: Array) -> None:
    """Hold ``(antennas, chains)`` numbers as a row of packs for each chain."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            put(packs, j, i, matrix[i, j])


@in_place
def transpose_out(packs: Array, matrix: Array) -> None:
    """The inverse of :func:`transpose_in`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = get(packs, j, i)


class Workspace(NamedTuple):
    """One sample's channel, and what :func:`evaluate` works in.

    The channel's rows are numbered ``(block · rows + row) · LANES + lane``. It is held twice, so that neither
    product with it has to add up lanes.
    """

    by_antenna: Any  # (antennas, packs of rows)
    by_row: Any  # (rows, packs of antennas), conjugated
    at_antennas: Any  # (padded chains, antennas) numbers: the basis B, and then Hᴴ S
    at_rows: Any  # (padded chains, rows) numbers: E, and then S
    basis: Any  # as an analog matrix
    squares: Any  # (2, chains, chains) numbers: T, and scratch
    white: Any  # (blocks, rows, chains): E, and then S
    vectors: Any  # (blocks, chains, chains): the last eigenvectors, from which Jacobi starts
    turned: Any  # (rows, chains)
    inner: Any  # (chains, chains)


@routine
def workspace(views: Array, chains: int) -> Workspace:
    """Memory for the samples of ``views``, one at a time."""
    _, subcarriers, rows, antennas = views.shape
    blocks, padded = count_blocks(subcarriers), padded_rows(chains)
    width, height = lanes(views), blocks * rows * LANES
    row_packs, antenna_packs = (height + width - 1) // width, (antennas + width - 1) // width
    return Workspace(
        zeros((antennas, row_packs), views),
        zeros((height, antenna_packs), views),
        np.zeros((padded, antenna_packs * width), views.dtype),
        np.zeros((padded, row_packs * width), views.dtype),
        zeros((chains, count_blocks(antennas)), 0j),
        np.zeros((2, chains, chains), np.complex128),
        zeros((blocks, rows, chains), 0j),
        zeros((blocks, chains, chains), 0j),
        zeros((rows, chains), 0j),
        zeros((chains, chains), 0j),
    )


@in_place
def load_view(view: Array, space: Workspace) -> None:
    """Start on a new sample."""
    (subcarriers, rows, antennas), width, line = view.shape, lanes(view), space.at_rows
    for k in range(subcarriers):
        for m in range(rows):
            for j in range(space.by_row.shape[1]):
                space.by_row[(k // LANES * rows + m) * LANES + k % LANES, j] = conj(load(view[k], m, j * width))
    for i in range(antennas):
        for block in range(len(space.white)):
            for m in range(rows):
                store(line, 0, (block * rows + m) * LANES, load_across(view, block * LANES, m, i))
        for j in range(space.by_antenna.shape[1]):
            space.by_antenna[i, j] = load(line, 0, j * width)
    for block in range(len(space.white)):
        set_identity(space.vectors[block])


@in_place
def evaluate(
    space: Workspace,
    analog: Array,
    weights: Array,
    objective: Objective,
    one_user: bool | None,
    one_antenna: bool | None,
    reverse: bool | None,
    gradient: Array,
) -> float:
    """The rate in bit/s/Hz. Its gradient goes into ``gradient``, unless that is empty.

    Of ``one_user``, ``one_antenna`` (for each of several users) and ``reverse`` (for users with several antennas), two
    are None. Numba leaves their rates uncompiled.
    """
    at_antennas, at_rows, basis, white = space.at_antennas, space.at_rows, space.basis, space.white
    (blocks, rows, chains), whitener, scratch = white.shape, space.squares[0], space.squares[1]
    _overlaps(analog, analog, scratch, True)
    if not _invert_root(scratch, whitener):
        _drop_directions(analog, len(space.by_antenna), objective.groups, whitener)
    _mix(analog, whitener, basis)
    for j in range(chains):
        for block in range(basis.shape[1]):
            store(at_antennas, j, block * LANES, basis[j, block])
    multiply(at_antennas, space.by_antenna, at_rows)
    for block in range(blocks):
        for m in range(rows):
            for j in range(chains):
                white[block, m, j] = load_double(at_rows, j, (block * rows + m) * LANES)
    rate = 0.0
    if reverse is not None:
        streams, iterations, total, subcarriers = objective[:4]
        rate = mimo_sensitivity(white, weights, streams, reverse, subcarriers, total, iterations)
    if one_user is not None:
        rate = _single_user(white, space.vectors, space.turned, space.inner, objective)
    if one_antenna is not None:
        rate = _multi_user(white, weights, objective)
    scale = 1 / (math.log(2) * objective.subcarriers)
    if not len(gradient):
        return rate * scale
    for block in range(blocks):
        for m in range(rows):
            for j in range(chains):
                store(at_rows, j, (block * rows + m) * LANES, white[block, m, j])
    multiply(at_rows, space.by_row, at_antennas)
    for j in range(chains):
        for block in range(basis.shape[1]):
            gradient[j, block] = load_double(at_antennas, j, block * LANES)
    _leave_range(gradient, basis, whitener, scratch, 2 * scale)
    return rate * scale


@in_place
def _overlaps(a: Array, b: Array, out: Array, upper: bool) -> None:
    """``out = Aᴴ B``, as plain numbers, or only its ``upper`` triangle."""
    for i in range(len(a)):
        for j in range(np.uintp(i if upper else 0), np.uintp(len(b))):
            total = fill(0.0, a)
            for block in range(a.shape[1]):
                total = fma(conj(a[i, block]), b[j, block], total)
            out[i, j] = lane_sum(total)


@in_place
def _mix(a: Array, factors: Array, out: Array) -> None:
    """``out = A @ factors``, which are usually triangular."""
    for j in range(len(a)):
        first, stop = 0, len(a)
        while first < stop and factors[first, j] == 0:
            first += 1
        while first < stop and factors[stop - 1, j] == 0:
            stop -= 1
        for block in range(a.shape[1]):
            total = fill(0.0, out)
            for m in range(np.uintp(first), np.uintp(stop)):
                total = fma(factors[m, j], a[m, block], total)
            out[j, block] = total


@in_place
def _invert_root(inner: Array, whitener: Array) -> bool:
    """The triangular ``T`` with ``Tᴴ inner T = I``, and whether ``inner`` is surely of full rank."""
    size, energy, inverse_energy = len(inner), 0.0, 0.0
    for j in range(size):
        pivot = inner[j, j].real
        energy += pivot
        for i in range(size):
            whitener[i, j] = 1.0 if i == j else 0.0
        for m in range(j):
            share = 0j
            for i in range(m + 1):
                share += whitener[i, m].conjugate() * inner[i, j]
            pivot -= share.real * share.real + share.imag * share.imag
            for i in range(m + 1):
                whitener[i, j] -= share * whitener[i, m]
        inverse = 1 / math.sqrt(max(pivot, 1e-30))
        for i in range(j + 1):
            value = complex(whitener[i, j].real * inverse, whitener[i, j].imag * inverse)
            whitener[i, j] = value
            inverse_energy += value.real * value.real + value.imag * value.imag
    # This product of traces bounds the condition number.
    return energy * inverse_energy * RANK_TOLERANCE < 1


@routine
def _drop_directions(analog: Array, antennas: int, groups: int, whitener: Array) -> None:
    """``T`` for a matrix whose columns nearly coincide. It mixes no columns of different groups."""
    size = len(analog) // groups
    matrix = np.zeros((antennas, size), np.complex128)
    for first in range(0, len(analog), size):
        transpose_out(analog[first : first + size], matrix)
        found = orthonormalizer(matrix, RANK_TOLERANCE)
        for i in range(size):
            for j in range(len(analog)):
                whitener[first + i, j] = found[i, j - first] if first <= j < first + size else 0j


@in_place
def _leave_range(raw: Array, basis: Array, whitener: Array, scratch: Array, scale: float) -> None:
    """``raw ← scale · (I − B Bᴴ) raw Tᴴ``. ``basis`` and ``scratch`` are overwritten."""
    chains = len(raw)
    _overlaps(basis, raw, scratch, False)
    for block in range(raw.shape[1]):
        for j in range(chains):
            total = fill(0.0, raw)
            for m in range(chains):
                total = fma(scratch[m, j], basis[m, block], total)
            raw[j, block] -= total
        for j in range(chains):
            basis[j, block] = raw[j, block] * scale
    for j in range(chains):
        for m in range(chains):
            scratch[m, j] = whitener[j, m].conjugate()
    _mix(basis, scratch, raw)


@routine
def _single_user(white: Array, vectors: Array, turned: Array, inner: Array, objective: Objective) -> float:
    """Replace ``E`` by ``S``, and return the rate in nats summed over the subcarriers."""
    (blocks, rows, _), streams = white.shape, objective.streams
    gains, shares, modes = zeros((blocks, streams), 0.0), zeros((blocks, streams), 0.0), zeros((rows, streams), 0j)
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
