"""True-time delay lines in front of fixed wiring."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchbf.budget import SLACK
from torchbf.delay_lines import Band, bound_delays
from torchbf.frontend import WIRINGS, Frontend, Wiring
from torchbf.hardware.base import AnalogStage
from torchbf.hardware.delay_pursuit import pursue_delays
from torchbf.hardware.delayed_rate import DelayedObjective, climb_delays
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.link import Link
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import equalize_users


class DelayLines(AnalogStage):
    """Each line feeds a run of its chain's phase shifters, which are wired as the front end's ``connection`` says."""

    rank = 2
    extra = "delays", "{}'s delay lines; the rate ascents and Asymptotic can"
    schedule = Schedule(rounds=4, steps=12, first_step=0.4, last_step=0.06, momentum=0.7)

    def __init__(self, frontend: Frontend) -> None:
        super().__init__(frontend)
        self.wires, self.lines = WIRINGS[frontend.connection](frontend), frontend.delays or 0
        self.reaches_all, self.is_disjoint = self.wires.reaches_all, self.wires.is_disjoint

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        return self.wires.spans(antennas)

    def project(self, matrix: Tensor) -> Tensor:
        return self.wires.project(matrix)

    def plain(self) -> Frontend:
        return replace(self.frontend, delays=None, max_delay=None)

    def components(self, antennas: int) -> dict[str, int]:
        counts, lines = self.wires.components(antennas), self.frontend.rf_chains * self.lines
        return counts | {"delay_line": lines, "splitter": counts["splitter"] + lines}

    def check_antennas(self, antennas: int, name: str) -> None:
        super().check_antennas(antennas, name)
        if self.lines > (reach := min(stop - start for start, stop in self.spans(antennas))):
            raise ValueError(f"{name} has delays={self.lines}, more than the {reach} phase shifters of a chain")

    def fault(self, side: str, analog: Tensor | None, delays: Tensor | None) -> str | None:
        longest = math.inf if self.frontend.max_delay is None else self.frontend.max_delay * (1 + SLACK)
        beyond = delays is not None and ((delays < 0) | (delays > longest)).any()
        out_of_range = f"but its {side}_delays are negative or above max_delay" if beyond else None
        return super().fault(side, analog, delays) or out_of_range

    def nearest_delays(self, analog: Tensor, wanted: Tensor | None = None) -> Tensor | None:
        zeros = torch.zeros_like(analog[..., : self.lines, :].real)
        return zeros if wanted is None else zeros + bound_delays(wanted.to(zeros), self.frontend.max_delay)

    def start_links(self, link: Link) -> Iterator[Link]:
        yield link
        if "users" in link.kind.axes:
            yield equalize_users(link)

    def keeps(self, beams: Tensor | None) -> None:
        """Delay lines reach paths that the plain design gave up, so they are set for an ideal receiver."""

    def start(self, objective: Objective, beams: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return pursue_delays(objective.view, self.frontend)

    def behind(self, objective: Objective, delays: Tensor | None, band: Band) -> Objective:
        return objective if delays is None else DelayedObjective(objective, self.frontend, delays, band)

    def step(
        self, objective: Objective, analog: Tensor, delays: Tensor | None, band: Band, schedule: Schedule, turn: int
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Delays move along with free phases, and are held while quantised ones are searched."""
        if delays is None or self.frontend.phase_bits is not None:
            return super().step(objective, analog, delays, band, schedule, turn)
        delayed = DelayedObjective(objective, self.frontend, delays, band)
        return climb_delays(delayed, analog, self.frontend, schedule.step_sizes(turn), schedule.momentum)


Wiring.with_delays = DelayLines
