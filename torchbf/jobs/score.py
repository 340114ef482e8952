"""Checking and rating a design that was made elsewhere."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import torch
from torch import nn

from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.functional import transmit_power
from torchbf.functional.linalg import safe_rsqrt
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.trial import Trial, run_trial
from torchbf.networks.recipes import tensor_digest
from torchbf.tensors import widen

_SLACK = 1e-3


class GivenDesign(nn.Module):
    """A design in the place of the beamformer that made it, with the hardware and the constraint that it must keep."""

    def __init__(self, design: Design, tx: Frontend | None, rx: Frontend | None, power_constraint: str) -> None:
        super().__init__()
        self._design, self.digest = design, tensor_digest(*design.stages().values())
        self.tx, self.rx, self.power_constraint = tx, rx, power_constraint
        self.has_delay_lines = bool(design.stages().keys() & DELAYS)

    def samples(self, start: int, stop: int) -> Design:
        """The design of these samples."""
        return self._design.map(lambda stage: stage[start:stop])


@dataclass(frozen=True)
class ScoreJob(SolveJob):
    """A solve whose ``beamformer`` is a :class:`GivenDesign`."""

    beamformer: GivenDesign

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
    shares = transmit_power(design.map(widen)) / power
    shares = shares.mean(-1, keepdim=True) if power_constraint == "total" else shares
    if rescale:
        scale = safe_rsqrt(shares, shares > 0)[..., None, None].to(design.digital_precoder)
        return replace(design, digital_precoder=design.digital_precoder * scale)
    most, sample = (value.item() for value in torch.max(shares.amax(-1), 0))
    advice = "--scale-power scales it to that of the link budget"
    if most > 1 + _SLACK:
        raise ValueError(f"the design transmits {most:.4g} times the power in sample {sample}; {advice}")
    if most < 1 - 10 * _SLACK:
        warnings.warn(f"the design transmits at most {most:.3g} times the power; {advice}", stacklevel=1)
    return design
