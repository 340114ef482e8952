"""The one loop of every long job: claim a directory, share the chunks among processes, save each, and resume."""

from __future__ import annotations

import contextlib
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import numbered
from torchbf.io.variables import Array
from torchbf.jobs.backend import job_backend
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.resuming import Parts, claim_directory, noted_backend
from torchbf.jobs.sources import Source
from torchbf.kernels.work import Work


@dataclass(frozen=True)
class Task:
    """Numbered samples to work through.

    Attributes:
        samples: How many there are.
        chunk: The most to work on at once.
        evaluate: Gives the named arrays of the samples from ``start`` up to ``stop``.
        folder: The subdirectory for its finished chunks.
        works: What it does on the CPU, by which the job chooses between the kernels and plain torch operations.
    """

    samples: int
    chunk: int
    evaluate: Callable[[int, int], Mapping[str, Tensor]]
    folder: str = ""
    works: Sequence[Work] = ()

    def arrays(self, start: int, stop: int) -> dict[str, Array]:
        """Evaluate a range. Errors and warnings name a sample by its number in the whole task."""
        with torch.no_grad(), numbered(range(start, stop)):
            return {name: array.numpy(force=True) for name, array in self.evaluate(start, stop).items()}


def chunk_size(source: Source, memory: float, num_paths: int | None = None) -> int:
    """How many samples to work on at once within ``memory`` bytes; solving takes a few times their size."""
    *matrices, rx, tx = source.shape[1:]
    entries = math.prod(matrices) * (rx * tx if num_paths is None else (rx + tx) * num_paths)
    return max(1, int(memory // (4 * entries * source.dtype.itemsize)))


@contextlib.contextmanager
def finished_tasks(
    tasks: Sequence[Task],
    directory: Path,
    identity: Callable[[], Mapping[str, Any]],
    group: ProcessGroup,
    report: Callable[[float], None] = lambda _: None,
    restart: bool = False,
) -> Iterator[list[Parts]]:
    """Do what is not done yet. The block writes the output, and the chunks are removed once it has succeeded.

    Args:
        tasks: The work.
        directory: Holds the finished chunks meanwhile.
        identity: Gives plain values that change whenever the results would, so that only the same job resumes.
        group: The processes that share the job.
        report: Is told the finished share, at the start and after each chunk.
        restart: Discard unfinished work.

    Yields:
        Each task's arrays on the leading process, and an empty list on the others.
    """
    stores = [Parts(directory / task.folder, task.samples) for task in tasks]

    def reproducible() -> bool:
        return all(store.agrees_with(task.arrays) for task, store in zip(tasks, stores, strict=True))

    def unfinished() -> list[tuple[Task, Parts, int, int]]:
        return [
            (task, store, *span)
            for task, store in zip(tasks, stores, strict=True)
            for span in store.pending(min(task.chunk, math.ceil(task.samples / group.size)))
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
        for task, store, start, stop in group.share(pending):
            store.save(start, stop, task.arrays(start, stop))
            finished += (stop - start) * group.size
            report(min(1.0, finished / total))
    group.wait()
    yield stores if group.is_leader else []
    if group.is_leader:
        shutil.rmtree(directory)
