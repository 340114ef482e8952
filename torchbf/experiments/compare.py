"""Running a comparison: every method on the same channels, at every point."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import dense
from torchbf.experiments.beams import transmit_pattern
from torchbf.experiments.metrics import USER_RATES, measures
from torchbf.experiments.outcomes import Outcome
from torchbf.experiments.result import ComparisonResult
from torchbf.experiments.scheduling import run_slots
from torchbf.experiments.schema import Comparison, Method, Point
from torchbf.experiments.timing import Stopwatch, repeatedly, tell_of_plain_times, timed_trial, timing_kernels
from torchbf.jobs.backend import works_of
from torchbf.jobs.chunks import Task, finished_tasks
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.resuming import guarding, noted_backend
from torchbf.jobs.running import is_ours
from torchbf.jobs.sizing import Sizer
from torchbf.jobs.sources import ModelSource
from torchbf.kernels import hint
from torchbf.networks.recipes import fingerprint, objective_digest


def run_comparison(
    comparison: Comparison,
    output: Path | None,
    device: torch.device,
    memory: float | None = None,
    group: ProcessGroup | None = None,
    report: Callable[[float], None] = lambda _: None,
    restart: bool = False,
) -> ComparisonResult | None:
    """Do what is not done yet, and save the result in the directory ``output``.

    Args:
        comparison: From ``parse_comparison``.
        output: Unfinished work waits in its subdirectory ``parts``. None saves nothing.
        device: Where to solve.
        memory: Bytes that a process may use for its chunk of channels; None is the device's default.
        group: The processes that share the job; None is this one alone.
        report: Is told the finished share, at the start and after each chunk.
        restart: Discard unfinished work.

    Returns:
        The result on the leading process, and None on the others.
    """
    points, stopwatch = comparison.points, Stopwatch(device)
    tasks, sizer = [_task(stopwatch, point, str(index)) for index, point in enumerate(points)], Sizer(memory, device)

    def identity() -> dict[str, Any]:
        if output is None:
            return {}
        inputs = [[point.source.identity(), *(fingerprint(m.beamformer) for m in point.runs)] for point in points]
        inputs += [[p.conditions.estimates.identity()] for p in points if p.conditions.estimates is not None]
        objectives = [objective_digest(p.settings.objective) for p in points if p.settings.objective is not None]
        # Only the metric of these two bears on the chunks, so a run may resume with their other keys changed.
        cdf = points[0].settings.cdf
        config = comparison.resolved | {"complexity": None, "cdf": cdf and cdf.metric}
        found: dict[str, Any] = {"config": config, "channel file or model": inputs}
        found |= (
            {"csi, impairment or extra": digests}
            if any(digests := [point.conditions.digests() for point in points])
            else {}
        )
        return found | ({"objective": objectives} if objectives else {})

    with tempfile.TemporaryDirectory() as scratch, kernels.default_backend(comparison.backend), timing_kernels(points):
        parts, group = Path(output or scratch) / "parts", group or ProcessGroup()
        with (
            hint.withheld(),
            guarding(output, parts, group),
            finished_tasks(tasks, sizer, parts, identity, group, report, restart) as stores,
        ):
            if not stores:
                return None
            tell_of_plain_times(parts)
            outcomes = [Outcome(point, store.gather()) for point, store in zip(points, stores, strict=True)]
            taken = {"backend": kernels.path_taken(noted_backend(parts), device)}
            result = ComparisonResult(replace(comparison, resolved=comparison.resolved | taken), outcomes, device)
            if output is not None:
                result.save(output)
            return result


def _task(stopwatch: Stopwatch, point: Point, folder: str) -> Task:
    evaluate, rehearse = (functools.partial(step, stopwatch, point) for step in (_evaluate, _rehearse))
    timed = point.settings.metric == "time"  # which calls each method over and over anyway
    ours = all(is_ours(method.beamformer) for method in point.runs)
    works = works_of((method.beamformer for method in point.runs), point.source, point.samples, stopwatch.device)
    return Task(point.samples, evaluate, folder, rehearse, works=works, stateless=timed or ours, timed=timed)


def _rehearse(stopwatch: Stopwatch, point: Point, start: int, stop: int) -> dict[str, Tensor]:
    """The call that warms each method up, with all that goes with it. One slot takes the memory of any other."""
    with stopwatch.warming_up():
        if point.scheduling is None:
            return _run_methods(stopwatch, point, start, stop)
        return run_slots(stopwatch, point, start, stop, slots=1)


def _evaluate(stopwatch: Stopwatch, point: Point, start: int, stop: int) -> dict[str, Tensor]:
    """``rates``, ``seconds`` and each further metric under its name, all ``(samples, runs)``."""
    stopwatch.lap(1)  # drops the time of a chunk that ran out of memory
    once = functools.partial(_run_methods if point.scheduling is None else run_slots, stopwatch, point, start, stop)
    return repeatedly(once) if point.settings.metric == "time" else once()


def _run_methods(stopwatch: Stopwatch, point: Point, start: int, stop: int) -> dict[str, Tensor]:
    samples, cdf = point.read(start, stop, stopwatch.device), point.settings.cdf

    def measured(method: Method) -> dict[str, Tensor]:
        trial = timed_trial(stopwatch, point, method, samples)
        beams = {"beams": transmit_pattern(trial, point)} if point.settings.plot_beams else {}
        users = {USER_RATES: trial.user_rates.cpu()} if cdf is not None and cdf.metric == USER_RATES else {}
        return measures(trial, point.settings) | beams | users | {"seconds": stopwatch.lap(stop - start)}

    columns = [*map(measured, point.runs)]
    arrays = {name: torch.stack([column[name] for column in columns], 1) for name in columns[0]}
    if not isinstance(point.source, ModelSource):
        arrays["channel_gain"] = point.methods[0].kind.channel_gain(dense(samples.channel))
    return arrays
