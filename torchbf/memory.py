"""Allocating large tensors, and refusing a size that cannot fit."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGES_FROM = 2**22  # bytes


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device | str = "cpu") -> Tensor:
    """``torch.empty``, but a large CPU tensor gets its memory from NumPy.

    NumPy asks Linux for huge pages and torch does not. Touching small pages for the first time can take longer than
    computing what goes into them.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGES_FROM or torch.device(device).type != "cpu" or torch.compiler.is_compiling():
        return torch.empty(shape, dtype=dtype, device=device)
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    kind = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    return torch.from_numpy(memory[start : start + size].view(kind).reshape(shape))


def memory_limit() -> float:
    """The machine's memory in bytes, or its container's if that is less. Infinite where unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(size: int, what: str, advice: str) -> None:
    """Raise a MemoryError, which names ``what`` and gives ``advice``, if ``size`` bytes cannot fit."""
    limit = memory_limit()
    if size > limit:
        raise MemoryError(f"{what} needs {size / 2**30:,.1f} GiB, but memory is {limit / 2**30:.1f} GiB; {advice}")
