"""WMMSE in the users' subspace, a block of subcarriers at a time.

A quantity of each user is a column of a tile. A sample's workspace holds two ``(subcarriers, users, users)`` mixing
matrices, the last and the next, and then each user's load and emphasis as a pair.
"""

import triton
import triton.language as tl

from torchbf.kernels.gpu.factor import inverse_factor
from torchbf.kernels.gpu.matrices import outer_sum, transform
from torchbf.kernels.gpu.tiles import (
    abs2,
    adjoint,
    axes,
    inverse_or_zero,
    load,
    log1p,
    product,
    scaled,
    store,
    transposed,
)


def workspace_size(subcarriers: int, users: int) -> int:
    """The complex numbers that :func:`iterate` works in."""
    return subcarriers * users * (2 * users + 1)


@triton.jit
def user_slopes(
    slope: tl.tensor,
    white: tl.tensor,
    workspace: tl.tensor,
    sizes: tl.tuple,
    weights: tl.tensor,
    iterations: tl.tensor,
    factor: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    height: tl.constexpr,
) -> tl.tensor:
    """Set ``slope`` to ``factor · S`` after so many iterations from RZF, and return the summed rates in nats.

    ``white`` and ``slope`` have ``sizes``: subcarriers, users and chains. The workspace starts with room for the Gram
    matrices.
    """
    subcarriers, users, _ = sizes
    rest = workspace + 2 * subcarriers * users * users
    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, height)
        gram = outer_sum(white, white, _columns(first, sizes, block), height)
        store(workspace, offsets, inside, gram)
        set_start(rest, first, subcarriers, users, regularised_start(served_weights(gram, weights, users)))
    result, rate = iterate(workspace, rest, weights, subcarriers, users, iterations, None, total, block, height)
    row, column = axes(height)
    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, height)
        mixing = load(result, offsets, inside, tl.float64)
        received = product(load(workspace, offsets, inside, tl.float64), mixing, users)
        signal, disturbance = signal_and_disturbance(received)
        slopes = tl.where(row == column, 1.0, -signal / disturbance) * tl.load(weights + row, row < users, 0.0)
        weighted = scaled(received, slopes * factor / (signal + disturbance))
        transform(slope, product(weighted, adjoint(mixing), users), white, _columns(first, sizes, block))
    return rate


@triton.jit
def regularised_start(served: tl.tensor) -> tuple:
    """The loads of RZF, and power in proportion to the weights."""
    counted = (served > 0).to(tl.float64)
    return counted * inverse_or_zero(tl.sum(counted, 1, keep_dims=True)), served


@triton.jit
def set_start(
    workspace: tl.tensor, first: tl.tensor, subcarriers: tl.tensor, users: tl.tensor, start: tl.tuple
) -> None:
    """On a block, start from ``S (S A S + I)⁻¹``. ``start`` is the loads, and the ratios of the users' powers."""
    index, row = first + tl.arange(0, start[0].shape[0])[:, None, None], tl.arange(0, start[0].shape[1])[None, :, None]
    pairs = workspace + 4 * subcarriers * users * users
    store(pairs, index * users + row, (index < subcarriers) & (row < users), start)


@triton.jit
def iterate(
    grams: tl.tensor,
    workspace: tl.tensor,
    weights: tl.tensor,
    subcarriers: tl.tensor,
    users: tl.tensor,
    iterations: tl.tensor,
    tolerance: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    height: tl.constexpr,
) -> tuple:
    """Where WMMSE's result is in the workspace, and its weighted rate in nats, summed over the subcarriers.

    It starts from what :func:`set_start` has set. A ``tolerance`` of None runs every iteration.
    """
    length = 2 * subcarriers * users * users
    pairs = workspace + 2 * length
    slot, iteration, going = 1 + 0 * users, 0 * users, users > 0
    rate, multiplier = tl.zeros((), tl.float64), tl.zeros((), tl.float64)
    while going:
        stepped, sizes = workspace + (1 - slot) * length, (subcarriers, users)
        power = _update(stepped, grams, pairs, sizes, multiplier, iteration == 0, total, block, height)
        reached, multiplier = _measure(stepped, grams, pairs, weights, sizes, power, total, block, height)
        going, kept = iteration < iterations, iteration >= 0
        if tolerance is not None:
            kept = (iteration == 0) | (reached >= rate)
            going = going & ((iteration == 0) | (reached - rate > tolerance * reached))
        slot, rate, iteration = tl.where(kept, 1 - slot, slot), tl.where(kept, reached, rate), iteration + 1
    return workspace + slot * length, rate


@triton.jit
def _update(
    stepped: tl.tensor,
    grams: tl.tensor,
    pairs: tl.tensor,
    sizes: tl.tuple,
    multiplier: tl.tensor,
    starting: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    height: tl.constexpr,
) -> tl.tensor:
    """Set ``X = S (S A S + I)⁻¹ diag(√emphasis)``, or the start. Returns the power that a total scales."""
    subcarriers, users = sizes
    row, column = axes(height)
    powers = tl.zeros((block, 1, 1), tl.float64)
    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, height)
        index = first + tl.arange(0, block)[:, None, None]
        gram = load(grams, offsets, inside, tl.float64)
        loads, emphasis = load(pairs, index * users + row, (index < subcarriers) & (row < users), tl.float64)
        budget = multiplier / subcarriers if total else tl.sum(loads, 1, keep_dims=True)
        roots = tl.sqrt(tl.where(starting, loads, loads * inverse_or_zero(budget)))
        matrix = scaled(gram, roots * transposed(roots))
        factor = inverse_factor((tl.where(row == column, matrix[0] + 1.0, matrix[0]), matrix[1]), users)
        mixing = scaled(product(adjoint(factor), factor, users), roots)
        received = product(gram, mixing, users)
        own, gains = tl.sum(mixing[0] * received[0] + mixing[1] * received[1], 1, keep_dims=True), transposed(emphasis)
        gains = tl.where(starting, gains * inverse_or_zero(own * tl.sum(gains, 2, keep_dims=True)), gains)
        used = tl.sum(own * gains, 2, keep_dims=True)
        store(stepped, offsets, inside, scaled(mixing, tl.sqrt(gains if total else gains * inverse_or_zero(used))))
        powers += used
    return tl.sum(powers)


@triton.jit
def _measure(
    stepped: tl.tensor,
    grams: tl.tensor,
    pairs: tl.tensor,
    weights: tl.tensor,
    sizes: tl.tuple,
    power: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    height: tl.constexpr,
) -> tuple:
    """Scale to a total power, and set the loads and emphases. Returns the sums of the rates and of the loads."""
    subcarriers, users = sizes
    row = tl.arange(0, height)[None, :, None]
    rates, multipliers = tl.zeros((block, height, 1), tl.float64), tl.zeros((block, height, 1), tl.float64)
    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, height)
        index = first + tl.arange(0, block)[:, None, None]
        gram, mixing = load(grams, offsets, inside, tl.float64), load(stepped, offsets, inside, tl.float64)
        if total:
            mixing = scaled(mixing, tl.sqrt(inverse_or_zero(power / subcarriers)))
            store(stepped, offsets, inside, mixing)
        served = served_weights(gram, weights, users)
        signal, disturbance = signal_and_disturbance(product(gram, mixing, users))
        ratio = signal / disturbance
        loads = served * ratio / (signal + disturbance)
        store(pairs, index * users + row, (index < subcarriers) & (row < users), (loads, served * (1.0 + ratio)))
        rates, multipliers = rates + served * log1p(ratio), multipliers + loads
    return tl.sum(rates), tl.sum(multipliers)


@triton.jit
def place(
    first: tl.tensor, subcarriers: tl.tensor, users: tl.tensor, block: tl.constexpr, height: tl.constexpr
) -> tuple:
    """The offsets of a block of users × users matrices, and which of them exist."""
    index = first + tl.arange(0, block)[:, None, None]
    row, column = axes(height)
    return (index * users + row) * users + column, (index < subcarriers) & (row < users) & (column < users)


@triton.jit
def _columns(first: tl.tensor, sizes: tl.tuple, block: tl.constexpr) -> tuple:
    """The chains' columns on a block of subcarriers, as the vectors of :func:`outer_sum`."""
    subcarriers, users, chains = sizes
    index = first + tl.arange(0, block)[:, None, None]
    return index * users * chains, index < subcarriers, users, chains, chains, 1


@triton.jit
def served_weights(gram: tl.tuple, weights: tl.tensor, users: tl.tensor) -> tl.tensor:
    """The weights, with zeros where a user is blocked."""
    row, column = axes(gram[0].shape[1])
    strength = tl.sum(tl.where(row == column, gram[0], 0.0), 2, keep_dims=True)
    return tl.where(strength > 0, tl.load(weights + row, row < users, 0.0), 0.0)


@triton.jit
def signal_and_disturbance(received: tl.tuple) -> tuple:
    """Each user's wanted power, and its interference plus unit noise."""
    row, column = axes(received[0].shape[1])
    powers = abs2(received)
    signal = tl.sum(tl.where(row == column, powers, 0.0), 2, keep_dims=True)
    return signal, 1.0 + tl.sum(tl.where(row == column, 0.0, powers), 2, keep_dims=True)
