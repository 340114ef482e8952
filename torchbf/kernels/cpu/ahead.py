"""Compiling kernels before they are needed."""

from __future__ import annotations

import contextlib
import sys
from collections import deque
from collections.abc import Callable

import torch

from torchbf.kernels import cpu, ledger, places
from torchbf.kernels.cpu.notice import keep_quiet
from torchbf.kernels.examples import EXAMPLES
from torchbf.kernels.helpers import Helpers, Kernel

KERNELS = [(name, dtype) for name in EXAMPLES for dtype in (torch.complex64, torch.complex128)]


def compile_everything(processes: int, report: Callable[[float], None] = lambda _: None) -> None:
    """Fill the cache, so that all work takes the kernels from its first call on.

    Args:
        processes: How many compile side by side, this one included.
        report: Is told the finished share after each kernel.
    """
    keep_quiet()
    queue, finished = deque(KERNELS), set()

    def note(kernel: Kernel) -> None:
        finished.add(kernel)
        report(len(finished) / len(KERNELS))

    helpers = Helpers(queue, processes - 1, note)
    try:
        while (kernel := _next(queue)) is not None:
            _compile(*kernel)
            note(kernel)
        helpers.wait()
    finally:
        helpers.stop()
    for kernel in KERNELS:  # this loads what the helpers kept, and compiles what they did not
        _compile(*kernel)
    if places.has_failed():
        raise OSError(f"the kernels could not all be kept in {places.directories()[-1]}")
    ledger.shared_ledger().note_compiled(ledger.EVERYTHING)


def serve() -> None:
    """The program of a helper: compile the kernel that each line of the input names."""
    print("ready", flush=True)
    for line in sys.stdin:
        name, precision = line.split()
        _compile(name, getattr(torch, precision))
        print("ready", flush=True)


def _next(queue: deque[Kernel]) -> Kernel | None:
    with contextlib.suppress(IndexError):
        return queue.popleft()
    return None


def _compile(name: str, dtype: torch.dtype) -> None:
    getattr(cpu, name)(*EXAMPLES[name](dtype))
