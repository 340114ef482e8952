"""Whether the hardware can set a design."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from torchbf.budget import SLACK
from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.functional.codebooks import switches_off
from torchbf.traits import Traits


def check_hardware(traits: Traits, design: Design) -> None:
    """Refuse a design that the beamformer's ``tx`` and ``rx``, or else any phase shifters, cannot set."""
    for (end, frontend), stage in zip(traits.ends.items(), ("analog_precoder", "analog_combiner"), strict=True):
        analog = getattr(design, stage)
        if frontend is not None:
            checked = design
            if _may_switch_off(traits, end) and analog is not None and analog.shape[-1] == frontend.rf_chains:
                all_on: dict[str, Any] = {stage: torch.where(analog == 0, frontend.wiring.project(analog), analog)}
                checked = replace(design, **all_on)
            check_end(traits.name, checked, end, frontend)
        elif analog is not None and ((analog != 0) & ((analog.abs() - 1).abs() > SLACK)).any():
            raise ValueError(f"{traits.name}'s {stage} has entries whose modulus is neither 1 nor 0")
    for stage, delays in design.stages().items():
        if stage in DELAYS and (delays < 0).any():
            raise ValueError(f"{traits.name}'s {stage} must not be negative")


def _may_switch_off(traits: Traits, end: str) -> bool:
    """A codebook with zeros shows that the hardware can switch elements off. A stored design says so itself."""
    return traits.switches_off or switches_off(traits.codebooks.get(end))


def check_end(owner: str, design: Design, end: str, frontend: Frontend) -> None:
    """Refuse a design whose phases, switches or delays the hardware of ``end``, "tx" or "rx", cannot set."""
    side = "precoder" if end == "tx" else "combiner"
    if fault := frontend.wiring.fault(side, getattr(design, f"analog_{side}"), getattr(design, f"{side}_delays")):
        raise ValueError(f"{owner} has {end}={frontend}, {fault}")
