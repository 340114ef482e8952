"""A comparison over many slots in each cell, with user priorities and a choice of whom to serve."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbf.channels import ProportionalFair
from torchbf.channels.model import uniform
from torchbf.channels.multipath import Multipath, dense
from torchbf.channels.users import as_rows
from torchbf.experiments.metrics import measures
from torchbf.experiments.schema import Method, Point
from torchbf.experiments.timing import Stopwatch, timed_trial
from torchbf.jobs.samples import Samples
from torchbf.jobs.streams import Stream
from torchbf.solvers.scheduler import GreedyScheduler
from torchbf.traits import traits_of
from torchbf.units import db_to_linear


class _Slot(NamedTuple):
    """The users who are in view in one slot.

    Attributes:
        users: Their numbers in the pool, ``(cells, n)``.
        samples: Their channels.
        drawn: The places among them of those whom a random choice serves, ``(cells, served)``.
    """

    users: Tensor
    samples: Samples
    drawn: Tensor


class _Pools:
    """The users of a chunk's cells: a ``Cell``'s, who fade anew in every slot, or each sample's own, who do not.

    Attributes:
        expected: Each user's rate with an equal share of the power and no interference, ``(cells, pool)``.
    """

    def __init__(self, point: Point, start: int, stop: int, device: torch.device) -> None:
        assert point.scheduling is not None
        self.point, self.device, self.numbers = point, device, range(start, stop)
        self.kind, self.served = point.methods[0].kind, point.users_per_slot
        self.generators, self.waiting = (
            [stream.generator(point.settings.seed, number) for number in self.numbers]
            for stream in (Stream.CELLS, Stream.WAITING_USERS)
        )
        level = point.scheduling.reference_snr_db
        snr = point.conditions.power / point.conditions.noise if level is None else db_to_linear(level)
        cell = point.source.cell
        self.cells = [cell.populate(1, g) for g in self.generators] if cell is not None else []
        if cell is not None:
            each = zip(self.cells, self.generators, strict=True)
            self.expected = torch.cat([c.expected_rates(snr * cell.num_users / self.served, 1.0, g) for c, g in each])
        else:
            self.fixed = point.read(start, stop, device)
            gains = self.kind.channel_gain(dense(self.fixed.channel))
            self.expected = torch.log2(1 + snr / self.served * gains).cpu()

    def slot(self, number: int) -> _Slot:
        """The next slot. The first one's errors and noise are those of a comparison without scheduling."""
        cells, pool = self.expected.shape
        order = torch.cat([uniform((1, pool), generator) for generator in self.generators]).argsort(-1)
        if not self.cells:
            samples = self.fixed.drawn(self.numbers, number) if number else self.fixed
            return _Slot(torch.arange(pool).expand(cells, -1), samples, order[:, : self.served].sort().values)
        samples, drawn = self._faded(order[:, : self.served], self.generators, number), torch.arange(self.served)
        if not self.point.names_scheduler or self.served == pool:
            return _Slot(order[:, : self.served], samples, drawn.expand(cells, -1))
        others = self._faded(order[:, self.served :], self.waiting, number, Stream.WAITING_USERS)
        return _Slot(order, samples.with_users(others), drawn.expand(cells, -1))

    def _faded(self, users: Tensor, generators: list[torch.Generator], *keys: int) -> Samples:
        each = zip(self.cells, users.split(1), generators, strict=True)
        stacked = [cell.user_channels(own, g).to(self.device, torch.complex64) for cell, own, g in each]
        conditions, channel = self.point.conditions, self.kind.unstacked(torch.cat([*map(dense, stacked)]))
        paths = Multipath.cat(stacked) if conditions.needs_paths else None
        paths = as_rows(paths) if paths is not None and paths.shape != channel.shape else paths
        samples = Samples(channel=channel, power=conditions.power, conditions=conditions, kind=self.kind, paths=paths)
        return samples.drawn(self.numbers, *keys)


def run_slots(stopwatch: Stopwatch, point: Point, start: int, stop: int, slots: int | None = None) -> dict[str, Tensor]:
    """A sample is a cell. Its slots come in turn, because each method's weights may depend on its past.

    Where a scheduler is named, a user's rate is its mean over all slots. Otherwise it is the mean over the slots that
    the user was served in. A rehearsal stops after the first ``slots``.

    Returns:
        The slots' mean ``rates``, ``seconds`` and further metrics, ``(samples, methods)``, and ``user_rates``,
        ``(samples, methods, population)``.
    """
    plan, pools = point.scheduling, _Pools(point, start, stop, stopwatch.device)
    assert plan is not None
    prior, cells = pools.expected, stop - start
    if point.names_scheduler:  # the slots are shared among the users who are not blocked
        prior = prior * pools.served / (prior > 0).sum(-1, keepdim=True).clamp(min=pools.served)
    fixed = ProportionalFair(prior).weights if plan.weights == "expected-rate" else torch.ones_like(prior)
    records = [ProportionalFair(prior) for _ in point.runs]
    means: dict[str, Tensor] = defaultdict(lambda: torch.zeros(cells, len(records), dtype=torch.float64))
    for number in range(slots or plan.slots):
        users, in_view, drawn = pools.slot(number)
        for index, (method, record) in enumerate(zip(point.runs, records, strict=True)):
            weights = (record.weights if plan.weights == "proportional-fair" else fixed).gather(1, users)
            samples, chosen = replace(in_view, weights=weights.to(stopwatch.device)), drawn
            if point.scheduler_of(method) == "greedy":
                if stopwatch.is_cold(point, method, "choice"):
                    _greedy(point, method, samples.first())
                with stopwatch.running():
                    chosen = _greedy(point, method, samples)
            trial = timed_trial(stopwatch, point, method, samples.of_users(chosen))
            if plan.weights == "proportional-fair":  # these weights steer the design, and are no part of the score
                trial = replace(trial, samples=replace(trial.samples, weights=None))
            served, rates = users.gather(1, chosen), trial.user_rates.to(prior)
            if point.names_scheduler:
                served, rates = users, torch.zeros_like(weights).scatter(1, chosen, rates)
            record.update(served, rates)
            for name, values in (measures(trial, point.settings) | {"seconds": stopwatch.lap(cells)}).items():
                means[name][:, index] += values / plan.slots
    return {**means, "user_rates": torch.stack([record.average_rates for record in records], 1)}


def _greedy(point: Point, method: Method, samples: Samples) -> Tensor:
    """The scheduler knows what the method knows."""
    traits = traits_of(method.beamformer)
    scheduler = GreedyScheduler(point.users_per_slot, method.kind.name, traits.num_streams or 1)
    known = samples.first_antennas(method.tx_antennas).known_to(traits)
    return scheduler(known, samples.power, samples.noise, samples.weights).cpu().sort().values
