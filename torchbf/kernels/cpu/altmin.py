"""The alternations of PE-AltMin and SDR-AltMin, with a sample's target in cache throughout."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels.cpu.analog import describe
from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import (
    EXACT,
    count_blocks,
    diagonalize,
    gram,
    multiply,
    padded_rows,
    product,
    product_adjoint,
    set_identity,
)
from torchbf.kernels.cpu.packs import LANES, abs2, conj, fill, if_greater, lane_sum, put, real, rsqrt, zeros
from torchbf.kernels.cpu.transfers import load, load_across, store
from torchbf.kernels.thresholds import RANK_TOLERANCE


def extract_phases(target: Tensor, start: Tensor, frontend: Frontend, max_iterations: int, tolerance: float) -> Tensor:
    """The unquantised analog matrix, from a complex128 target."""
    antennas, chains = start.shape[-2:]
    settings = describe(frontend, antennas)[0], frontend.connection == "partial", max_iterations, float(tolerance)
    outputs = [((antennas, chains), target.dtype)]
    cost = 100 * target.shape[-3:].numel() * chains
    return launch(_extract_phases, [(target, 3), (start, 2)], outputs, *settings, cost=cost)[0]


@kernel
def _extract_phases(
    target: Array, start: Array, out: Array, spans: Array, subarrays: bool, max_iterations: int, tolerance: float
) -> None:
    """The target's columns are numbered ``(block · streams + stream) · LANES + lane``. Analog matrices are adjoint."""
    (_, subcarriers, antennas, streams), chains = target.shape, start.shape[2]
    blocks, antenna_blocks = count_blocks(subcarriers), count_blocks(antennas)
    by_antenna, by_column = (
        zeros((antennas, blocks * streams), 0j),
        zeros((blocks * streams * LANES, antenna_blocks), 0j),
    )
    analog = np.zeros((padded_rows(chains), antenna_blocks * LANES), np.complex128)
    pull, digital = np.zeros(analog.shape, np.complex128), np.zeros((len(analog), len(by_column)), np.complex128)
    mask, fit, turned = zeros((chains, antenna_blocks), 0.0), zeros((chains, streams), 0j), zeros((chains, streams), 0j)
    inner, vectors = zeros((streams, streams), 0j), zeros((streams, streams), 0j)
    for j in range(chains):
        for i in range(spans[j, 0], spans[j, 1]):
            put(mask, j, i, 1.0)
    for sample in range(len(target)):
        for i in range(antennas):
            for j in range(chains):
                analog[j, i] = start[sample, i, j].conjugate()
            for s in range(streams):
                for block in range(blocks):
                    by_antenna[i, block * streams + s] = load_across(target[sample], block * LANES, i, s)
                for k in range(subcarriers):
                    column = (k // LANES * streams + s) * LANES + k % LANES
                    put(by_column, column, i, target[sample, k, i, s].conjugate())
        previous = 0.0
        for _ in range(max_iterations):
            multiply(analog, by_antenna, digital)
            for block in range(blocks):
                for j in range(chains):
                    for s in range(streams):
                        fit[j, s] = load(digital, j, (block * streams + s) * LANES)
                if subarrays:
                    _fix_power(fit, spans)
                else:
                    _make_semi_unitary(fit, inner, vectors, turned)
                for j in range(chains):
                    for s in range(streams):
                        store(digital, j, (block * streams + s) * LANES, fit[j, s])
            multiply(digital, by_column, pull)
            agreement = fill(0.0, 0.0)
            for j in range(chains):
                for block in range(antenna_blocks):
                    agreement += real(conj(load(analog, j, block * LANES)) * load(pull, j, block * LANES))
            score = lane_sum(agreement)
            if not score - previous > tolerance * score:
                break
            previous = score
            for j in range(chains):
                for block in range(antenna_blocks):
                    value = load(pull, j, block * LANES)
                    phase = if_greater(abs2(value), 0.0, value * rsqrt(abs2(value)), 1.0)
                    store(analog, j, block * LANES, phase * mask[j, block])
        for i in range(antennas):
            for j in range(chains):
                out[sample, i, j] = analog[j, i].conjugate()


@in_place
def _fix_power(fit: Array, spans: Array) -> None:
    """From the overlaps with the subarrays to the digital matrix of unit power."""
    power = fill(0.0, 0.0)
    for j in range(len(fit)):
        for s in range(fit.shape[1]):
            power += abs2(fit[j, s]) * (1 / (spans[j, 1] - spans[j, 0]))
    scale = if_greater(power, 0.0, rsqrt(power), 0.0)
    for j in range(len(fit)):
        for s in range(fit.shape[1]):
            fit[j, s] *= scale * (1 / (spans[j, 1] - spans[j, 0]))


@in_place
def _make_semi_unitary(fit: Array, inner: Array, vectors: Array, turned: Array) -> None:
    """Replace a matrix by its polar factor."""
    gram(fit, inner)
    set_identity(vectors)
    diagonalize(inner, vectors, EXACT)
    product(fit, vectors, turned)
    for s in range(len(inner)):
        value = real(inner[s, s])
        scale = if_greater(value, RANK_TOLERANCE * real(inner[0, 0]), rsqrt(value), 0.0)
        for j in range(len(fit)):
            turned[j, s] *= scale
    product_adjoint(turned, vectors, fit)
