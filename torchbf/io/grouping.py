"""Which of a file's users make up each multi-user sample."""

from __future__ import annotations

import warnings

import numpy as np

from torchbf.io.variables import Array


def group_users(pools: Array, users: int, reachable: Array | None, seed: int | None, what: str) -> Array:
    """The numbers of each sample's users, ``(samples, users)``. No user is taken twice.

    Args:
        pools: The sizes of the consecutive runs of users who can be served together, because they share a
            base station and an instant. A group never spans two of them.
        users: The size of a group.
        reachable: Whether each user has a channel at all. None keeps every user.
        seed: Shuffles each pool. None groups consecutive users.
        what: Names the array in messages.
    """
    pool = np.repeat(np.arange(len(pools)), pools)
    # A bit generator's raw output is the same in every NumPy release, which its shuffles are not.
    order = np.arange(len(pool)) if seed is None else np.lexsort((np.random.PCG64(seed).random_raw(len(pool)), pool))
    order = order if reachable is None else order[reachable[order]]
    counts = np.bincount(pool[order], minlength=len(pools))
    noun = "users" if reachable is None else "unblocked users"
    if users > counts.max():
        raise ValueError(f"users={users} is more than the {counts.max()} {noun} of {what}")
    if (counts % users).any():
        alike = seed is None and (counts == counts[0]).all()
        spare = f"the last {counts[0] % users} of {counts[0]}" if alike else f"{(counts % users).sum()} of {len(order)}"
        warnings.warn(f"{spare} {noun} fill no group and are left out", stacklevel=5)
    rank = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    return order[rank < np.repeat(counts - counts % users, counts)].reshape(-1, users)
