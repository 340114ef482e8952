"""The best subset of users for zero forcing with equal power, eight subcarriers at a time."""

from __future__ import annotations

from torchbf.kernels.cpu.compiler import in_place, routine
from torchbf.kernels.cpu.launch import Array
from torchbf.kernels.cpu.packs import abs2, conj, fill, fma, if_greater, log1p, real, sqrt, zeros
from torchbf.kernels.subsets import MOST_USERS_EXHAUSTIVE, ZERO_FORCING_RIDGE


@routine
def best_subsets(gram: Array, served: Array, chosen: Array) -> None:
    """Set ``chosen[block, user]`` to 1 or 0. ``served`` holds the weights, and 0 for blocked users."""
    blocks, users = served.shape
    exhaustive = users <= MOST_USERS_EXHAUSTIVE
    tables, column = zeros((users + 1 if exhaustive else 1, users, users), 0j), zeros((users,), 0j)
    strengths, scales, members, user = (
        zeros((users,), 0.0),
        zeros((users,), 0.0),
        zeros((users,), 0.0),
        zeros((users,), 0.0),
    )
    for block in range(blocks):
        for n in range(users):
            strengths[n] = if_greater(served[block, n], 0.0, real(gram[block, n, n]), 0.0)
            scales[n] = if_greater(strengths[n], 0.0, 1.0 / sqrt(strengths[n]), 0.0)
            members[n] = chosen[block, n] = fill(0.0, 0.0)
        for n in range(users):
            for m in range(users):
                tables[0, n, m] = gram[block, n, m] * (scales[n] * scales[m])
            tables[0, n, n] = fill(1 + ZERO_FORCING_RIDGE, tables)
        best = fill(0.0, 0.0)
        for turn in range(1, 2**users if exhaustive else users + 1):
            count = 0 if exhaustive else turn
            if exhaustive:
                # Without its lowest user, this subset is the last one of that size that was swept.
                for n in range(users):
                    members[n] = fill(float(turn >> n & 1), 0.0)
                    user[n] = fill(float((turn & -turn) >> n & 1), 0.0)
                    count += turn >> n & 1
            else:
                _best_newcomer(tables[0], members, count, strengths, served[block], user)
            table = tables[count if exhaustive else 0]
            _sweep(tables[count - 1 if exhaustive else 0], user, column, table)
            rate = fill(0.0, 0.0)
            for n in range(users):
                if not exhaustive or turn >> n & 1:
                    rate += members[n] * _rate(0.0 - real(table[n, n]), count, strengths[n], served[block, n])
            for n in range(users):
                chosen[block, n] = if_greater(
                    rate, best, if_greater(strengths[n], 0.0, members[n], 0.0), chosen[block, n]
                )
            best = if_greater(rate, best, rate, best)


@in_place
def _rate(inverse_diagonal: float, count: int, strength: float, weight: float) -> float:
    return weight * log1p(strength / (count * if_greater(inverse_diagonal, 1.0, inverse_diagonal, 1.0)))


@in_place
def _inverse_pivot(pivot: float) -> float:
    return 1.0 / if_greater(pivot, ZERO_FORCING_RIDGE, pivot, ZERO_FORCING_RIDGE)


@in_place
def _sweep(table: Array, user: Array, column: Array, out: Array) -> None:
    """Add each lane's one-hot ``user`` to the swept users."""
    pivot = fill(0.0, 0.0)
    for n in range(len(user)):
        total = fill(0.0, column)
        for m in range(len(user)):
            total = fma(user[m], table[n, m], total)
        pivot, column[n] = fma(user[n], real(total), pivot), total - user[n]
    inverse = _inverse_pivot(pivot)
    for n in range(len(user)):
        for m in range(len(user)):
            out[n, m] = table[n, m] - column[n] * inverse * conj(column[m])
        out[n, n] -= 2.0 * user[n]


@in_place
def _best_newcomer(table: Array, members: Array, count: int, strengths: Array, weights: Array, user: Array) -> None:
    """Put the one-hot user who adds most into ``user``, and into ``members``."""
    best, choice = fill(-1.0, 0.0), fill(0.0, 0.0)
    for n in range(len(user)):
        inverse = _inverse_pivot(real(table[n, n]))
        rate = _rate(inverse, count, strengths[n], weights[n])
        for m in range(len(user)):
            rate += members[m] * _rate(abs2(table[n, m]) * inverse - real(table[m, m]), count, strengths[m], weights[m])
        rate = if_greater(members[n], 0.0, -1.0, rate)
        best, choice = if_greater(rate, best, rate, best), if_greater(rate, best, float(n), choice)
    for n in range(len(user)):
        user[n] = if_greater(abs2(choice - float(n)), 0.5, 0.0, 1.0)
        members[n] += user[n]
