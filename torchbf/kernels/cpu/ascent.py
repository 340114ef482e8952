"""Gradient steps and tabu search on the true rate, with a sample's channel in cache throughout.

One kernel serves all four twins, because compiling the rate once takes long enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels.cpu.analog import describe, nearest_setting
from torchbf.kernels.cpu.gradient import Objective, evaluate, load_view, transpose_in, transpose_out, workspace
from torchbf.kernels.cpu.launch import Array, in_place, kernel, launch
from torchbf.kernels.cpu.matrices import count_blocks
from torchbf.kernels.cpu.packs import abs2, conj, fill, fma, get, if_greater, lane_sum, put, rsqrt, zeros
from torchbf.kernels.thresholds import COLUMN_FLOOR, IMPROVEMENT

Problem: TypeAlias = tuple[Tensor, Tensor | None, int, int, bool]
"""The view, the users' weights or None, the streams, the WMMSE iterations, and whether power is a total."""


def rate_gradient(view: Tensor, analog: Tensor, streams: int, total: bool) -> tuple[Tensor, ...]:
    """The single-user rate and its gradient."""
    return _run((view, None, streams, 0, total), analog, Frontend(analog.shape[-1]))[1:]


def sum_rate_gradient(
    view: Tensor, analog: Tensor, weights: Tensor, iterations: int, total: bool
) -> tuple[Tensor, ...]:
    """The weighted sum rate and its gradient."""
    return _run((view, weights, 0, iterations, total), analog, Frontend(analog.shape[-1]))[1:]


def climb(
    problem: Problem, analog: Tensor, frontend: Frontend, step_sizes: Sequence[float], momentum: float
) -> tuple[Tensor, ...]:
    """The best matrix along the steps, and its rate."""
    return _run(problem, analog, frontend.unquantised(), step_sizes, momentum)[:2]


def tabu_search(problem: Problem, analog: Tensor, frontend: Frontend, moves: int, tenure: int) -> tuple[Tensor, ...]:
    """The best matrix along the moves, and its rate."""
    return _run(problem, analog, frontend, [0.0] * moves, tenure=tenure)[:2]


def _run(
    problem: Problem,
    analog: Tensor,
    frontend: Frontend,
    step_sizes: Sequence[float] = (),
    momentum: float = 0.0,
    tenure: int = 0,
) -> tuple[Tensor, ...]:
    view, weights, streams, iterations, total = problem
    # Eigenvectors are found to the precision of the channel.
    tolerance = (16 * torch.finfo(view.dtype).eps) ** 2
    objective = Objective(streams if weights is None else 0, iterations, total, view.shape[-3], tolerance)
    weights = (
        torch.empty(0, dtype=torch.float64) if weights is None else weights.expand(*weights.shape[:-1], view.shape[-2])
    )
    matrix = (analog.shape[-2:], analog.dtype)
    results = launch(
        _ascend,
        [(view, 3), (analog, 2), (weights, 1)],
        [matrix, ((), torch.float64), matrix],
        objective,
        *describe(frontend, analog.shape[-2]),
        np.array(step_sizes, np.float64),
        float(momentum),
        tenure,
        cost=8 * view.shape[-3:].numel() * analog.shape[-1] * (len(step_sizes) + 1),
    )
    return tuple(results)


@kernel
def _ascend(
    view: Array,
    start: Array,
    weights: Array,
    best: Array,
    best_rate: Array,
    last_gradient: Array,
    objective: Objective,
    spans: Array,
    alphabet: Array,
    step_sizes: Array,
    momentum: float,
    tenure: int,
) -> None:
    """Gradient steps if ``alphabet`` is empty, and otherwise as many tabu moves."""
    antennas, chains = start.shape[1:]
    shape = (chains, count_blocks(antennas))
    analog, previous, gradient, mask = zeros(shape, 0j), zeros(shape, 0j), zeros(shape, 0j), zeros(shape, 0.0)
    leader = zeros(shape, 0j)
    energies, free_at = np.zeros(chains), np.zeros((chains, antennas), np.intp)
    space = workspace(view, chains)
    for sample in range(len(view)):
        load_view(view[sample], space)
        transpose_in(start[sample], analog)
        transpose_in(start[sample], previous)
        for j in range(chains):
            for i in range(spans[j, 0], spans[j, 1]):
                put(mask, j, i, 1.0)
                free_at[j, i] = 0
                if len(alphabet):
                    put(analog, j, i, nearest_setting(get(analog, j, i), alphabet))
        for step in range(len(step_sizes) + 1):
            rate = evaluate(space, analog, weights[sample], objective, gradient)
            if step == 0 or rate > best_rate[sample] * (1 + IMPROVEMENT):
                best_rate[sample] = rate
                for j in range(chains):
                    for block in range(shape[1]):
                        leader[j, block] = analog[j, block]
            if step == len(step_sizes):
                break
            _normalize_columns(gradient, mask, spans, energies)
            if len(alphabet):
                _move(analog, gradient, spans, alphabet, free_at, step, tenure)
            else:
                _step(analog, previous, gradient, mask, step_sizes[step], momentum)
        transpose_out(leader, best[sample])
        transpose_out(gradient, last_gradient[sample])


@in_place
def _normalize_columns(gradient: Array, mask: Array, spans: Array, energies: Array) -> None:
    floor = 0.0
    for j in range(len(gradient)):
        total = fill(0.0, 0.0)
        for block in range(gradient.shape[1]):
            total = fma(abs2(gradient[j, block]), mask[j, block], total)
        energies[j] = lane_sum(total) / (spans[j, 1] - spans[j, 0])
        floor += COLUMN_FLOOR * energies[j] / len(gradient)
    for j in range(len(gradient)):
        scale = 1 / np.sqrt(energies[j] + floor) if energies[j] + floor > 0 else 0.0
        for block in range(gradient.shape[1]):
            gradient[j, block] *= scale


@in_place
def _step(analog: Array, previous: Array, direction: Array, mask: Array, step_size: float, momentum: float) -> None:
    for j in range(len(analog)):
        for block in range(analog.shape[1]):
            here = analog[j, block]
            moved = here + momentum * (here - previous[j, block]) + step_size * direction[j, block]
            size = abs2(moved)
            analog[j, block] = if_greater(size, 0.0, moved * rsqrt(size), 1.0) * mask[j, block]
            previous[j, block] = here


@in_place
def _move(analog: Array, pull: Array, spans: Array, alphabet: Array, free_at: Array, move: int, tenure: int) -> None:
    turn, best_gain, chain, antenna = alphabet[1], -np.inf, 0, 0
    for j in range(len(analog)):
        for block in range(analog.shape[1]):
            pull[j, block] *= conj(analog[j, block])
        for i in range(spans[j, 0], spans[j, 1]):
            value = get(pull, j, i)
            gain = value.real * (turn.real - 1) + abs(value.imag) * turn.imag
            if gain > best_gain and free_at[j, i] <= move:
                best_gain, chain, antenna = gain, j, i
    turned = get(analog, chain, antenna) * (turn if get(pull, chain, antenna).imag > 0 else turn.conjugate())
    put(analog, chain, antenna, nearest_setting(turned, alphabet))
    free_at[chain, antenna] = move + 1 + tenure
