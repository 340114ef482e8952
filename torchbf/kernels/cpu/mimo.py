"""WMMSE with matrix weights, eight subcarriers at a time.

``white`` is ``(blocks, users · rows, dimensions)``. A precoder is held as its adjoint, with a row for each stream.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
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
    product,
    product_adjoint,
    scatter,
    set_identity,
    solve_rows,
)
from torchbf.kernels.cpu.multi_user import invert_budget, rescale, wmmse_mixing
from torchbf.kernels.cpu.packs import abs2, conj, fill, fma, if_greater, lane_sum, log1p, real, sqrt, zeros
from torchbf.kernels.thresholds import GAIN_TOLERANCE


def mimo_wmmse(
    white: Tensor, precoder: Tensor, weights: Tensor, total: bool, max_iterations: int, tolerance: float | None
) -> Tensor:
    """The precoder after the iterations."""
    inputs = [(white.flatten(-3, -2), 3), (precoder.mH, 3), (weights, 1)]
    outputs = [(precoder.mH.shape[-3:], torch.complex128)]
    cost = 20 * max_iterations * white.shape[-4:].numel() * precoder.shape[-1]
    settings = total, max_iterations, -1.0 if tolerance is None else float(tolerance)
    return launch(_mimo_wmmse, inputs, outputs, *settings, cost=cost)[0].mH


@kernel
def _mimo_wmmse(
    channel: Array, start: Array, weights: Array, out: Array, total: bool, max_iterations: int, tolerance: float
) -> None:
    _, subcarriers, rows, dimensions = channel.shape
    blocks = count_blocks(subcarriers)
    white, precoder = zeros((blocks, rows, dimensions), 0j), zeros((blocks, start.shape[2], dimensions), 0j)
    space = _workspace(white, precoder, weights.shape[1])
    for sample in range(len(channel)):
        for block in range(blocks):
            gather(channel[sample], block, white[block])
            gather(start[sample], block, precoder[block])
        _iterate(white, precoder, weights[sample], subcarriers, total, max_iterations, tolerance, space)
        for block in range(blocks):
            scatter(precoder[block], block, 1.0, out[sample])


class _Workspace(NamedTuple):
    """``L Lᴴ`` is the inverse of a user's error covariance, ``β`` its weight, and ``Z`` its whitened matched filter."""

    filters: Any  # (blocks, users, streams, rows): √β L⁻¹ Zᴴ
    roots: Any  # (blocks, users, streams, streams): √β L
    couplings: Any  # (blocks, users, streams, all streams): √β L⁻¹ for its own, minus the filtered leaks for others
    multipliers: Any  # (blocks,)
    powers: Any  # (blocks,)
    stepped: Any  # as the precoder
    received: Any  # (rows, all streams)
    disturbance: Any  # (rows, rows)
    precision: Any  # (streams, streams)
    filtered: Any  # (all streams, dimensions)
    gram: Any  # (all streams, all streams)
    mixing: Any  # (all streams, all streams)


@routine
def _workspace(white: Array, precoder: Array, users: int) -> _Workspace:
    blocks, columns, dimensions = precoder.shape
    rows, streams = white.shape[1] // users, columns // users
    return _Workspace(
        zeros((blocks, users, streams, rows), 0j),
        zeros((blocks, users, streams, streams), 0j),
        zeros((blocks, users, streams, columns), 0j),
        zeros((blocks,), 0.0),
        zeros((blocks,), 0.0),
        zeros(precoder.shape, 0j),
        zeros((rows, columns), 0j),
        zeros((rows, rows), 0j),
        zeros((streams, streams), 0j),
        zeros((columns, dimensions), 0j),
        zeros((columns, columns), 0j),
        zeros((columns, columns), 0j),
    )


@in_place
def _iterate(
    white: Array,
    precoder: Array,
    weights: Array,
    subcarriers: int,
    total: bool,
    max_iterations: int,
    tolerance: float,
    space: _Workspace,
) -> float:
    """Improve the precoder in place, and return its rate in nats. A negative ``tolerance`` runs every iteration."""
    rate = _receive(white, precoder, weights, space)
    for _ in range(max_iterations):
        invert_budget(space.multipliers, subcarriers, total)
        for block in range(len(white)):
            space.powers[block] = _precode(white[block], block, space)
        invert_budget(space.powers, subcarriers, total)
        for block in range(len(white)):
            rescale(space.stepped[block], sqrt(space.powers[block]))
        previous, rate = rate, _receive(white, space.stepped, weights, space)
        if tolerance >= 0 and not rate >= previous:
            return previous
        for block in range(len(white)):
            for i in range(precoder.shape[1]):
                for j in range(precoder.shape[2]):
                    precoder[block, i, j] = space.stepped[block, i, j]
        if tolerance >= 0 and rate - previous <= tolerance * rate:
            break
    return rate


@in_place
def _receive(white: Array, precoder: Array, weights: Array, space: _Workspace) -> float:
    """Find every user's MMSE receiver, and return the weighted sum rate in nats."""
    received, disturbance, precision = space.received, space.disturbance, space.precision
    blocks, users, streams, rows = space.filters.shape
    rate = 0.0
    for block in range(blocks):
        multiplier = fill(0.0, 0.0)
        for user in range(users):
            filters, root, coupling = space.filters[block, user], space.roots[block, user], space.couplings[block, user]
            first, amplitude = user * streams, weights[user] ** 0.5
            product_adjoint(white[block, user * rows : (user + 1) * rows], precoder[block], received)
            for i in range(rows):
                for j in range(i + 1):
                    entry = fill(1.0 if i == j else 0.0, received)
                    for m in range(received.shape[1]):
                        if not first <= m < first + streams:
                            entry = fma(received[i, m], conj(received[j, m]), entry)
                    disturbance[i, j] = entry
                for s in range(streams):
                    filters[s, i] = conj(received[i, first + s])
            cholesky(disturbance)
            solve_rows(disturbance, filters)
            product(filters, received, coupling)
            for s in range(streams):
                for m in range(coupling.shape[1]):
                    if first <= m < first + streams:
                        precision[s, m - first] = coupling[s, m] + (1.0 if m - first == s else 0.0)
                        coupling[s, m] = fill(1.0 if m - first == s else 0.0, coupling)
                    else:
                        coupling[s, m] = 0.0 - coupling[s, m]
            cholesky(precision)
            _divide_by_root(precision, amplitude, filters)
            _divide_by_root(precision, amplitude, coupling)
            determinant = fill(1.0, 0.0)
            for s in range(streams):
                diagonal = 1.0 / real(precision[s, s])
                determinant *= diagonal * diagonal
                root[s, s] = fill(diagonal * amplitude, root)
                for t in range(s):
                    root[s, t] = precision[s, t] * amplitude
                for i in range(rows):
                    multiplier += abs2(filters[s, i])
            rate += weights[user] * lane_sum(log1p(determinant - 1.0))
        space.multipliers[block] = multiplier
    return rate


@in_place
def _divide_by_root(factor: Array, amplitude: float, matrix: Array) -> None:
    """``matrix ← amplitude · L⁻¹ matrix``, given the ``cholesky`` factor."""
    for j in range(matrix.shape[1]):
        for s in range(len(factor)):
            entry = matrix[s, j] * amplitude
            for t in range(s):
                entry -= factor[s, t] * matrix[t, j]
            matrix[s, j] = entry * real(factor[s, s])


@in_place
def _precode(white: Array, block: int, space: _Workspace) -> float:
    """The best precoder for the block's receivers, at any scale, and its power. The multipliers are inverted."""
    filtered, gram, mixing, stepped = space.filtered, space.gram, space.mixing, space.stepped[block]
    _, users, streams, rows = space.filters.shape
    for user in range(users):
        first = user * streams
        product(space.filters[block, user], white[user * rows : (user + 1) * rows], filtered[first : first + streams])
        for s in range(streams):
            for m in range(len(mixing)):
                own = first <= m < first + streams
                mixing[first + s, m] = space.roots[block, user, s, m - first] if own else fill(0.0, mixing)
    rescale(filtered, sqrt(space.multipliers[block]))
    product_adjoint(filtered, filtered, gram)
    for m in range(len(gram)):
        gram[m, m] += 1.0
    cholesky(gram)
    solve_rows(gram, mixing)
    product(mixing, filtered, stepped)
    power = fill(0.0, 0.0)
    for i in range(stepped.shape[0]):
        for j in range(stepped.shape[1]):
            power += abs2(stepped[i, j])
    return power


@routine
def mimo_sensitivity(
    view: Array, weights: Array, streams: int, reverse: bool, subcarriers: int, total: bool, iterations: int
) -> float:
    """Replace the whitened view by the rate's slope, and return the rate in nats summed over the subcarriers."""
    blocks, users = len(view), len(weights)
    white = zeros((blocks, view.shape[2], view.shape[1]), 0j) if reverse else view
    if reverse:
        _adjoints(view, white)
    rows, dimensions = white.shape[1] // users, white.shape[2]
    streams = min(streams, rows, dimensions)
    precoder = _regularised_start(white, weights, streams, subcarriers, total)
    space = _workspace(white, precoder, users)
    rate = _iterate(white, precoder, weights, subcarriers, total, iterations, -1.0, space)
    for block in range(blocks):
        for user in range(users):
            product(space.couplings[block, user], precoder[block], space.filtered[:streams])
            adjoint_product(space.filters[block, user], space.filtered, white[block, user * rows : (user + 1) * rows])
    if reverse:
        _adjoints(white, view)
    return rate


@in_place
def _adjoints(matrices: Array, out: Array) -> None:
    for block in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[block, i, j] = conj(matrices[block, j, i])


@routine
def _regularised_start(white: Array, weights: Array, streams: int, subcarriers: int, total: bool) -> Array:
    """RZF on each user's strongest modes."""
    (blocks, _, dimensions), users = white.shape, len(weights)
    rows, columns = white.shape[1] // users, users * streams
    inner, vectors = zeros((rows, rows), 0j), zeros((rows, rows), 0j)
    modes, precoder = zeros((blocks, columns, dimensions), 0j), zeros((blocks, columns, dimensions), 0j)
    gram, mixing = zeros((blocks, columns, columns), 0j), zeros((blocks, columns, columns), 0j)
    for block in range(blocks):
        for user in range(users):
            own, first = white[block, user * rows : (user + 1) * rows], user * streams
            product_adjoint(own, own, inner)
            set_identity(vectors)
            diagonalize(inner, vectors, EXACT)
            adjoint_product(vectors, own, modes[block, first : first + streams])
            for s in range(streams):
                present = if_greater(real(inner[s, s]), GAIN_TOLERANCE * real(inner[0, 0]), 1.0, 0.0)
                rescale(modes[block, first + s : first + s + 1], present)
        product_adjoint(modes[block], modes[block], gram[block])
    wmmse_mixing(gram, weights.repeat(streams), subcarriers, total, 0, -1.0, mixing)
    for block in range(blocks):
        adjoint_product(mixing[block], modes[block], precoder[block])
    return precoder
