"""Dynamic subarrays: each antenna has one phase shifter, and a switch to any one chain."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbf.delay_lines import Band
from torchbf.frontend import Frontend
from torchbf.functional.phases import unit_phase
from torchbf.functional.switches import assign_switches
from torchbf.hardware.annealing import reswitch, switches_from_beams
from torchbf.hardware.base import AnalogStage
from torchbf.hardware.wiring import Subarrays
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.schedule import Schedule


class Switches(AnalogStage):
    """A design chooses the subarrays. Every chain keeps at least one antenna."""

    connection, is_fixed, is_disjoint, rank = "dynamic", False, True, 1
    extra = "switches", "the switches of {}'s dynamic subarrays; the rate ascents and EigenPhase can"
    schedule = Schedule(rounds=3, steps=3, first_step=0.15, last_step=0.05, momentum=0.5)

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        raise ValueError("this needs fixed wiring, and dynamic subarrays have none: each design sets the switches")

    def components(self, antennas: int) -> dict[str, int]:
        return super().components(antennas) | {"switch": antennas}

    def project(self, matrix: Tensor) -> Tensor:
        self.frontend.check_antennas(matrix.shape[-2])
        phases = unit_phase(matrix, self.frontend.phase_bits)
        return torch.where(assign_switches((phases.conj() * matrix).real.detach()), phases, 0.0)

    def plain(self) -> Frontend:
        return replace(self.frontend, connection=Subarrays.connection)

    def free(self) -> Frontend:
        return Frontend(self.frontend.rf_chains)

    def start(self, objective: Objective, beams: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return switches_from_beams(objective, super().start(objective, beams)[0], self.frontend)[0], None

    def step(
        self, objective: Objective, analog: Tensor, delays: Tensor | None, band: Band, schedule: Schedule, turn: int
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        analog, _ = reswitch(objective, self.project(analog), self.frontend, turn)
        # The annealing has chosen quantised phases too, so a third of the moves reach the same rate.
        return super().step(
            objective, analog, delays, band, replace(schedule, moves=math.ceil(schedule.moves / 3)), turn
        )
