"""The loop that every WMMSE runs, and when such a loop may end early."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.tensors import none_left


def iterate(
    step: Callable[[Tensor], Tensor],
    rate_of: Callable[[Tensor], Tensor],
    state: Tensor,
    max_iterations: int,
    tolerance: float | None,
) -> Tensor:
    """Repeat ``step`` on ``(..., subcarriers, rows, columns)``, for each sample until it gains no more.

    Args:
        step: Never lowers the rate, but for rounding. A step that does is undone.
        rate_of: Gives ``(...)``.
        state: The start.
        max_iterations: The most steps.
        tolerance: A sample stops once a step gains no more than this share of its rate. None takes every step.
    """
    if tolerance is None:
        for _ in range(max_iterations):
            state = step(state)
        return state
    rate = rate_of(state)
    active = torch.ones_like(rate, dtype=torch.bool)
    for _ in range(max_iterations):
        if may_end(active, state):
            break
        stepped = step(state)
        previous, rate = rate, rate_of(stepped)
        active = active & (rate >= previous)
        state = torch.where(active[..., None, None, None], stepped, state)
        active = active & (rate - previous > tolerance * rate)
    return state


def may_end(active: Tensor, state: Tensor) -> bool:
    """Whether no sample of ``state`` is active. A GPU is never asked, since the host would wait in every iteration."""
    return kernels.gpu_backend("auto", state) is None and none_left(active)
