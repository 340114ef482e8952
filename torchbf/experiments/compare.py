"""Running a comparison: every method on the same channels, at every point."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf.channels import Cell, Multipath, ProportionalFair, noisy_estimate
from torchbf.channels.multipath import Channel, dense
from torchbf.experiments.config import Comparison, Method, Point
from torchbf.experiments.processes import Team
from torchbf.experiments.report import Outcome, write_report
from torchbf.experiments.scoring import channel_gain, check_feasible, is_multi_user, naming_failures, sum_rate
from torchbf.experiments.sources import FileSource, chunk_size, seeded_generator
from torchbf.experiments.timing import timed
from torchbf.functional import user_rates
from torchbf.io.parts import Parts, claim_directory
from torchbf.networks.recipes import fingerprint
from torchbf.units import db_to_linear

_ESTIMATION, _CELLS = 1, 2  # keep these streams of random numbers apart from the channels'


def run_comparison(
    comparison: Comparison,
    output: Path,
    device: torch.device,
    memory: float = 2**30,
    team: Team | None = None,
    report: Callable[[float], None] = lambda _: None,
    restart: bool = False,
) -> list[Outcome]:
    """Do what is not done yet, and write the report into the directory ``output``.

    Args:
        comparison: From ``parse_comparison``.
        output: Unfinished work waits in its subdirectory ``parts``.
        device: Where to solve.
        memory: Bytes that a process may use for its chunk of channels.
        team: The processes that share the job; None is this one alone.
        report: Is told the finished share, at the start and after each chunk.
        restart: Discard unfinished work.

    Returns:
        One outcome for each point on the leading process, and none on the others.
    """
    team, points, directory = team or Team(), comparison.points, output / "parts"
    if team.leads:
        inputs = [[point.source.identity(), *(fingerprint(m.beamformer) for m in point.methods)] for point in points]
        claim_directory(directory, {"config": comparison.resolved, "channel file or model": inputs}, restart)
    stores = [Parts(directory / str(index), point.samples) for index, point in enumerate(points)]
    sizes = [min(_chunk_size(point, memory), -(-point.samples // team.size)) for point in points]
    pending = team.agree(lambda: [(i, *span) for i, store in enumerate(stores) for span in store.pending(sizes[i])])
    total = sum(point.samples for point in points)
    finished = total - sum(stop - start for _, start, stop in pending)
    report(finished / total)
    runner = _Runner(device)
    for index, start, stop in team.share(pending):
        with torch.no_grad():
            arrays = runner.evaluate(points[index], start, stop)
        stores[index].save(start, stop, {name: array.numpy(force=True) for name, array in arrays.items()})
        finished += (stop - start) * team.size
        report(min(1.0, finished / total))
    team.wait()
    if not team.leads:
        return []
    outcomes = [Outcome(point, **store.gather()) for point, store in zip(points, stores, strict=True)]
    write_report(comparison, outcomes, output)
    shutil.rmtree(directory)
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
            rates.append(sum_rate(_cut(truth, method), design, point.noise, is_multi_user(method.beamformer)))
            seconds.append(elapsed / (stop - start))
        arrays = {"rates": torch.stack(rates, 1), "seconds": torch.tensor(seconds).expand(stop - start, -1)}
        if isinstance(point.source, FileSource):
            arrays["channel_gain"] = channel_gain(dense(truth), is_multi_user(point.methods[0].beamformer))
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
                achieved = user_rates(_cut(truth, method), design, point.noise).cpu()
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
    ) -> tuple[Any, float]:
        channel, beamformer = _cut(channel, method), method.beamformer
        options = {} if weights is None else {"weights": weights}
        with naming_failures(beamformer, channel):
            if id(beamformer) not in self._warm:
                self._warm.add(id(beamformer))
                beamformer.to(self.device)(channel[:1], point.power, point.noise)
            design, seconds = timed(lambda: beamformer(channel, point.power, point.noise, **options), self.device)
        check_feasible(beamformer, design, point.power)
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
