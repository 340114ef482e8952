"""The stages of a climb. With one end fixed, the other works on a channel with a row for each RF chain, so the ends
take turns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchbf.delay_lines import Band
from torchbf.frontend import Frontend
from torchbf.functional.ascent.delays import DelayedObjective, climb_delays, with_delays
from torchbf.functional.ascent.link import Candidate, Link
from torchbf.functional.ascent.objective import Objective
from torchbf.functional.ascent.steps import climb, tabu_search
from torchbf.functional.ascent.switching import reswitch
from torchbf.functional.phases import project_analog

SKETCH_SUBCARRIERS = 8


@dataclass(frozen=True)
class Stage:
    """Turns of both ends, while the step size falls geometrically. Quantised ends make ``moves`` instead."""

    rounds: int
    steps: int
    first_step: float
    last_step: float
    momentum: float
    moves: int = 0

    def scaled(self, effort: float) -> Stage:
        """The stage with ``effort`` times the steps, spread over more turns and longer ones."""
        rounds = math.ceil(self.rounds * math.sqrt(effort))
        share = effort * self.rounds / rounds
        return replace(self, rounds=rounds, steps=math.ceil(self.steps * share), moves=math.ceil(self.moves * share))

    def step_sizes(self, turn: int) -> list[float]:
        """The sizes of one turn's steps."""
        positions = range(turn * self.steps, (turn + 1) * self.steps)
        decay = (self.last_step / self.first_step) ** (1 / (self.rounds * self.steps))
        return [self.first_step * decay**position for position in positions]


SCOUT = Stage(rounds=2, steps=6, first_step=1.2, last_step=0.2, momentum=0.6)
SETTLE = Stage(rounds=2, steps=10, first_step=0.6, last_step=0.1, momentum=0.7)
SEARCH = Stage(rounds=3, steps=8, first_step=0.3, last_step=0.05, momentum=0.7, moves=50)
POLISH = Stage(rounds=1, steps=12, first_step=0.1, last_step=0.02, momentum=0.7, moves=12)
SWITCH = Stage(rounds=3, steps=3, first_step=0.15, last_step=0.05, momentum=0.5)
DELAY = Stage(rounds=4, steps=12, first_step=0.4, last_step=0.06, momentum=0.7)


def alternate(
    link: Link, tx: Frontend, rx: Frontend | None, start: Candidate, stage: Stage, sketched: bool = False
) -> Candidate:
    """Run a stage from ``start``. If ``sketched``, each turn looks at a few subcarriers, and at other ones."""
    precoder, combiner, rate, tx_delays, rx_delays = start
    for turn in range(stage.rounds):
        part = link.sketch(SKETCH_SUBCARRIERS, turn) if sketched else link
        objective = part.transmitter(combiner, rx_delays)
        precoder, tx_delays, rate = _improve(objective, precoder, tx_delays, tx, part.band, stage, turn)
        if rx is not None and combiner is not None:
            objective = part.receiver(precoder, tx_delays)
            combiner, rx_delays, rate = _improve(objective, combiner, rx_delays, rx, part.band, stage, turn)
            rate = link.kind.pooled(rate)
    return Candidate(precoder, combiner, rate, tx_delays, rx_delays)


def rescore(link: Link, tx: Frontend, candidate: Candidate) -> Candidate:
    """The candidate, delays included, with its rate on this link."""
    objective = link.transmitter(candidate.combiner, candidate.combiner_delays)
    objective = with_delays(objective, tx, candidate.precoder_delays, link.band)
    return candidate._replace(rate=objective(candidate.precoder)[0])


def _improve(
    objective: Objective, analog: Tensor, delays: Tensor | None, frontend: Frontend, band: Band, stage: Stage, turn: int
) -> tuple[Tensor, Tensor | None, Tensor]:
    """One end's turn: its switches first, then its phases. Delays move along with free phases."""
    if frontend.connection == "dynamic":
        analog, _ = reswitch(objective, project_analog(analog, frontend), frontend, turn)
        # The annealing has chosen quantised phases too, so a third of the moves reach the same rate.
        stage = replace(stage, moves=math.ceil(stage.moves / 3))
    if delays is not None:
        objective = DelayedObjective(objective, frontend, delays, band)
        if frontend.phase_bits is None:
            return climb_delays(objective, analog, frontend, stage.step_sizes(turn), stage.momentum)
    if frontend.phase_bits is None:
        analog, rate = climb(objective, analog, frontend, stage.step_sizes(turn), stage.momentum)
    else:
        analog, rate = tabu_search(objective, analog, frontend, stage.moves)
    return analog, delays, rate
