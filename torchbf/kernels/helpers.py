"""Other processes that compile kernels into the cache. Numba compiles only one function at a time in each."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch

from torchbf.kernels import places

Kernel = tuple[str, torch.dtype]
"""A name in ``examples.EXAMPLES``, and a precision."""

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from torchbf.kernels.cpu.ahead import serve; serve()"
_MOST_ALONGSIDE = 3  # each takes half a gigabyte, and a call has few large kernels


class Helpers:
    """Processes that take kernels from the front of a queue until it is empty.

    Args:
        kernels: The queue. Whoever else takes from it shares the work.
        count: How many processes to start, if there is a place for their results.
        report: Is told each kernel that one of them has finished, from another thread.
    """

    def __init__(self, kernels: deque[Kernel], count: int, report: Callable[[Kernel], None] = lambda _: None) -> None:
        self._kernels, self._report = kernels, report
        self._running: list[tuple[subprocess.Popen[str], threading.Thread]] = []
        # In a program that embeds Python, the executable is that program.
        if Path(sys.executable or "").name.lower().startswith("python") and places.can_write():
            with contextlib.suppress(OSError):
                for _ in range(min(count, len(kernels))):
                    self._start()

    def wait(self) -> None:
        """Return once each has run out of kernels, or has failed."""
        for _, feeder in self._running:
            feeder.join()

    def stop(self) -> None:
        """End them now."""
        for process, _ in self._running:
            process.kill()
        self.wait()

    def _start(self) -> None:
        process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            text=True,
        )
        feeder = threading.Thread(target=self._feed, args=(process,), daemon=True)
        self._running.append((process, feeder))
        feeder.start()

    def _feed(self, process: subprocess.Popen[str]) -> None:
        """A helper writes a line whenever it is ready, and is answered with the next kernel."""
        assert process.stdout is not None
        kernel = None
        with contextlib.suppress(OSError), process, contextlib.suppress(IndexError):
            for line in process.stdout:
                if line.strip() != "ready":  # Numba's debugging options print too
                    continue
                if kernel is not None:
                    self._report(kernel)
                kernel = self._kernels.popleft()
                print(kernel[0], str(kernel[1]).removeprefix("torch."), file=process.stdin, flush=True)


@contextlib.contextmanager
def alongside(kernels: Sequence[Kernel]) -> Iterator[None]:
    """Compile kernels on torch's other threads' cores while the block runs, which waits for those that it needs."""
    helpers = Helpers(deque(kernels), min(torch.get_num_threads() - 1, _MOST_ALONGSIDE))
    try:
        yield
    finally:
        helpers.stop()
