"""Whether work on a CPU is worth the wait for its kernels.

Work takes plain torch operations until it has cost, or is about to cost, as much as compiling would. In all it
then takes at most about twice as long as with the better choice in hindsight.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbf.kernels import helpers, hint, ledger
from torchbf.kernels.work import FUNCTION, Work, work_key

_LEAST_SECONDS = 2e-4  # seconds, for the overhead of a function's tensor operations


def choose(works: Sequence[Work]) -> str:
    """The path for works that run together: "numba" or "torch"."""
    book = ledger.shared_ledger()
    waiting = [work for work in works if not book.is_compiled(work.key)]
    cost = sum(map(book.spent, {work.key for work in waiting})) + sum(work.seconds for work in waiting)
    return "numba" if cost >= max((work.workload.price for work in waiting), default=0.0) else "torch"


def choose_alone(twin: str, tensor: Tensor) -> str:
    """The path for a twin that is asked for outside any call. Its time cannot be seen, so the estimate is counted."""
    work = Work(_twin_name(twin), tensor.dtype, tensor.shape, FUNCTION)
    if (path := choose([work])) == "numba":
        ledger.shared_ledger().note_compiled(work.key)
    else:
        ledger.shared_ledger().add_time(work.key, work.seconds + _LEAST_SECONDS)
    return path


class Run:
    """One call or job on its path. It learns which twins the work asks for, and tells the ledger at its end."""

    def __init__(self, works: Sequence[Work], path: str) -> None:
        self._ledger, self._path, self._compiled = ledger.shared_ledger(), path, path == "numba"
        self._waiting = [work for work in works if not self._ledger.is_compiled(work.key)]
        self._twins: set[tuple[str, torch.dtype]] = set()
        self._helpers = contextlib.ExitStack()
        self._started = time.perf_counter()
        self._asked, self._replaceable = 0, 0.0
        self.is_watching = not self._compiled
        """Whether the next part of the work is to be timed: it takes plain torch, and nobody has asked for that."""

    @contextlib.contextmanager
    def unwatched(self) -> Iterator[None]:
        """Around a part within which nothing is timed."""
        outer, self.is_watching = self.is_watching, False
        try:
            yield
        finally:
            self.is_watching = outer

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Around a part that is the library's own work, so that its twins would take most of its time away."""
        asked, started = self._asked, time.perf_counter()
        with self.unwatched():
            yield
        if self._asked > asked:
            now = time.perf_counter()
            self._replaceable += now - started
            hint.consider(self._replaceable, now - self._started)

    def ask(self, twin: str, dtype: torch.dtype, backend: str) -> None:
        """Note that a twin would serve. At the first, other processes start on the kernels that are needed later."""
        if backend != self._path:  # a part of the work that is fixed to the other path
            return
        if self._compiled and self._waiting and not self._twins:
            wanted = dict.fromkeys((name, work.dtype) for work in self._waiting for name in work.workload.kernels)
            self._helpers.enter_context(helpers.alongside([kernel for kernel in wanted if not self._has(*kernel)]))
        self._twins.add((twin, dtype))
        self._asked += 1

    def end(self, finished: bool) -> None:
        """Work that no twin would have served, such as work under autograd, leaves no trace."""
        self._helpers.close()
        if not self._twins:
            return
        keys = {work.key for work in self._waiting}
        if finished and (self._compiled or all(self._has(*twin) for twin in self._twins)):
            for name in keys | {work_key(_twin_name(twin), dtype) for twin, dtype in self._twins}:
                self._ledger.note_compiled(name)
        elif not self._compiled:
            for name in keys:
                self._ledger.add_time(name, (time.perf_counter() - self._started) / len(keys))

    def _has(self, twin: str, dtype: torch.dtype) -> bool:
        return self._ledger.is_compiled(work_key(_twin_name(twin), dtype))


def _twin_name(twin: str) -> str:
    return f"twin.{twin}"
