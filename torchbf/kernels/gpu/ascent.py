"""Gradient steps and tabu search on the true rate: one launch for a stage, with a program for each sample.

As on the CPU, one kernel serves all four twins.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels import thresholds
from torchbf.kernels.gpu import gradient, multi_user
from torchbf.kernels.gpu.analog import describe, nearest_setting
from torchbf.kernels.gpu.gradient import evaluate
from torchbf.kernels.gpu.launch import doubles, launch, packed, padded
from torchbf.kernels.gpu.matrices import SLAB, after, matrix, read, write
from torchbf.kernels.gpu.tiles import abs2, add_product, inverse_or_zero, scaled
from torchbf.kernels.guard import OutOfRange
from torchbf.kernels.problem import Problem

_COLUMN_FLOOR = tl.constexpr(thresholds.COLUMN_FLOOR)
_IMPROVEMENT = tl.constexpr(thresholds.IMPROVEMENT)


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
    return _run(problem, analog, frontend.unquantised(), len(step_sizes), (momentum, *step_sizes))[:2]


def tabu_search(problem: Problem, analog: Tensor, frontend: Frontend, moves: int, tenure: int) -> tuple[Tensor, ...]:
    """The best matrix along the moves, and its rate."""
    return _run(problem, analog, frontend, moves, tenure=tenure)[:2]


def _run(
    problem: Problem,
    analog: Tensor,
    frontend: Frontend,
    steps: int = 0,
    schedule: Sequence[float] = (0.0,),
    tenure: int = 0,
) -> tuple[Tensor, ...]:
    view, weights, streams, iterations, total = problem
    (subcarriers, rows, antennas), chains = view.shape[-3:], analog.shape[-1]
    if analog.shape[-2:] != (antennas, frontend.rf_chains):  # the torch path names the fault
        raise OutOfRange
    batch = torch.broadcast_shapes(view.shape[:-3], analog.shape[:-2], () if weights is None else weights.shape[:-1])
    numbers = doubles(view, *schedule)
    if weights is None:
        constants, count, wide_size = gradient.tiling(chains) | {"users": 0}, streams, subcarriers * chains
    else:
        constants = gradient.tiling(chains, rows) | {"users": padded(rows, thresholds.GPU_MAX_CHAINS)}
        count, wide_size = iterations, subcarriers * rows**2 + multi_user.workspace_size(subcarriers, rows)
        weights = packed(weights.to(numbers).expand(*weights.shape[:-1], rows), batch, 1)
    best, last_gradient = (analog.new_empty((*batch, antennas, chains)) for _ in range(2))
    rate = view.new_empty(batch, dtype=torch.float64)
    narrow_size = 2 * antennas * chains + gradient.workspace_size(subcarriers, rows, antennas, chains)
    narrow = view.new_empty((*batch, narrow_size))
    wide = view.new_empty((*batch, chains**2 + wide_size), dtype=torch.complex128)
    launch(
        ascend,
        batch.numel(),
        *(packed(view, batch, 3), packed(analog, batch, 2), numbers if weights is None else weights),
        *(best, rate, last_gradient, narrow, wide),
        *(*describe(frontend, antennas, view.device), numbers),
        *(narrow_size, wide.shape[-1], subcarriers, rows, antennas, chains, count, steps, tenure),
        bits=frontend.phase_bits or 0,
        total=total,
        **constants,
    )
    return best, rate, last_gradient


@triton.jit(
    do_not_specialize=[
        "narrow_size",
        "wide_size",
        "subcarriers",
        "rows",
        "antennas",
        "chains",
        "count",
        "steps",
        "tenure",
    ]
)
def ascend(
    views: tl.tensor,
    starts: tl.tensor,
    weights: tl.tensor,
    bests: tl.tensor,
    rates: tl.tensor,
    gradients: tl.tensor,
    narrow: tl.tensor,
    wide: tl.tensor,
    spans: tl.tensor,
    alphabet: tl.tensor,
    schedule: tl.tensor,
    narrow_size: tl.tensor,
    wide_size: tl.tensor,
    subcarriers: tl.tensor,
    rows: tl.tensor,
    antennas: tl.tensor,
    chains: tl.tensor,
    count: tl.tensor,
    steps: tl.tensor,
    tenure: tl.tensor,
    bits: tl.constexpr,
    total: tl.constexpr,
    block: tl.constexpr,
    width: tl.constexpr,
    users: tl.constexpr,
) -> None:
    """One sample's gradient steps, or with ``bits`` as many tabu moves.

    ``schedule`` is the momentum and then the step sizes. ``past`` holds the matrix one step earlier, or in a tabu
    search the move from which each phase shifter is free again.
    """
    sample = tl.program_id(0).to(tl.int64)
    view = matrix(views + 2 * sample * subcarriers * rows * antennas, subcarriers * rows, antennas)
    offset = 2 * sample * antennas * chains
    start, best = matrix(starts + offset, antennas, chains), matrix(bests + offset, antennas, chains)
    slope = matrix(gradients + offset, antennas, chains)
    analog = matrix(narrow + 2 * sample * narrow_size, antennas, chains)
    past = after(analog, antennas, chains)
    narrow, wide = past[0] + 2 * antennas * chains, wide + 2 * sample * wide_size
    if users > 0:
        weights += sample * rows

    for top in range(0, antennas, SLAB // width):
        row, column, connected = _slab(top, spans, chains, width)
        value = read(start, row, column, tl.float64)
        if bits > 0:
            write(past, row, column, (tl.zeros_like(value[0]), tl.zeros_like(value[0])))
            value = scaled(nearest_setting(value[0], value[1], alphabet, bits), connected.to(tl.float64))
        else:
            write(past, row, column, value)
        write(analog, row, column, value)

    best_rate, sizes = tl.zeros((), tl.float64), (subcarriers, rows, chains)
    for step in range(steps + 1):
        rate = evaluate(slope, view, analog, narrow, wide, sizes, weights, count, total, block, width, users)
        if (rate > best_rate + best_rate * _IMPROVEMENT) | (step == 0):
            best_rate = rate
            for top in range(0, antennas, SLAB // width):
                row, column, connected = _slab(top, spans, chains, width)
                write(best, row, column, read(analog, row, column, tl.float64))
        if step < steps:
            scales = _column_scales(slope, spans, width)
            if bits > 0:
                _move(analog, past, slope, scales, spans, alphabet, step, tenure, bits)
            else:
                _step(analog, past, slope, scales * tl.load(schedule + 1 + step), spans, tl.load(schedule))
    tl.store(rates + sample, best_rate)


@triton.jit
def _slab(top: tl.tensor, spans: tl.tensor, chains: tl.tensor, width: tl.constexpr) -> tuple:
    """The antennas from ``top`` on, the chains, and where a phase shifter connects them."""
    row, column = top + tl.arange(0, SLAB // width)[None, :, None], tl.arange(0, width)[None, None, :]
    first, last = tl.load(spans + 2 * column, column < chains, 0), tl.load(spans + 2 * column + 1, column < chains, 0)
    return row, column, (row >= first) & (row < last)


@triton.jit
def _column_scales(slope: tl.tuple, spans: tl.tensor, width: tl.constexpr) -> tl.tensor:
    """What brings each column of the gradient to unit RMS over its phase shifters."""
    energies, counts = tl.zeros((1, 1, width), tl.float64), tl.zeros((1, 1, width), tl.float64)
    for top in range(0, slope[1], SLAB // width):
        row, column, connected = _slab(top, spans, slope[2], width)
        energies += tl.sum(tl.where(connected, abs2(read(slope, row, column, tl.float64)), 0.0), 1, keep_dims=True)
        counts += tl.sum(connected.to(tl.float64), 1, keep_dims=True)
    energies *= inverse_or_zero(counts)
    return tl.sqrt(inverse_or_zero(energies + _COLUMN_FLOOR * tl.sum(energies) / slope[2]))


@triton.jit
def _step(
    analog: tl.tuple, past: tl.tuple, slope: tl.tuple, lengths: tl.tensor, spans: tl.tensor, momentum: tl.tensor
) -> None:
    """One projected heavy-ball step."""
    width: tl.constexpr = lengths.shape[2]
    for top in range(0, analog[1], SLAB // width):
        row, column, connected = _slab(top, spans, analog[2], width)
        here, before = read(analog, row, column, tl.float64), read(past, row, column, tl.float64)
        pull = scaled(read(slope, row, column, tl.float64), lengths)
        moved = (
            here[0] + momentum * (here[0] - before[0]) + pull[0],
            here[1] + momentum * (here[1] - before[1]) + pull[1],
        )
        size = abs2(moved)
        re, im = scaled(moved, tl.sqrt(inverse_or_zero(size)))
        write(past, row, column, here)
        write(
            analog, row, column, (tl.where(connected, tl.where(size > 0, re, 1.0), 0.0), tl.where(connected, im, 0.0))
        )


@triton.jit
def _move(
    analog: tl.tuple,
    free_at: tl.tuple,
    slope: tl.tuple,
    scales: tl.tensor,
    spans: tl.tensor,
    alphabet: tl.tensor,
    move: tl.tensor,
    tenure: tl.tensor,
    bits: tl.constexpr,
) -> None:
    """Turn the free phase shifter that the gradient favours most by one setting, and let it rest."""
    width: tl.constexpr = scales.shape[2]
    turn_re, turn_im = tl.load(alphabet + 2), tl.load(alphabet + 3)
    best_gain, chosen = tl.full((), float("-inf"), tl.float64), tl.zeros((), tl.int32)
    for top in range(0, analog[1], SLAB // width):
        row, column, connected = _slab(top, spans, analog[2], width)
        along, across = _pull(analog, slope, row, column)
        free = connected & (read(free_at, row, column, tl.float64)[0] <= move)
        gains = tl.where(free, (along * (turn_re - 1.0) + tl.abs(across) * turn_im) * scales, float("-inf"))
        gain = tl.max(gains)
        first = tl.min(tl.where(gains == gain, row * width + column, analog[1] * width))
        best_gain, chosen = tl.where(gain > best_gain, gain, best_gain), tl.where(gain > best_gain, first, chosen)
    antenna, chain, zero = chosen // width, chosen % width, tl.zeros((), tl.float64)
    turn = (turn_re, tl.where(_pull(analog, slope, antenna, chain)[1] > 0, turn_im, -turn_im))
    re, im = add_product((zero, zero), read(analog, antenna, chain, tl.float64), turn)
    write(analog, antenna, chain, nearest_setting(re, im, alphabet, bits))
    write(free_at, antenna, chain, (zero + move + 1 + tenure, zero))


@triton.jit
def _pull(analog: tl.tuple, slope: tl.tuple, row: tl.tensor, column: tl.tensor) -> tuple:
    """The gradient along each phase shifter's value, and across it."""
    value, pull = read(analog, row, column, tl.float64), read(slope, row, column, tl.float64)
    return value[0] * pull[0] + value[1] * pull[1], value[0] * pull[1] - value[1] * pull[0]
