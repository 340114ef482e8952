"""Checking and rating a design that was made elsewhere."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.functional import transmit_power
from torchbf.functional.linalg import safe_rsqrt
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.trial import Trial, run_trial
from torchbf.jobs.weights import UserWeights
from torchbf.networks.recipes import tensor_digest
from torchbf.pilots import Sounding
from torchbf.tensors import widen

_SLACK = 1e-3


class SpentPilots(Sounding):
    """The pilots from which a stored design was made. Only their cost is known, so they sound nothing."""

    def __init__(self, frames: int, spent: int) -> None:
        nn.Module.__init__(self)
        self.frames, self.spent = frames, spent

    def symbols(self, rows: int) -> int:
        return self.spent

    def extra_repr(self) -> str:
        return f"frames={self.frames}, spent={self.spent}"


@dataclass(frozen=True)
class StoredWeights(UserWeights):
    """The weights that a file holds for its samples, ``(samples, users)``."""

    table: Tensor

    def of(self, numbers: Iterable[int], *keys: int) -> Tensor:
        return self.table[[*numbers]]


class GivenDesign(nn.Module):
    """A design in the place of the beamformer that made it, with the hardware and the constraint that it must keep."""

    def __init__(
        self,
        design: Design,
        tx: Frontend | None,
        rx: Frontend | None,
        power_constraint: str,
        sounding: SpentPilots | None = None,
    ) -> None:
        super().__init__()
        self.sounding = sounding
        self._design, self.digest = design, tensor_digest(*design.stages().values())
        self.tx, self.rx, self.power_constraint = tx, rx, power_constraint
        self.has_delay_lines = bool(design.stages().keys() & DELAYS)

    def samples(self, start: int, stop: int) -> Design:
        """The design of these samples."""
        return self._design.map(lambda stage: stage[start:stop])


@dataclass(frozen=True)
class ScoreJob(SolveJob):
    """A solve whose ``beamformer`` is a :class:`GivenDesign`. ``split`` names the part of the file that it rates."""

    beamformer: GivenDesign
    split: str | None = None

    def identity(self) -> dict[str, Any]:
        stored = {"weights": tensor_digest(self.weights.table)} if isinstance(self.weights, StoredWeights) else {}
        return super().identity() | stored | {"design": self.beamformer.digest}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"split": self.split}

    def trial(self, start: int, stop: int) -> Trial:
        samples = self.read_range(start, stop)
        design = self.beamformer.samples(start, stop).to(self.device, samples.channel.dtype)
        return run_trial(self.beamformer, samples, lambda *_: design)


def within_power(design: Design, power: float, power_constraint: str, rescale: bool) -> Design:
    """The design, if it keeps to the power. One that never reaches the power was probably normalised otherwise.

    Args:
        design: With one batch axis.
        power: Per subcarrier, linear.
        power_constraint: "subcarrier", or "total" for the mean over the subcarriers.
        rescale: Scale the digital precoder so that it sends exactly that power.
    """
    each = transmit_power(design.map(widen)) / power
    shares = each.mean(-1, keepdim=True) if power_constraint == "total" else each
    if rescale:
        scale = safe_rsqrt(shares, shares > 0)[..., None, None].to(design.digital_precoder)
        return replace(design, digital_precoder=design.digital_precoder * scale)
    most, sample = (value.item() for value in torch.max(shares.amax(-1), 0))
    advice = "--scale-power scales it to that of the link budget"
    if most > 1 + _SLACK:
        if each.mean(-1).max() <= 1 + _SLACK:
            advice = f"its mean over the band keeps to it, which --power-constraint total allows, or {advice}"
        raise ValueError(f"the design transmits {most:.4g} times the power in sample {sample}; {advice}")
    if most < 1 - 10 * _SLACK:
        warnings.warn(f"the design transmits at most {most:.3g} times the power; {advice}", stacklevel=1)
    return design
