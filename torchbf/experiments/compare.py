"""Running a comparison: every method on the same channels, at every point."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf.channels import Cell, Multipath, ProportionalFair, noisy_estimate
from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.experiments.report import Outcome, write_report
from torchbf.experiments.schema import Comparison, Method, Point
from torchbf.jobs.chunks import Task, chunk_size, finished_tasks
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.scoring import kind_of, run_beamformer
from torchbf.jobs.sources import FileSource, seeded_generator
from torchbf.jobs.timing import timed
from torchbf.networks.recipes import fingerprint
from torchbf.units import db_to_linear

_ESTIMATION, _CELLS = 1, 2  # keep these streams of random numbers apart from the channels'


def run_comparison(
    comparison: Comparison,
    output: Path,
    device: torch.device,
    memory: float = 2**30,
    group: ProcessGroup | None = None,
    report: Callable[[float], None] = lambda _: None,
    restart: bool = False,
) -> list[Outcome]:
    """Do what is not done yet, and write the report into the directory ``output``.

    Args:
        comparison: From ``parse_comparison``.
        output: Unfinished work waits in its subdirectory ``parts``.
        device: Where to solve.
        memory: Bytes that a process may use for its chunk of channels.
        group: The processes that share the job; None is this one alone.
        report: Is told the finished share, at the start and after each chunk.
        restart: Discard unfinished work.

    Returns:
        One outcome for each point on the leading process, and none on the others.
    """
    points, runner = comparison.points, _Runner(device)
    tasks = [
        Task(point.samples, _chunk_size(point, memory), functools.partial(runner.evaluate, point), str(index))
        for index, point in enumerate(points)
    ]

    def identity() -> dict[str, Any]:
        inputs = [[point.source.identity(), *(fingerprint(m.beamformer) for m in point.methods)] for point in points]
        return {"config": comparison.resolved, "channel file or model": inputs}

    with finished_tasks(tasks, output / "parts", identity, group or ProcessGroup(), report, restart) as stores:
        outcomes = [Outcome(point, **store.gather()) for point, store in zip(points, stores, strict=False)]
        if outcomes:
            write_report(comparison, outcomes, output)
        return outcomes


def _chunk_size(point: Point, memory: float) -> int:
    paths = point.source.read(0, 1) if point.settings.paths else None
    return chunk_size(
        point.source, memory, paths.gains.shape[-1] if isinstance(paths, Multipath) and not paths.squinted else None
    )


class _Runner:
    """Evaluates chunks, and keeps each beamformer's first call, which may compile, out of its time."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._warm: set[int] = set()

    def evaluate(self, point: Point, start: int, stop: int) -> dict[str, Tensor]:
        """``rates`` and ``seconds``, both ``(samples, methods)``, and with scheduling the users' own rates."""
        if point.scheduling is not None:
            return self._schedule(point, start, stop)
        paths = point.source.read(start, stop).to(self.device)
        truth = paths if point.settings.paths else dense(paths)
        known = _estimate(
            point, truth, (seeded_generator(point.settings.seed, number, _ESTIMATION) for number in range(start, stop))
        )
        rates, seconds = [], []
        for method in point.methods:
            given = paths if getattr(method.beamformer, "needs_paths", False) else known
            design, elapsed = self._design(point, method, given)
            rates.append(method.kind.rate(_cut(truth, method), design, point.noise))
            seconds.append(elapsed / (stop - start))
        arrays = {"rates": torch.stack(rates, 1), "seconds": torch.tensor(seconds).expand(stop - start, -1)}
        if isinstance(point.source, FileSource):
            arrays["channel_gain"] = point.methods[0].kind.channel_gain(dense(truth))
        return arrays

    def _schedule(self, point: Point, start: int, stop: int) -> dict[str, Tensor]:
        """A sample is a cell. Its slots come in turn, because each method's weights may depend on its past."""
        plan, cell = point.scheduling, getattr(point.source, "model", None)
        assert plan is not None and isinstance(cell, Cell)
        generators = [seeded_generator(point.settings.seed, number, _CELLS) for number in range(start, stop)]
        cells = [(cell.populate(1, generator), generator) for generator in generators]
        snr = point.power / point.noise if plan.reference_snr_db is None else db_to_linear(plan.reference_snr_db)
        expected = torch.cat([population.expected_rates(snr, 1.0, generator) for population, generator in cells])
        fixed = ProportionalFair(expected).weights if plan.weights == "expected-rate" else torch.ones_like(expected)
        records = [ProportionalFair(expected) for _ in point.methods]
        rates, seconds = torch.zeros(2, stop - start, len(point.methods), dtype=torch.float64)
        for _ in range(plan.slots):
            chosen = [population.schedule(generator) for population, generator in cells]
            drawn = [
                population.channels(users, generator)
                for (population, generator), users in zip(cells, chosen, strict=True)
            ]
            users, truth = torch.cat(chosen), Multipath.cat(drawn).to(self.device, torch.complex64).dense()
            known = _estimate(point, truth, generators)
            for index, (method, record) in enumerate(zip(point.methods, records, strict=True)):
                weights = (record.weights if plan.weights == "proportional-fair" else fixed).gather(1, users)
                design, elapsed = self._design(point, method, known, weights.to(self.device))
                achieved = method.kind.user_rates(_cut(truth, method), design, point.noise).cpu()
                record.update(users, achieved)
                rates[:, index] += (achieved * fixed.gather(1, users)).sum(-1) / plan.slots
                seconds[:, index] += elapsed / (plan.slots * (stop - start))
        return {
            "rates": rates,
            "seconds": seconds,
            "user_rates": torch.stack([record.average_rates for record in records], 1),
        }

    def _design(
        self, point: Point, method: Method, channel: Channel, weights: Tensor | None = None
    ) -> tuple[Design, float]:
        channel, beamformer = _cut(channel, method), method.beamformer
        if id(beamformer) not in self._warm:
            self._warm.add(id(beamformer))
            run_beamformer(beamformer.to(self.device), channel[:1], point.power, point.noise)
        design, seconds = timed(
            lambda: run_beamformer(beamformer, channel, point.power, point.noise, weights), self.device
        )
        kind_of(beamformer, design, channel, method.kind).check_feasible(beamformer, design, channel.shape, point.power)
        return design, seconds


def _cut(channel: Channel, method: Method) -> Channel:
    return channel if method.tx_antennas is None else dense(channel)[..., : method.tx_antennas]


def _estimate(point: Point, truth: Channel, generators: Iterable[torch.Generator]) -> Channel:
    error_db = point.settings.csi_error_db
    if error_db is None:
        return truth
    return torch.stack(
        [noisy_estimate(truth[index], error_db, generator) for index, generator in enumerate(generators)]
    )
