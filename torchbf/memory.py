"""Allocating large tensors, and refusing a size that cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_HUGE_PAGES_FROM = 2**22  # bytes
_CACHE_LINE = 64
_ROOM_TO_GROW = 2  # for a larger chunk; pages that are never touched take no memory
_ALIGNED_FROM = 2**17  # bytes; NumPy does not align an array to a cache line

_OFFERED: ContextVar[Spare | None] = ContextVar("offered spare", default=None)


class Spare:
    """One block of memory that a job's chunks use in turn, since the system clears every page that it hands out."""

    def __init__(self) -> None:
        self.drop()

    def drop(self) -> None:
        """Let go of the block."""
        self._block, self._touched = np.empty(0, np.uint8), 0
        self._borrower: Callable[[], object] = lambda: None

    @property
    def idle_bytes(self) -> int:
        """What it keeps in memory for the next chunk."""
        return self._touched if self._borrower() is None else 0

    @contextlib.contextmanager
    def offered(self) -> Iterator[None]:
        """Within the block, the first large tensor of :func:`allocate` lies in this memory, unless that is in use."""
        token = _OFFERED.set(self)
        try:
            yield
        finally:
            _OFFERED.reset(token)

    def _lend(self, shape: Sequence[int], dtype: torch.dtype) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize + _CACHE_LINE
        if self._borrower() is not None or size > len(self._block):
            self.drop()
            self._block = np.empty(int(size * _ROOM_TO_GROW), np.uint8)
        array = _aligned(self._block, shape, dtype)
        self._borrower, self._touched = weakref.ref(array), max(self._touched, size)
        return array


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device | str = "cpu") -> Tensor:
    """``torch.empty``, but a large CPU tensor gets its memory from NumPy.

    NumPy asks Linux for huge pages and torch does not. Touching small pages for the first time can take longer than
    computing what goes into them.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGES_FROM or torch.device(device).type != "cpu" or torch.compiler.is_compiling():
        return torch.empty(shape, dtype=dtype, device=device)
    if (spare := _OFFERED.get()) is not None:
        _OFFERED.set(None)
        with contextlib.suppress(MemoryError):  # the room to grow may be what does not fit
            return torch.from_numpy(spare._lend(shape, dtype))
    return torch.from_numpy(_aligned(np.empty(size + _CACHE_LINE, np.uint8), shape, dtype))


def _aligned(memory: NDArray[Any], shape: Sequence[int], dtype: torch.dtype) -> NDArray[Any]:
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + math.prod(shape) * dtype.itemsize].view(_numpy_dtype(dtype)).reshape(shape)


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
