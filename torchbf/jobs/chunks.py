"""The one loop of every long job: claim a directory, share the chunks among processes, save each, and resume."""

from __future__ import annotations

import contextlib
import functools
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import numbered
from torchbf.io.variables import Array
from torchbf.jobs.backend import job_backend
from torchbf.jobs.footprint import release_freed
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.resuming import Parts, claim_directory, noted_backend
from torchbf.jobs.sizing import Sizer
from torchbf.jobs.sources import Source
from torchbf.kernels.work import Work
from torchbf.memory import check_array

_MOST_REHEARSALS = 6
_SUMMARY_BYTES = 12  # every job ends by holding at least three single-precision numbers for each sample


@dataclass(frozen=True)
class Task:
    """Numbered samples to work through.

    Attributes:
        samples: How many there are.
        evaluate: Gives the named arrays of the samples from ``start`` up to ``stop``.
        folder: The subdirectory for its finished chunks.
        rehearse: Takes the memory that ``evaluate`` takes, for nothing that is kept. Where it is given, it is
            measured on one sample before the first chunk, which then need not be a single sample.
        stateless: A further rehearsal would change nothing.
        timed: The chunks' times are the result. Rehearsals then find the size, and no chunk is measured.
        works: What it does on the CPU, by which the job chooses between the kernels and plain torch operations.
    """

    samples: int
    evaluate: Callable[[int, int], Mapping[str, Tensor]]
    folder: str = ""
    rehearse: Callable[[int, int], Mapping[str, Tensor]] | None = None
    stateless: bool = False
    timed: bool = False
    works: Sequence[Work] = ()

    def arrays(self, start: int, stop: int) -> dict[str, Array]:
        """Evaluate a range. Errors and warnings name a sample by its number in the whole task."""
        with torch.no_grad(), numbered(range(start, stop)):
            return {name: array.numpy(force=True) for name, array in self.evaluate(start, stop).items()}

    def chunks(self, spans: Sequence[tuple[int, int]], sizer: Sizer) -> Iterator[tuple[int, int, dict[str, Array]]]:
        """Evaluate these ranges, in chunks that fit the memory: each one's start, stop and arrays."""
        sizer.begin()
        if spans and self.rehearse is not None:
            self._rehearse(replace(self, evaluate=self.rehearse), *max(spans, key=lambda s: s[1] - s[0]), sizer)
        for start, end in spans:
            while start < end:
                stop = min(start + sizer.size, end)
                measured = not self.timed and (stop < spans[-1][1] or stop - start == 1)
                arrays = sizer.attempt(functools.partial(self.arrays, start, stop), stop - start, measured)
                if arrays is not None:
                    yield start, stop, arrays
                    start = stop
                    arrays.clear()  # or they would lie beside the next chunk

    def _rehearse(self, rehearsal: Task, start: int, end: int, sizer: Sizer) -> None:
        def once() -> None:
            sizer.attempt(functools.partial(rehearsal.arrays, start, start + sizer.size), sizer.size)

        once()
        if sizer.disturbed and self.stateless and sizer.size < end - start:
            sizer.begin()
            once()
        for _ in range(_MOST_REHEARSALS if self.timed else 0):
            if not sizer.settled and sizer.size < end - start:
                once()


def chunk_size(source: Source, memory: float) -> int:
    """How many samples to read at once within ``memory`` bytes; reading takes a few times their size."""
    return max(1, int(memory // (4 * math.prod(source.shape[1:]) * source.dtype.itemsize)))


@contextlib.contextmanager
def finished_tasks(
    tasks: Sequence[Task],
    sizer: Sizer,
    directory: Path,
    identity: Callable[[], Mapping[str, Any]],
    group: ProcessGroup,
    report: Callable[[float], None] = lambda _: None,
    restart: bool = False,
) -> Iterator[list[Parts]]:
    """Do what is not done yet. The block writes the output, and the chunks are removed once it has succeeded.

    Args:
        tasks: The work.
        sizer: Fits this process's chunks to its memory.
        directory: Holds the finished chunks meanwhile.
        identity: Gives plain values that change whenever the results would, so that only the same job resumes.
        group: The processes that share the job.
        report: Is told the finished share, at the start and after each chunk.
        restart: Discard unfinished work.

    Yields:
        Each task's arrays on the leading process, and an empty list on the others.
    """
    check_array("holding the rates", (sum(task.samples for task in tasks),), "samples", _SUMMARY_BYTES)
    stores = [Parts(directory / task.folder, task.samples) for task in tasks]

    def reproducible() -> bool:
        return all(store.agrees_with(task.arrays) for task, store in zip(tasks, stores, strict=True))

    def unfinished() -> list[tuple[int, int, int]]:
        """Each gap in equal shares. The processes agree on these, and each cuts its own into chunks."""
        return [
            (index, first, min(first + share, stop))
            for index, store in enumerate(stores)
            for start, stop in store.pending(store.total)
            for share in [math.ceil((stop - start) / group.size)]
            for first in range(start, stop, share)
        ]

    works = [work for task in tasks for work in task.works]
    if group.is_leader:
        with kernels.default_backend(backend := job_backend(directory, works, restart)):
            claim_directory(directory, identity(), reproducible, restart, backend)
    pending, backend = group.agree(lambda: (unfinished(), noted_backend(directory)))
    total = sum(task.samples for task in tasks)
    finished = total - sum(stop - start for *_, start, stop in pending)
    report(finished / total)
    with kernels.running(works, backend):
        for index, (task, store) in enumerate(zip(tasks, stores, strict=True)):
            spans = [(start, stop) for owner, start, stop in group.share(pending) if owner == index]
            for start, stop, arrays in task.chunks(spans, sizer):
                store.save(start, stop, arrays)
                finished += (stop - start) * group.size
                report(min(1.0, finished / total))
    release_freed()
    group.wait()
    yield stores if group.is_leader else []
    if group.is_leader:
        shutil.rmtree(directory)
