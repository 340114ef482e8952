"""Running and scoring any beamformer, single-user or multi-user, ours or a user's."""

from __future__ import annotations

import inspect
import warnings

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.functional import spectral_efficiency, transmit_power, user_rates
from torchbf.solvers import FullyDigital, MultiUserDigital
from torchbf.tensors import widen

_SLACK = 1e-3


def is_multi_user(beamformer: nn.Module) -> bool:
    """Whether a beamformer says that it serves several users, or else takes their ``weights``."""
    return bool(getattr(beamformer, "multi_user", "weights" in inspect.signature(beamformer.forward).parameters))


def sum_rate(channel: Channel, design: Design, noise: float | Tensor, multi_user: bool) -> Tensor:
    """The spectral efficiency, or the users' rates added up: ``(...)``."""
    return user_rates(channel, design, noise).sum(-1) if multi_user else spectral_efficiency(channel, design, noise)


def fully_digital_counterpart(design: Design, multi_user: bool) -> nn.Module:
    """The beamformer that does a design's job with an RF chain for every antenna."""
    return MultiUserDigital() if multi_user else FullyDigital(design.digital_precoder.shape[-1])


def channel_gain(channel: Tensor, multi_user: bool) -> Tensor:
    """``mean_k ‖H[k]‖²``: ``(...)``, or for each of several users ``(..., users)``. It is 0 only if blocked."""
    rows = widen(torch.linalg.vector_norm(torch.view_as_real(channel).flatten(-2), dim=-1)).square().mean(-2)
    return rows if multi_user else rows.sum(-1)


def check_feasible(beamformer: nn.Module, design: Design, power: float | Tensor) -> None:
    """Refuse to score a design that breaks the power constraint, and warn of one that no phase shifter gives."""
    name = type(beamformer).__name__
    if not isinstance(design, Design):
        raise TypeError(f"{name} must return a torchbf.Design, got {type(design).__name__}")
    design = design.detach()
    used = transmit_power(design)
    total = getattr(beamformer, "power_constraint", None) == "total"
    excess = ((used.mean(-1) if total else used.amax(-1)) / power).max().item()
    if excess > 1 + _SLACK:
        raise ValueError(f"{name} transmits {excess:.3g} times the power; scale it with functional.scale_to_power")
    for analog in (design.analog_precoder, design.analog_combiner):
        if analog is not None and ((analog != 0) & ((analog.abs() - 1).abs() > _SLACK)).any():
            warnings.warn(f"{name} has analog entries whose modulus is neither 1 nor 0", stacklevel=1)
