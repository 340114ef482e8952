"""Measuring the memory that a piece of work takes, on the host and on a GPU.

The host's figure is the process's resident memory. Only that covers torch, NumPy, compiled kernels and LAPACK alike,
and watching it changes nothing in how the work is done.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import mmap
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from torchbf.memory import Spare

_STATM = Path("/proc/self/statm")
_PAUSES = (1e-3, 2e-2)  # the shortest and the longest between two looks, in seconds
_LOOKS = 20  # within those bounds, a pause is the time so far divided by this


@dataclass
class Footprint:
    """Bytes at the peak, above what was in use before.

    Attributes:
        host: In the host's memory.
        kept: The part of ``host`` that stayed in use afterwards, such as code that was loaded or compiled.
        touched: All that the host handed out meanwhile. It covers a peak that was too brief to be seen.
        device: In a GPU's memory.
    """

    host: int = 0
    kept: int = 0
    touched: int = 0
    device: int = 0


class Meter:
    """Measures the pieces of one job. Its ``spare`` memory counts as each piece's own."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.spare = device, Spare()
        self._floor: int | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[Footprint]:
        """The footprint of the block, which is filled in when the block ends."""
        found, on_gpu = Footprint(), self.device.type == "cuda"
        if on_gpu:
            torch.cuda.reset_peak_memory_stats(self.device)
            found.device = -torch.cuda.memory_allocated(self.device)
        before, record, touched = self._in_use(), _highest_ever(), _touched() - self.spare.idle_bytes
        with _sampling() as seen:
            yield found
        found.touched = _touched() - touched
        # The system's own record misses no peak, but resetting it would falsify it for whoever else reads it.
        peak = max(*seen, highest if (highest := _highest_ever()) > record else 0)
        if self._floor is None and _trimmer() is None:
            self._floor = resident()
        found.host = max(0, peak - before)
        found.kept = min(found.host, max(0, self._in_use() - before))
        if on_gpu:
            found.device += torch.cuda.max_memory_allocated(self.device)

    def _in_use(self) -> int:
        """Where the allocator keeps what is freed, all growth since the job's first piece counts as the work's."""
        release_freed()
        used = resident() - self.spare.idle_bytes
        return used if self._floor is None else min(self._floor, used)


def resident() -> int:
    """The bytes of this process that are in memory."""
    if sys.platform == "linux":
        return int(_STATM.read_bytes().split()[1]) * mmap.PAGESIZE
    return int(importlib.import_module("psutil").Process().memory_info().rss)


def release_freed() -> None:
    """Give freed memory back to the system, where the allocator can. Work could otherwise reuse it unseen."""
    if (trim := _trimmer()) is not None:
        trim(0)


@functools.cache
def _trimmer() -> Callable[[int], int] | None:
    """``malloc_trim``, if the process allocates with glibc and not with a replacement such as tcmalloc."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        glibc, process = ctypes.CDLL("libc.so.6"), ctypes.CDLL(None)
        if len({ctypes.cast(library.malloc, ctypes.c_void_p).value for library in (glibc, process)}) == 1:
            return glibc.malloc_trim
    return None


def _highest_ever() -> int:
    """The most that :func:`resident` has been, or 0 where the system does not say."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(_STATM.with_name("status").read_bytes().split(b"VmHWM:")[1].split()[0])
    return 0


def _touched() -> int:
    """The bytes of all the pages that this process has been given so far, or 0 where the system does not say."""
    with contextlib.suppress(OSError):
        return int(_STATM.with_name("stat").read_bytes().rpartition(b")")[2].split()[7]) * mmap.PAGESIZE
    return 0


@contextlib.contextmanager
def _sampling() -> Iterator[list[int]]:
    """Values of :func:`resident` during the block. They are taken ever more rarely, so as not to slow long work."""
    seen, ended, started = [resident()], threading.Event(), time.perf_counter()

    def look() -> None:
        while not ended.wait(min(max((time.perf_counter() - started) / _LOOKS, _PAUSES[0]), _PAUSES[1])):
            seen[0] = max(seen[0], resident())

    thread = threading.Thread(target=look, name="torchbf-memory", daemon=True)
    thread.start()
    try:
        yield seen
    finally:
        ended.set()
        thread.join()
    seen.append(resident())
