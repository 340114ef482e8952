"""WMMSE in the users' subspace, eight subcarriers at a time."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchbf.kernels.cpu.compiler import in_place, kernel, routine
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import (
    adjoint_product,
    cholesky,
    count_blocks,
    gather,
    orthonormalizer,
    product,
    product_adjoint,
    scatter,
    solve_rows,
)
from torchbf.kernels.cpu.packs import abs2, conj, fill, if_greater, lane_sum, log1p, real, sqrt, zeros
from torchbf.kernels.cpu.subsets import best_subsets
from torchbf.kernels.subsets import ZERO_FORCING_RIDGE
from torchbf.kernels.thresholds import IMPROVEMENT, RANK_TOLERANCE


def wmmse(
    effective: Tensor,
    analog: Tensor | None,
    power: Tensor,
    noise: Tensor,
    weights: Tensor,
    total: bool,
    max_iterations: int,
    tolerance: float,
) -> Tensor:
    """The WMMSE digital precoder."""
    subcarriers, users, chains = effective.shape[-3:]
    analog = effective.new_empty(1, 0) if analog is None else analog
    inputs = [(effective, 3), (analog, 2), (power, 0), (noise, 0), (weights, 1)]
    outputs = [((subcarriers, chains, users), effective.dtype)]
    return launch(_wmmse, inputs, outputs, total, max_iterations, tolerance, cost=400 * subcarriers * users**3)[0]


@kernel
def _wmmse(
    effective: Array,
    analog: Array,
    power: Array,
    noise: Array,
    weights: Array,
    out: Array,
    total: bool,
    max_iterations: int,
    tolerance: float,
) -> None:
    """An ``analog`` without columns stands for a fully digital transmitter."""
    _, subcarriers, users, chains = effective.shape
    blocks, hybrid = count_blocks(subcarriers), analog.shape[2] > 0
    raw, white = zeros((users, chains), 0j), zeros((blocks, users, chains), 0j)
    gram, mixing = zeros((blocks, users, users), 0j), zeros((blocks, users, users), 0j)
    precoder, result, used = zeros((blocks, chains, users), 0j), zeros((chains, users), 0j), zeros((blocks,), 0.0)
    for sample in range(len(effective)):
        whitener = orthonormalizer(analog[sample], RANK_TOLERANCE)
        for block in range(blocks):
            gather(effective[sample], block, raw if hybrid else white[block])
            if hybrid:
                product(raw, whitener, white[block])
            rescale(white[block], fill(np.sqrt(power[sample] / noise[sample]), 0.0))
            product_adjoint(white[block], white[block], gram[block])
        _best_mixing(gram, weights[sample], subcarriers, total, max_iterations, tolerance, mixing)
        for block in range(blocks):
            adjoint_product(white[block], mixing[block], precoder[block])
            used[block] = fill(0.0, 0.0)
            for i in range(chains):
                for n in range(users):
                    used[block] += abs2(precoder[block, i, n])
        invert_budget(used, subcarriers, total)
        for block in range(blocks):
            rescale(precoder[block], sqrt(used[block]))
            if hybrid:
                product(whitener, precoder[block], result)
            scatter(result if hybrid else precoder[block], block, np.sqrt(power[sample]), out[sample])


@in_place
def rescale(matrix: Array, factor: float) -> None:
    """``matrix *= factor``, for a real pack."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] *= factor


@in_place
def invert_budget(values: Array, subcarriers: int, total: bool) -> None:
    """Replace each subcarrier's value by its inverse, or by that of their mean if ``total``; 0 stays."""
    mean = 0.0
    for block in range(len(values) if total else 0):
        mean += lane_sum(values[block]) / subcarriers
    for block in range(len(values)):
        value = fill(mean, 0.0) if total else values[block]
        values[block] = if_greater(value, 0.0, 1.0 / value, 0.0)


@routine
def _served(gram: Array, weights: Array) -> Array:
    """The weights on each subcarrier, zero where a user is blocked."""
    served = zeros(gram.shape[:2], 0.0)
    for block in range(len(gram)):
        for n in range(len(weights)):
            served[block, n] = if_greater(real(gram[block, n, n]), 0.0, weights[n], 0.0)
    return served


@routine
def _best_mixing(
    gram: Array, weights: Array, subcarriers: int, total: bool, max_iterations: int, tolerance: float, mixing: Array
) -> None:
    """Iterate from RZF and from zero forcing on the best subset, and keep the better on each subcarrier."""
    blocks, users = gram.shape[:2]
    served, chosen, loads = _served(gram, weights), zeros((blocks, users), 0.0), zeros((blocks, users), 0.0)
    second, received, leads = zeros(gram.shape, 0j), zeros((users, users), 0j), zeros((blocks,), 0.0)
    best_subsets(gram, served, chosen)
    for block in range(blocks):
        for n in range(users):
            loads[block, n] = if_greater(
                chosen[block, n], 0.0, 1.0 / (ZERO_FORCING_RIDGE * real(gram[block, n, n])), 0.0
            )
    wmmse_mixing(gram, weights, subcarriers, total, max_iterations, tolerance, mixing)
    _iterate(gram, served, loads, chosen, subcarriers, total, max_iterations, tolerance, second)
    lead = 0.0
    for block in range(blocks):
        for result, factor in ((second, 1.0), (mixing, -1 - IMPROVEMENT)):
            product(gram[block], result[block], received)
            for n in range(users):
                signal, disturbance = signal_and_disturbance(received, n, fill(1.0, 0.0))
                leads[block] += factor * served[block, n] * log1p(signal / disturbance)
        lead += lane_sum(leads[block])
    for block in range(blocks):
        for n in range(users):
            for i in range(users):
                wins = fill(lead, 0.0) if total else leads[block]
                mixing[block, n, i] = if_greater(wins, 0.0, second[block, n, i], mixing[block, n, i])


@in_place
def signal_and_disturbance(received: Array, n: int, scale: float) -> tuple[float, float]:
    """User ``n``'s wanted power, and its interference plus unit noise, with all powers times ``scale``."""
    disturbance = fill(1.0, 0.0)
    for i in range(len(received)):
        if i != n:
            disturbance += abs2(received[n, i]) * scale
    return abs2(received[n, n]) * scale, disturbance


@routine
def wmmse_mixing(
    gram: Array, weights: Array, subcarriers: int, total: bool, max_iterations: int, tolerance: float, mixing: Array
) -> None:
    """Iterate from RZF. A negative ``tolerance`` runs every iteration."""
    served, loads = _served(gram, weights), zeros(gram.shape[:2], 0.0)
    for block in range(len(gram)):
        count = fill(0.0, 0.0)
        for n in range(len(weights)):
            count += if_greater(served[block, n], 0.0, 1.0, 0.0)
        for n in range(len(weights)):
            loads[block, n] = if_greater(served[block, n], 0.0, 1.0 / count, 0.0)
    _iterate(gram, served, loads, _served(gram, weights), subcarriers, total, max_iterations, tolerance, mixing)


@routine
def _iterate(
    gram: Array,
    served: Array,
    loads: Array,
    emphasis: Array,
    subcarriers: int,
    total: bool,
    max_iterations: int,
    tolerance: float,
    mixing: Array,
) -> None:
    """WMMSE from the regularised inverse of ``loads``, with power in proportion to ``emphasis``. Both are used up."""
    blocks, users = gram.shape[:2]
    stepped, received = zeros((blocks, users, users), 0j), zeros((blocks, users, users), 0j)
    factor, budget = zeros((users, users), 0j), zeros((blocks,), 0.0)
    for block in range(blocks):
        budget[block] = fill(1.0, 0.0)
    previous = 0.0
    for iteration in range(max_iterations + 1):
        first = iteration == 0
        invert_budget(budget, subcarriers, total and not first)
        for block in range(blocks):
            for n in range(users):
                loads[block, n] = sqrt(loads[block, n] * budget[block])
            budget[block] = _update(
                gram[block], loads[block], emphasis[block], first, factor, stepped[block], received[block]
            )
        invert_budget(budget, subcarriers, total)
        rate = 0.0
        for block in range(blocks):
            scale, budget[block] = budget[block], fill(0.0, 0.0)
            rescale(stepped[block], sqrt(scale))
            for n in range(users):
                signal, disturbance = signal_and_disturbance(received[block], n, scale)
                emphasis[block, n] = served[block, n] * (1.0 + signal / disturbance)
                loads[block, n] = served[block, n] * signal / (disturbance * (signal + disturbance))
                budget[block] += loads[block, n]
                if tolerance >= 0:
                    rate += lane_sum(served[block, n] * log1p(signal / disturbance))
        if not (first or rate >= previous):
            break
        for block in range(blocks):
            for n in range(users):
                for i in range(users):
                    mixing[block, n, i] = stepped[block, n, i]
        if not first and tolerance >= 0 and rate - previous <= tolerance * rate:
            break
        previous = rate


@in_place
def _update(
    gram: Array, roots: Array, emphasis: Array, first: bool, factor: Array, mixing: Array, received: Array
) -> float:
    """``X = S (S A S + I)⁻¹ diag(√emphasis)``, ``A X`` and the power. At first, ``emphasis`` is each share."""
    users = len(gram)
    for n in range(users):
        for i in range(users):
            factor[n, i] = gram[n, i] * (roots[n] * roots[i])
            mixing[n, i] = fill(0.0, mixing)
        factor[n, n] += 1.0
        mixing[n, n] = fill(roots[n], mixing)
    cholesky(factor)
    solve_rows(factor, mixing)
    product(gram, mixing, received)
    weight_sum = used = fill(0.0, 0.0)
    for i in range(users):
        weight_sum += emphasis[i]
    for i in range(users):
        power = fill(0.0, 0.0)
        for n in range(users):
            power += real(conj(mixing[n, i]) * received[n, i])
        gain = if_greater(power * weight_sum, 0.0, emphasis[i] / (power * weight_sum), 0.0) if first else emphasis[i]
        amplitude = sqrt(gain)
        for n in range(users):
            mixing[n, i] *= amplitude
            received[n, i] *= amplitude
        used += power * gain
    return used
