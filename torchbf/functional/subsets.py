"""Choosing whom to serve on a subcarrier, by the rate of zero forcing with equal power.

Users with nearly parallel channels cannot all be served. Zero forcing gives user ``n`` of a subset the gain
``1 / [A⁻¹]_nn``, where ``A`` is that subset's Gram matrix. The sweep operator updates this inverse a user at a time.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.functional.linalg import identity_like
from torchbf.kernels.subsets import MOST_USERS_EXHAUSTIVE, ZERO_FORCING_RIDGE
from torchbf.tensors import safe_rsqrt, squared_magnitude


@torch.no_grad()
def best_subset(gram: Tensor, weights: Tensor) -> Tensor:
    """The users with whom equal-power zero forcing has the highest weighted sum rate. Not differentiable.

    Up to six users every subset is tried. Above that, users join greedily, and the best set on the way is kept.

    Args:
        gram: The users' ``H Hᴴ`` at unit power and noise, ``(..., users, users)``.
        weights: ``(..., users)``. A user of weight zero is never chosen.

    Returns:
        Boolean ``(..., users)``.
    """
    strengths = gram.diagonal(dim1=-2, dim2=-1).real * (weights > 0)
    scales = safe_rsqrt(strengths, strengths > 0)
    identity = identity_like(scales)
    correlation = gram * (scales.unsqueeze(-1) * scales.unsqueeze(-2)) * (1 - identity)
    search = _exhaustive if gram.shape[-1] <= MOST_USERS_EXHAUSTIVE else _greedy
    table = correlation + (1 + ZERO_FORCING_RIDGE) * identity
    return search(table, strengths.unsqueeze(-2), weights.unsqueeze(-2)) & (strengths > 0)


def _sweep(table: Tensor, user: Tensor) -> Tensor:
    """Add the one-hot ``user`` to the swept users, whose block of the table is minus their correlation's inverse."""
    column = (table * user.unsqueeze(-2)).sum(-1)
    pivot = (column.real * user).sum(-1).clamp(min=ZERO_FORCING_RIDGE)[..., None, None]
    column = column - user
    return table - column.unsqueeze(-1) * column.conj().unsqueeze(-2) / pivot - 2 * torch.diag_embed(user)


def _rates(inverse_diagonals: Tensor, members: Tensor, strengths: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate in nats of each of several subsets, from ``(..., subsets, users)``."""
    shares = members / members.sum(-1, keepdim=True).clamp(min=1)
    return (weights * torch.log1p(shares * strengths / inverse_diagonals.abs().clamp(min=1))).sum(-1)


def _exhaustive(table: Tensor, strengths: Tensor, weights: Tensor) -> Tensor:
    users = identity_like(strengths)
    tables, members = table.unsqueeze(-3), torch.zeros_like(users[:1])
    for user in users:
        tables, members = torch.cat([tables, _sweep(tables, user)], -3), torch.cat([members, members + user])
    return members[_rates(tables.diagonal(dim1=-2, dim2=-1).real, members, strengths, weights).argmax(-1)] > 0


def _greedy(table: Tensor, strengths: Tensor, weights: Tensor) -> Tensor:
    users = identity_like(strengths)
    members = best = torch.zeros_like(table.real[..., 0])
    best_rate = members[..., :1]
    for _ in users:
        diagonal = table.diagonal(dim1=-2, dim2=-1).real
        inverse_pivots = 1 / diagonal.clamp(min=ZERO_FORCING_RIDGE).unsqueeze(-1)
        # Row n holds the diagonal of the inverse once user n has joined.
        joined = torch.where(
            users > 0, inverse_pivots, squared_magnitude(table) * inverse_pivots - diagonal.unsqueeze(-2)
        )
        rates = _rates(joined, members.unsqueeze(-2) + users, strengths, weights)
        rate, choice = torch.where(members > 0, -1.0, rates).max(-1, keepdim=True)
        user = users[choice.squeeze(-1)]
        table, members = _sweep(table, user), members + user
        best, best_rate = torch.where(rate > best_rate, members, best), torch.maximum(rate, best_rate)
    return best > 0
