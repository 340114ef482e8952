"""Refusing a size before it is allocated."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path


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
