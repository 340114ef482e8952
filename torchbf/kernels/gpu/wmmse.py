"""WMMSE from both of its starts until it converges, in one launch with a program for each sample."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.kernels import subsets, thresholds
from torchbf.kernels.gpu.factor import inverse_factor
from torchbf.kernels.gpu.gradient import tiling
from torchbf.kernels.gpu.launch import doubles, launch, packed
from torchbf.kernels.gpu.multi_user import (
    iterate,
    place,
    regularised_start,
    served_weights,
    set_start,
    signal_and_disturbance,
    workspace_size,
)
from torchbf.kernels.gpu.tiles import abs2, axes, inverse_or_zero, load, log1p, product, scaled, store, transposed

_IMPROVEMENT = tl.constexpr(thresholds.IMPROVEMENT)
_RIDGE = tl.constexpr(subsets.ZERO_FORCING_RIDGE)


def best_wmmse_mixing(gram: Tensor, weights: Tensor, total: bool, max_iterations: int, tolerance: float) -> Tensor:
    """The better of the mixing matrices that WMMSE reaches from RZF and from zero forcing on the best subset."""
    batch, (subcarriers, users) = torch.broadcast_shapes(gram.shape[:-3], weights.shape[:-1]), gram.shape[-3:-1]
    constants, size = tiling(users), workspace_size(subcarriers, users)
    mixing = gram.new_empty((*batch, subcarriers, users, users))
    launch(
        converge,
        batch.numel(),
        *(packed(gram, batch, 3), packed(weights, batch, 1), doubles(gram, tolerance), mixing),
        *(gram.new_empty((*batch, 2, size), dtype=torch.complex128), size, subcarriers, users, max_iterations),
        total=total,
        exhaustive=users <= subsets.MOST_USERS_EXHAUSTIVE,
        **constants,
    )
    return mixing


@triton.jit(do_not_specialize=["size", "subcarriers", "users", "iterations"])
def converge(
    grams: tl.tensor,
    weights: tl.tensor,
    tolerances: tl.tensor,
    mixings: tl.tensor,
    workspaces: tl.tensor,
    size: tl.tensor,
    subcarriers: tl.tensor,
    users: tl.tensor,
    iterations: tl.tensor,
    total: tl.constexpr,
    exhaustive: tl.constexpr,
    block: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """One sample, with a workspace of ``size`` for each start."""
    sample = tl.program_id(0).to(tl.int64)
    grams += 2 * sample * subcarriers * users * users
    mixings += 2 * sample * subcarriers * users * users
    weights += sample * users
    workspaces += 4 * sample * size
    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, width)
        gram = load(grams, offsets, inside, tl.float64)
        served = served_weights(gram, weights, users)
        set_start(workspaces, first, subcarriers, users, regularised_start(served))
        set_start(workspaces + 2 * size, first, subcarriers, users, _nulling_start(gram, served, users, exhaustive))

    # Each pass moves the last result to ``holder``, so that the iteration is compiled once for both starts.
    tolerance, zero = tl.load(tolerances), tl.zeros((), tl.float64)
    holder, holder_rate, challenger, challenger_rate = workspaces, zero, workspaces, zero
    for start in range(2):
        holder, holder_rate = challenger, challenger_rate
        challenger, challenger_rate = iterate(
            grams,
            workspaces + 2 * start * size,
            weights,
            subcarriers,
            users,
            iterations,
            tolerance,
            total,
            block,
            width,
        )

    for first in range(0, subcarriers, block):
        offsets, inside = place(first, subcarriers, users, block, width)
        held, other = load(holder, offsets, inside, tl.float64), load(challenger, offsets, inside, tl.float64)
        if total:
            wins = challenger_rate > holder_rate + holder_rate * _IMPROVEMENT
        else:
            gram = load(grams, offsets, inside, tl.float64)
            rates = _rates(gram, held, weights, users)
            wins = _rates(gram, other, weights, users) > rates + rates * _IMPROVEMENT
        store(mixings, offsets, inside, (tl.where(wins, other[0], held[0]), tl.where(wins, other[1], held[1])))


@triton.jit
def _rates(gram: tl.tuple, mixing: tl.tuple, weights: tl.tensor, users: tl.tensor) -> tl.tensor:
    """The weighted sum rate in nats on each subcarrier."""
    signal, disturbance = signal_and_disturbance(product(gram, mixing, users))
    return tl.sum(served_weights(gram, weights, users) * log1p(signal / disturbance), 1, keep_dims=True)


@triton.jit
def _nulling_start(gram: tl.tuple, served: tl.tensor, users: tl.tensor, exhaustive: tl.constexpr) -> tuple:
    """Huge loads and equal power for the users whom ``best_subset`` chooses, which is zero forcing."""
    row, column = axes(gram[0].shape[1])
    strengths = tl.where(served > 0, tl.sum(tl.where(row == column, gram[0], 0.0), 2, keep_dims=True), 0.0)
    scales = tl.sqrt(inverse_or_zero(strengths))
    correlation = scaled(gram, scales * transposed(scales))
    nobody = tl.zeros_like(served)
    best, best_rate = nobody, tl.sum(nobody, 1, keep_dims=True)
    if exhaustive:
        for code in range(1, 1 << users):
            members = nobody + ((code >> row) & 1)
            rate = _nulling_rate(correlation, members, strengths, served, users)
            best, best_rate = tl.where(rate > best_rate, members, best), tl.where(rate > best_rate, rate, best_rate)
    else:
        joined = nobody
        for _ in range(users):
            grown, grown_rate = joined, tl.zeros_like(best_rate) - 1.0
            for user in range(users):
                members = tl.where(row == user, 1.0, joined)
                rate = _nulling_rate(correlation, members, strengths, served, users)
                wins = (rate > grown_rate) & (tl.sum(members - joined, 1, keep_dims=True) > 0)
                grown, grown_rate = tl.where(wins, members, grown), tl.where(wins, rate, grown_rate)
            joined = grown
            best, best_rate = tl.where(grown_rate > best_rate, grown, best), tl.maximum(grown_rate, best_rate)
    chosen = tl.where(strengths > 0, best, 0.0)
    return chosen * inverse_or_zero(strengths * _RIDGE), chosen


@triton.jit
def _nulling_rate(
    correlation: tl.tuple, members: tl.tensor, strengths: tl.tensor, served: tl.tensor, users: tl.tensor
) -> tl.tensor:
    """The weighted sum rate in nats of equal-power zero forcing among the members."""
    row, column = axes(correlation[0].shape[1])
    re, im = scaled(correlation, tl.where(row == column, 0.0, members * transposed(members)))
    diagonal = tl.where(row == column, tl.full((), 1.0, tl.float64) + _RIDGE, re)
    losses = transposed(tl.sum(abs2(inverse_factor((diagonal, im), users)), 1, keep_dims=True))
    shares = members * inverse_or_zero(tl.sum(members, 1, keep_dims=True))
    return tl.sum(served * log1p(shares * strengths / tl.maximum(losses, 1.0)), 1, keep_dims=True)
