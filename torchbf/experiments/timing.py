"""The time that a comparison's methods take."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.experiments.schema import Method, Point
from torchbf.jobs.resuming import noted_backend
from torchbf.jobs.samples import Samples
from torchbf.jobs.timing import clock
from torchbf.jobs.trial import Trial, trial_of
from torchbf.kernels import hint
from torchbf.kernels.requirement import may_compile

REPEATS = 5
"""How often each chunk is timed where time is the metric."""


class Stopwatch:
    """Times the methods. A first call at each point, which may compile for its sizes, is left out."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._warm: set[tuple[int, int, int, str]] = set()
        self._seconds, self._warming = 0.0, False

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[None]:
        """The calls within the block are the first ones, which are left out."""
        self._warming = True
        try:
            yield
        finally:
            self._seconds, self._warming = 0.0, False

    def is_cold(self, point: Point, method: Method, step: str) -> bool:
        """Whether a step of a method needs a first call that is not timed. It is asked before each timed one."""
        is_new = (key := (id(point), method.index, id(method.beamformer), step)) not in self._warm
        self._warm.add(key)
        return is_new and not self._warming

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The block's time counts towards the next lap."""
        start = clock(self.device)
        yield
        self._seconds += clock(self.device) - start

    def lap(self, samples: int) -> Tensor:
        """The seconds since the last lap, shared out among so many samples."""
        seconds, self._seconds = self._seconds, 0.0
        return torch.full((samples,), seconds / samples, dtype=torch.float64)


def timed_trial(stopwatch: Stopwatch, point: Point, method: Method, samples: Samples) -> Trial:
    """A method's trial, of which only the making of the design is timed."""
    beamformer = method.beamformer.to(stopwatch.device)
    samples = replace(samples, kind=method.kind).first_antennas(method.tx_antennas).arranged_for(beamformer)
    if stopwatch.is_cold(point, method, "design"):
        samples.first().design(beamformer)
    with stopwatch.running():
        design = samples.design(beamformer)
    return trial_of(beamformer, samples, design)


def repeatedly(evaluate: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """A chunk's arrays with ``repeated_seconds``, ``(samples, methods, REPEATS)``, after a round that warms up.

    The methods take turns, so a change in the machine's load meets them all.
    """
    arrays = evaluate()
    timings = torch.stack([evaluate()["seconds"] for _ in range(REPEATS)], -1)
    return arrays | {"seconds": timings.mean(-1), "repeated_seconds": timings}


def timing_kernels(points: Sequence[Point]) -> contextlib.AbstractContextManager[None]:
    """Where time is the metric or complexity is measured, even a small comparison takes the kernels, unless fixed."""
    is_timed = any(point.settings.metric == "time" or point.settings.complexity is not None for point in points)
    return kernels.preferring_kernels() if is_timed else contextlib.nullcontext()


def tell_of_plain_times(directory: Path) -> None:
    """Say so if the job in ``directory`` ran without the kernels, although the user did not ask for that."""
    if noted_backend(directory) == "torch" != kernels.current_backend() and may_compile():
        hint.keep_quiet()
        logging.getLogger("torchbf.experiments").warning(
            "this comparison was too small to wait for the kernels, so its times are those of plain torch operations; "
            "to time the kernels, run `torchbf warmup` first or set %s=numba",
            kernels.VARIABLE,
        )
