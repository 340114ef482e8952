"""How long a part of the search climbs, and with what steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Schedule:
    """Turns of both ends, while the step size falls geometrically. Quantised ends make ``moves`` instead."""

    rounds: int
    steps: int
    first_step: float
    last_step: float
    momentum: float
    moves: int = 0

    def scaled(self, effort: float) -> Schedule:
        """The schedule with ``effort`` times the steps, spread over more turns and longer ones."""
        rounds = math.ceil(self.rounds * math.sqrt(effort))
        share = effort * self.rounds / rounds
        return replace(self, rounds=rounds, steps=math.ceil(self.steps * share), moves=math.ceil(self.moves * share))

    def step_sizes(self, turn: int) -> list[float]:
        """The sizes of one turn's steps."""
        positions = range(turn * self.steps, (turn + 1) * self.steps)
        decay = (self.last_step / self.first_step) ** (1 / (self.rounds * self.steps))
        return [self.first_step * decay**position for position in positions]
