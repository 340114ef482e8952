"""Gradient steps and tabu search on the true rate, with a sample's channel in cache throughout.

One kernel serves all twins of a kind of link, because compiling its rate once takes long enough.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels.cpu.analog import describe, nearest_setting
from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.gradient import Objective, evaluate, load_view, transpose_in, transpose_out, workspace
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import count_blocks
from torchbf.kernels.cpu.packs import abs2, conj, fill, fma, get, if_greater, lane_sum, put, rsqrt, zeros
from torchbf.kernels.problem import MimoProblem, Problem
from torchbf.kernels.thresholds import COLUMN_FLOOR, IMPROVEMENT

GRADIENT, BEST, LAST = range(3)
"""What is wanted of the kernel: the best matrix, its rate and the last gradient; the first two; or the last matrix."""


def rate_gradient(view: Tensor, analog: Tensor, streams: int, total: bool) -> tuple[Tensor, ...]:
    """The single-user rate and its gradient."""
    return _run((view, None, streams, 0, total), analog, Frontend(analog.shape[-1]))[1:]


def sum_rate_gradient(
    view: Tensor, analog: Tensor, weights: Tensor, iterations: int, total: bool
) -> tuple[Tensor, ...]:
    """The weighted sum rate and its gradient."""
    return _run((view, weights, 0, iterations, total), analog, Frontend(analog.shape[-1]))[1:]


def mimo_gradient(problem: MimoProblem, analog: Tensor) -> tuple[Tensor, ...]:
    """The weighted sum rate of users with several antennas, and its gradient."""
    return _run(problem, analog, Frontend(analog.shape[-1]))[1:]


def climb(
    problem: Problem | MimoProblem, analog: Tensor, frontend: Frontend, step_sizes: Sequence[float], momentum: float
) -> tuple[Tensor, ...]:
    """The best matrix along the steps, and its rate."""
    steps = torch.from_numpy(step_table(step_sizes, momentum))
    return _run(problem, analog, frontend.unquantised(), steps, BEST)[:2]


def take_steps(
    problem: Problem | MimoProblem, analog: Tensor, frontend: Frontend, step_sizes: Tensor, momenta: Tensor
) -> Tensor:
    """The matrix after each sample's own steps."""
    steps = torch.from_numpy(step_table(step_sizes.numpy(force=True), momenta.numpy(force=True)))
    return _run(problem, analog, frontend.unquantised(), steps, LAST)[0]


def tabu_search(
    problem: Problem | MimoProblem, analog: Tensor, frontend: Frontend, moves: int, tenure: int
) -> tuple[Tensor, ...]:
    """The best matrix along the moves, and its rate."""
    return _run(problem, analog, frontend, torch.from_numpy(np.zeros((moves, 2))), BEST, tenure)[:2]


def step_table(step_sizes: Sequence[float] | Array, momentum: float | Array) -> Array:
    """Steps as the kernel takes them: a row of size and momentum for each."""
    table = np.empty((*np.shape(step_sizes), 2))
    table[..., 0], table[..., 1] = step_sizes, momentum
    return table


def jacobi_tolerance(dtype: torch.dtype) -> float:
    """Eigenvectors are found to the precision of the channel."""
    return (16 * torch.finfo(dtype).eps) ** 2


def _run(
    problem: Problem | MimoProblem,
    analog: Tensor,
    frontend: Frontend,
    steps: Tensor | None = None,
    wanted: int = GRADIENT,
    tenure: int = 0,
) -> tuple[Tensor, ...]:
    view, weights, streams, iterations, total = problem[:5]
    reverse, groups = problem.reverse if isinstance(problem, MimoProblem) else None, 1
    spans, alphabet = describe(frontend, analog.shape[-2])
    if steps is None:
        steps = torch.from_numpy(np.empty((0, 2)))
    if weights is None:
        weights = torch.from_numpy(np.empty(0))
    elif reverse is None:
        streams, weights = 0, weights.expand(*weights.shape[:-1], view.shape[-2])
    if reverse:
        groups = weights.shape[-1]
        spans = np.concatenate([spans + group * analog.shape[-2] for group in range(groups)])
        view = view.movedim(-4, -2).flatten(-2)
        analog = torch.diag_embed(analog.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
    matrix = (analog.shape[-2:], analog.dtype)
    best, rate, gradient = launch(
        ascent_kernel,
        [(view, 3), (analog, 2), (weights, 1), (steps, 2)],
        [matrix, ((), torch.float64), matrix],
        Objective(streams, iterations, total, view.shape[-3], jacobi_tolerance(view.dtype), groups),
        True if reverse is None and streams else None,
        True if reverse is None and not streams else None,
        reverse,
        spans,
        alphabet,
        wanted,
        tenure,
        cost=8 * view.shape[-3:].numel() * analog.shape[-1] * (steps.shape[-2] + 1),
    )
    if reverse:
        return _blocks(best, groups), rate.unsqueeze(-1).expand(*rate.shape, groups), _blocks(gradient, groups)
    return best, rate, gradient


def _blocks(matrix: Tensor, groups: int) -> Tensor:
    """The diagonal blocks, ``(..., groups, rows, columns)``."""
    grid = matrix.unflatten(-2, (groups, matrix.shape[-2] // groups)).unflatten(
        -1, (groups, matrix.shape[-1] // groups)
    )
    return grid.diagonal(dim1=-4, dim2=-2).movedim(-1, -3).contiguous()


@kernel
def ascent_kernel(
    view: Array,
    start: Array,
    weights: Array,
    steps: Array,
    best: Array,
    best_rate: Array,
    last_gradient: Array,
    objective: Objective,
    one_user: bool | None,
    one_antenna: bool | None,
    reverse: bool | None,
    spans: Array,
    alphabet: Array,
    wanted: int,
    tenure: int,
) -> None:
    """Gradient steps if ``alphabet`` is empty, and otherwise as many tabu moves."""
    (antennas, chains), count = start.shape[1:], steps.shape[1]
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
        for step in range(count + (wanted != LAST)):
            slope = gradient if step < count or wanted == GRADIENT else gradient[:0]
            rate = evaluate(space, analog, weights[sample], objective, one_user, one_antenna, reverse, slope)
            if step == 0 or rate > best_rate[sample] * (1 + IMPROVEMENT):
                best_rate[sample] = rate
                for j in range(chains):
                    for block in range(shape[1]):
                        leader[j, block] = analog[j, block]
            if step == count:
                break
            for first in range(0, chains, chains // objective.groups):
                own = slice(first, first + chains // objective.groups)
                _normalize_columns(gradient[own], mask[own], spans[own], energies)
                if len(alphabet):
                    _move(analog[own], gradient[own], spans[own], alphabet, free_at[own], step, tenure)
            if not len(alphabet):
                _step(analog, previous, gradient, mask, steps[sample, step, 0], steps[sample, step, 1])
        transpose_out(analog if wanted == LAST else leader, best[sample])
        if wanted == GRADIENT:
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
