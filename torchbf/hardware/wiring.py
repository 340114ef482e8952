"""Phase shifters on fixed wires."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbf.frontend import Frontend, shared_mask, split_evenly
from torchbf.functional.phases import unit_phase
from torchbf.hardware.base import SETTLE, AnalogStage
from torchbf.kinds.link import Link
from torchbf.kinds.starts import Start, attenuated, strongest_beams

_SINGLE_SUBCARRIER_STARTS = 3


class FixedWiring(AnalogStage):
    """Each chain is wired to a run of neighbouring antennas. A subclass writes :meth:`spans`."""

    def project(self, matrix: Tensor) -> Tensor:
        wired = shared_mask(self.frontend, matrix.shape[-2], matrix.device)
        return torch.where(wired, unit_phase(matrix, self.frontend.phase_bits), 0.0)


class FullyConnected(FixedWiring):
    """Every chain reaches every antenna."""

    connection, reaches_all = "full", True

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        return [(0, antennas)] * self.frontend.rf_chains

    def project(self, matrix: Tensor) -> Tensor:
        return unit_phase(matrix, self.frontend.phase_bits)


def subarray_starts(sketch: Link, tx: Frontend, rx: Frontend | None, effort: float) -> Iterator[Start]:
    """Starts that assign clusters to subarrays differently: over the band, then on single subcarriers.

    Which subarray serves which cluster is a discrete choice that steps do not revisit.
    """
    yield strongest_beams(attenuated(sketch), tx, rx)
    for turn in range(min(round(_SINGLE_SUBCARRIER_STARTS * effort), sketch.channel.shape[-3] - 1)):
        yield strongest_beams(attenuated(sketch).sketch(1, turn), tx, rx)


class Subarrays(FixedWiring):
    """Each chain has its own antennas (eq. 4). Where the chains do not divide them, the first have one more."""

    connection, is_disjoint = "partial", True
    schedule, starters = SETTLE, (subarray_starts,)

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        return split_evenly(0, antennas, self.frontend.rf_chains)
