"""Climbing the true rate over both ends, from coarse to fine.

With one end fixed, the other works on a channel with a row for each RF chain, so the ends take turns. The
analog matrices are common to the band, so a few subcarriers already show where the optimum lies: most steps
are taken on such a sketch, and only the last on all subcarriers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.ascent import RateObjective, climb, tabu_search
from torchbf.functional.link import Candidate, Link
from torchbf.functional.phases import project_analog
from torchbf.functional.starts import equalize_users, loud, strongest_beams, subarray_starts

SKETCH_SUBCARRIERS = 8


@dataclass(frozen=True)
class _Stage:
    """Turns of both ends, while the step size falls geometrically. Quantised ends make ``moves`` instead."""

    rounds: int
    steps: int
    first_step: float
    last_step: float
    momentum: float
    moves: int = 0

    def scaled(self, effort: float) -> _Stage:
        rounds = math.ceil(self.rounds * math.sqrt(effort))
        share = effort * self.rounds / rounds
        return replace(self, rounds=rounds, steps=math.ceil(self.steps * share), moves=math.ceil(self.moves * share))

    def step_sizes(self, turn: int) -> list[float]:
        positions = range(turn * self.steps, (turn + 1) * self.steps)
        decay = (self.last_step / self.first_step) ** (1 / (self.rounds * self.steps))
        return [self.first_step * decay**position for position in positions]


_SCOUT = _Stage(rounds=2, steps=6, first_step=1.2, last_step=0.2, momentum=0.6)
_EXPLORE = _Stage(rounds=7, steps=26, first_step=0.8, last_step=0.05, momentum=0.82)
_EXPLORE_USERS = _Stage(rounds=4, steps=16, first_step=1.2, last_step=0.1, momentum=0.65)
_SETTLE = _Stage(rounds=2, steps=10, first_step=0.6, last_step=0.1, momentum=0.7)
_SEARCH = _Stage(rounds=3, steps=8, first_step=0.3, last_step=0.05, momentum=0.7, moves=50)
_POLISH = _Stage(rounds=1, steps=12, first_step=0.1, last_step=0.03, momentum=0.7, moves=12)


def ascend(
    link: Link,
    tx: Frontend,
    rx: Frontend | None,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    effort: float = 1.0,
    rival: Candidate | None = None,
) -> Candidate:
    """Improve a feasible pair of analog matrices. No sample ends below it, or below ``rival``.

    Args:
        link: The channels and their objective.
        tx: The transmitter's hardware.
        rx: The receiver's; None where there is no analog combiner.
        analog_precoder: ``(batch, tx, chains)``.
        analog_combiner: ``(batch, rx, chains)`` or None.
        effort: Scales the number of steps.
        rival: Another feasible pair, scored on ``link``, from which the last stage starts if it is the best.
    """
    best = link.score(analog_precoder, analog_combiner)
    current, best = best, best if rival is None else best.or_better(rival)
    if effort == 0:
        return best
    ends = [end for end in (tx, rx) if end is not None]
    free_tx, free_rx = tx.unquantised(), rx and rx.unquantised()
    has_subarrays, quantised = any(end.connection == "partial" for end in ends), any(end.phase_bits for end in ends)
    sketch, stage = link.sketch(SKETCH_SUBCARRIERS), _SCOUT.scaled(effort)
    starts = [] if link.weights is None else [strongest_beams(equalize_users(sketch), free_tx, None)]
    if has_subarrays:
        # Which subarray serves which cluster is a discrete choice that steps do not revisit, so try several.
        starts += subarray_starts(sketch, free_tx, free_rx, effort)
    if starts:
        current = _alternate(sketch, free_tx, free_rx, current, stage)
        for precoder, combiner in starts:
            start = Candidate(precoder, combiner, current.rate)
            current = current.or_better(_alternate(sketch, free_tx, free_rx, start, stage))
    else:
        # At low SNR the paper's columns coincide, and a repeated column has no gradient that would move it.
        distinct = sketch.score(*strongest_beams(loud(sketch), free_tx, free_rx))
        current = sketch.score(current.precoder, current.combiner).or_better(distinct)
    stage = _SETTLE if has_subarrays or quantised else _EXPLORE if link.weights is None else _EXPLORE_USERS
    current = _alternate(link, free_tx, free_rx, current, stage.scaled(effort), sketched=True)
    if quantised:
        combiner = None if rx is None or current.combiner is None else project_analog(current.combiner, rx)
        current = _alternate(link, tx, rx, current._replace(combiner=combiner), _SEARCH.scaled(effort), sketched=True)
    best = best.or_better(link.score(current.precoder, current.combiner))
    return best.or_better(_alternate(link, tx, rx, best, _POLISH.scaled(effort)))


def _alternate(
    link: Link, tx: Frontend, rx: Frontend | None, start: Candidate, stage: _Stage, sketched: bool = False
) -> Candidate:
    precoder, combiner, rate = start
    for turn in range(stage.rounds):
        part = link.sketch(SKETCH_SUBCARRIERS, turn) if sketched else link
        precoder, rate = _improve(part.transmitter(combiner), precoder, tx, stage, turn)
        if rx is not None and combiner is not None:
            combiner, rate = _improve(part.receiver(precoder), combiner, rx, stage, turn)
    return Candidate(precoder, combiner, rate)


def _improve(
    objective: RateObjective, analog: Tensor, frontend: Frontend, stage: _Stage, turn: int
) -> tuple[Tensor, Tensor]:
    if frontend.phase_bits is None:
        return climb(objective, analog, frontend, stage.step_sizes(turn), stage.momentum)
    return tabu_search(objective, analog, frontend, stage.moves)
