"""A comparison over many slots in each cell, with user priorities."""

from __future__ import annotations

from collections import defaultdict

import torch
from torch import Tensor

from torchbf.channels import Cell, Multipath, ProportionalFair
from torchbf.experiments.metrics import measures
from torchbf.experiments.schema import Point
from torchbf.experiments.trials import Designer, known_channel
from torchbf.jobs.pilots import noise_seeds
from torchbf.jobs.sources import seeded_generator
from torchbf.units import db_to_linear

_CELLS = 2  # keeps this stream of random numbers apart from the channels' and the estimates'


def run_slots(designer: Designer, point: Point, start: int, stop: int) -> dict[str, Tensor]:
    """A sample is a cell. Its slots come in turn, because each method's weights may depend on its past.

    Returns:
        The slots' mean ``rates``, ``seconds`` and further metrics, ``(samples, methods)``, and ``user_rates``,
        ``(samples, methods, population)``.
    """
    plan, cell = point.scheduling, getattr(point.source, "model", None)
    assert plan is not None and isinstance(cell, Cell)
    generators = [seeded_generator(point.settings.seed, number, _CELLS) for number in range(start, stop)]
    cells = [(cell.populate(1, generator), generator) for generator in generators]
    snr = point.power / point.noise if plan.reference_snr_db is None else db_to_linear(plan.reference_snr_db)
    expected = torch.cat([population.expected_rates(snr, 1.0, generator) for population, generator in cells])
    fixed = ProportionalFair(expected).weights if plan.weights == "expected-rate" else torch.ones_like(expected)
    records = [ProportionalFair(expected) for _ in point.methods]
    means: dict[str, Tensor] = defaultdict(lambda: torch.zeros(stop - start, len(point.methods), dtype=torch.float64))
    for number in range(plan.slots):
        chosen = [population.schedule(generator) for population, generator in cells]
        drawn = [
            population.channels(users, generator) for (population, generator), users in zip(cells, chosen, strict=True)
        ]
        users, truth = torch.cat(chosen), Multipath.cat(drawn).to(designer.device, torch.complex64).dense()
        known = known_channel(point, truth, generators)
        for index, (method, record) in enumerate(zip(point.methods, records, strict=True)):
            weights = (record.weights if plan.weights == "proportional-fair" else fixed).gather(1, users)
            seeds = noise_seeds(point.settings.seed, range(start, stop), number)
            trial, elapsed = designer.run(point, method, known, truth, weights.to(designer.device), seeds=seeds)
            achieved = trial.user_rates().cpu()
            record.update(users, achieved)
            slot = {"rates": (achieved * fixed.gather(1, users)).sum(-1), "seconds": elapsed / (stop - start)}
            for name, values in (slot | measures(trial)).items():
                means[name][:, index] += values / plan.slots
    return {**means, "user_rates": torch.stack([record.average_rates for record in records], 1)}
