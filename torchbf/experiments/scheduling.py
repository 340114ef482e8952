"""A comparison over many slots in each cell, with user priorities and a choice of whom to serve."""

from __future__ import annotations

import functools
from collections import defaultdict

import torch
from torch import Tensor

from torchbf.channels import Cell, ProportionalFair
from torchbf.channels.model import uniform
from torchbf.channels.multipath import dense
from torchbf.experiments.metrics import measures
from torchbf.experiments.schema import Method, Point
from torchbf.experiments.trials import Designer, known_channel
from torchbf.jobs.pilots import noise_seeds
from torchbf.jobs.sources import seeded_generator
from torchbf.jobs.timing import timed
from torchbf.solvers.scheduler import GreedyScheduler
from torchbf.units import db_to_linear

_CELLS = 2  # keeps this stream of random numbers apart from the channels' and the estimates'


class _Pools:
    """The users of a chunk's cells: a ``Cell``'s, who fade anew in every slot, or each sample's own, who do not.

    Attributes:
        expected: Each user's rate with an equal share of the power and no interference, ``(cells, pool)``.
    """

    def __init__(self, point: Point, start: int, stop: int, device: torch.device) -> None:
        assert point.scheduling is not None
        self.kind, self.device, self.served = point.methods[0].kind, device, point.users_per_slot
        self.generators = [seeded_generator(point.settings.seed, number, _CELLS) for number in range(start, stop)]
        level = point.scheduling.reference_snr_db
        snr = point.power / point.noise if level is None else db_to_linear(level)
        cell = getattr(point.source, "model", None)
        self.cells = [(cell.populate(1, g), g) for g in self.generators] if isinstance(cell, Cell) else []
        if self.cells:
            share = cell.num_users / self.served  # type: ignore[union-attr]
            self.expected = torch.cat([users.expected_rates(snr * share, 1.0, g) for users, g in self.cells])
        else:
            self.fixed = dense(point.source.read(start, stop).to(device))
            self.expected = torch.log2(1 + snr / self.served * self.kind.channel_gain(self.fixed)).cpu()

    def random_users(self) -> Tensor:
        """One slot's users, ``(cells, served)``."""
        draws = [uniform((1, self.expected.shape[1]), generator) for generator in self.generators]
        return torch.cat(draws).argsort(-1)[:, : self.served]

    def channels(self, users: Tensor) -> Tensor:
        """This slot's channels of the users ``(cells, n)``."""
        if not self.cells:
            return self.kind.select_users(self.fixed, users.to(self.device))
        drawn = (cell.user_channels(own, g) for (cell, g), own in zip(self.cells, users.split(1), strict=True))
        return self.kind.unstacked(torch.cat([paths.to(self.device, torch.complex64).dense() for paths in drawn]))


def run_slots(designer: Designer, point: Point, start: int, stop: int) -> dict[str, Tensor]:
    """A sample is a cell. Its slots come in turn, because each method's weights may depend on its past.

    Where a scheduler is named, the whole pool is in view in each slot, and a user's rate is its mean over all slots.
    Otherwise only the random users are, and it is the mean over the slots that the user was served in.

    Returns:
        The slots' mean ``rates``, ``seconds`` and further metrics, ``(samples, methods)``, and ``user_rates``,
        ``(samples, methods, population)``.
    """
    plan, pools = point.scheduling, _Pools(point, start, stop, designer.device)
    assert plan is not None
    cells, pool = pools.expected.shape
    prior = pools.expected * (pools.served / pool if point.names_scheduler else 1)
    fixed = ProportionalFair(prior).weights if plan.weights == "expected-rate" else torch.ones_like(prior)
    records = [ProportionalFair(prior) for _ in point.methods]
    means: dict[str, Tensor] = defaultdict(lambda: torch.zeros(cells, len(point.methods), dtype=torch.float64))
    for number in range(plan.slots):
        in_view = at_random = pools.random_users()
        if point.names_scheduler:
            in_view = torch.arange(pool).expand(cells, -1)
        else:
            at_random = torch.arange(pools.served).expand(cells, -1)
        truth = pools.channels(in_view)
        known = dense(known_channel(point, truth, pools.generators))
        for index, (method, record) in enumerate(zip(point.methods, records, strict=True)):
            weights = (record.weights if plan.weights == "proportional-fair" else fixed).gather(1, in_view)
            chosen, choosing = at_random, 0.0
            if (method.scheduler or plan.scheduler) == "greedy":
                chosen, choosing = timed(functools.partial(_greedy, point, method, known, weights), designer.device)
            channels = (pools.kind.select_users(channel, chosen.to(designer.device)) for channel in (known, truth))
            seeds = noise_seeds(point.settings.seed, range(start, stop), number)
            priorities = weights.gather(1, chosen).to(designer.device)
            trial, elapsed = designer.run(point, method, next(channels), next(channels), priorities, seeds=seeds)
            achieved = torch.zeros_like(weights).scatter(1, chosen, trial.user_rates().to(weights))
            record.update(in_view, achieved)
            slot: dict[str, Tensor | float] = {"seconds": (choosing + elapsed) / cells}
            slot["rates"] = (achieved * fixed.gather(1, in_view)).sum(-1)
            for name, values in (slot | measures(trial)).items():
                means[name][:, index] += values / plan.slots
    return {**means, "user_rates": torch.stack([record.average_rates for record in records], 1)}


def _greedy(point: Point, method: Method, known: Tensor, weights: Tensor) -> Tensor:
    scheduler = GreedyScheduler(point.users_per_slot, method.kind.name, getattr(method.beamformer, "num_streams", 1))
    return scheduler(known[..., : method.tx_antennas], point.power, point.noise, weights.to(known.device)).cpu()
