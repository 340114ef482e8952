"""Whether a transmitter can send a design, and whether the hardware can set it."""

from __future__ import annotations

import math

from torch import Tensor, nn

from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.functional import project_analog, transmit_power
from torchbf.tensors import widen

_SLACK = 1e-3


def check_power(beamformer: nn.Module, design: Design, power: float | Tensor) -> None:
    """Refuse a design that breaks the power constraint."""
    name = type(beamformer).__name__
    # In double precision, because TF32 would get a single-precision product wrong by more than the slack.
    used = transmit_power(design.detach().map(widen))
    total = getattr(beamformer, "power_constraint", None) == "total"
    excess = ((used.mean(-1) if total else used.amax(-1)) / power).max().item()
    if excess > 1 + _SLACK:
        raise ValueError(f"{name} transmits {excess:.4g} times the power; scale it with functional.scale_to_power")


def check_hardware(beamformer: nn.Module, design: Design) -> None:
    """Refuse a design that the beamformer's ``tx`` and ``rx``, or else any phase shifters, cannot set."""
    name = type(beamformer).__name__
    for end, stage in (("tx", "analog_precoder"), ("rx", "analog_combiner")):
        frontend, analog = getattr(beamformer, end, None), getattr(design, stage)
        if isinstance(frontend, Frontend):
            check_end(name, design, end, frontend)
        elif analog is not None and ((analog != 0) & ((analog.abs() - 1).abs() > _SLACK)).any():
            raise ValueError(f"{name}'s {stage} has entries whose modulus is neither 1 nor 0")
    for stage, delays in design.stages().items():
        if stage in DELAYS and (delays < 0).any():
            raise ValueError(f"{name}'s {stage} must not be negative")


def check_end(owner: str, design: Design, end: str, frontend: Frontend) -> None:
    """Refuse a design whose phases, switches or delays the hardware of ``end``, "tx" or "rx", cannot set."""
    side = "precoder" if end == "tx" else "combiner"
    analog, delays = getattr(design, f"analog_{side}"), getattr(design, f"{side}_delays")
    fits = analog is not None and analog.shape[-1] == frontend.rf_chains
    if not fits or ((analog - project_analog(analog, frontend)).abs() > _SLACK).any():
        raise ValueError(f"{owner} has {end}={frontend}, which its analog_{side} does not keep to")
    if (lines := None if delays is None else delays.shape[-2]) != frontend.delays:
        raise ValueError(f"{owner} has {end}={frontend}, but its {side}_delays set {lines or 'no'} delay lines")
    longest = math.inf if frontend.max_delay is None else frontend.max_delay * (1 + _SLACK)
    if delays is not None and ((delays < 0) | (delays > longest)).any():
        raise ValueError(f"{owner} has {end}={frontend}, but its {side}_delays are negative or above max_delay")
