"""A thread pool for kernels that release the GIL.

Numba's own ``parallel=True`` shares GNU OpenMP with torch, and then kills forked DataLoader workers.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_SHARES_PER_THREAD = 16
_LEAST_SHARE = 1_000_000  # operations; waking a thread for fewer costs more than it saves
_MOST_THREADS = 1024  # the pool starts threads only as they are needed

_pool = ThreadPoolExecutor(_MOST_THREADS, "torchbf")


def _replace_pool() -> None:
    """A forked child inherits the pool's bookkeeping but none of its threads."""
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "torchbf")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)


def run_batch(work: Callable[[slice], object], samples: int, cost: int, group: int = 1) -> None:
    """Call ``work`` on slices that cover a batch, on ``torch.get_num_threads()`` threads.

    Args:
        work: Handles the samples of one slice.
        samples: The size of the batch.
        cost: A rough count of one sample's operations.
        group: Every slice but the last is a multiple of this many samples.
    """
    if samples == 1:
        work(slice(0, 1))
        return
    threads = torch.get_num_threads()
    size = max(-(-samples // (threads * _SHARES_PER_THREAD)), -(-_LEAST_SHARE // max(cost, 1)))
    size = -(-size // group) * group
    pending = [slice(start, start + size) for start in reversed(range(0, samples, size))]

    def drain() -> None:
        while True:
            try:
                share = pending.pop()
            except IndexError:
                return
            work(share)

    helpers = [_pool.submit(drain) for _ in range(min(threads, len(pending)) - 1)]
    try:
        drain()
    finally:
        pending.clear()
        for helper in helpers:
            helper.result()
