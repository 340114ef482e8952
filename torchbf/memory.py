"""Allocating large tensors, and refusing a size that cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_HUGE_PAGES_FROM = 2**22  # bytes
_ALIGNED_FROM = 2**17  # bytes; NumPy does not align an array to a cache line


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
    return torch.from_numpy(memory[start : start + size].view(_numpy_dtype(dtype)).reshape(shape))


def allocate_shared(shape: Sequence[int], dtype: torch.dtype) -> tuple[Tensor, NDArray[Any]]:
    """:func:`allocate` on the CPU, with the same memory as an array. NumPy makes a small one in less time."""
    if 0 < math.prod(shape) * dtype.itemsize < _ALIGNED_FROM:
        array = np.empty(shape, _numpy_dtype(dtype))
        return torch.from_numpy(array), array
    tensor = allocate(shape, dtype)
    return tensor, tensor.numpy()


@functools.cache
def _numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype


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
