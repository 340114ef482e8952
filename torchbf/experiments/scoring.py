"""Running and scoring any beamformer, single-user or multi-user, ours or a user's."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional import project_analog, spectral_efficiency, transmit_power, user_rates
from torchbf.solvers import FullyDigital, MultiUserDigital
from torchbf.tensors import widen

_SLACK = 1e-3


def is_multi_user(beamformer: nn.Module) -> bool:
    """Whether a beamformer says that it serves several users, or else takes their ``weights``."""
    if hasattr(beamformer, "multi_user"):
        return bool(beamformer.multi_user)
    return "weights" in inspect.signature(beamformer.forward).parameters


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


def check_power(beamformer: nn.Module, design: Design, power: float | Tensor) -> None:
    """Refuse a design that breaks the power constraint."""
    name = type(beamformer).__name__
    if not isinstance(design, Design):
        raise TypeError(f"{name} must return a torchbf.Design, got {type(design).__name__}")
    used = transmit_power(design.detach())
    total = getattr(beamformer, "power_constraint", None) == "total"
    excess = ((used.mean(-1) if total else used.amax(-1)) / power).max().item()
    if excess > 1 + _SLACK:
        raise ValueError(f"{name} transmits {excess:.3g} times the power; scale it with functional.scale_to_power")


def check_feasible(beamformer: nn.Module, design: Design, power: float | Tensor) -> None:
    """Refuse a design that breaks the power constraint, or that the beamformer's ``tx`` and ``rx`` cannot set."""
    check_power(beamformer, design, power)
    name = type(beamformer).__name__
    for end, stage in (("tx", "analog_precoder"), ("rx", "analog_combiner")):
        frontend, analog = getattr(beamformer, end, None), getattr(design, stage)
        if isinstance(frontend, Frontend):
            fits = analog is not None and analog.shape[-1] == frontend.rf_chains
            if not fits or ((analog - project_analog(analog, frontend)).abs() > _SLACK).any():
                raise ValueError(f"{name} has {end}={frontend}, which its {stage} does not keep to")
        elif analog is not None and ((analog != 0) & ((analog.abs() - 1).abs() > _SLACK)).any():
            raise ValueError(f"{name}'s {stage} has entries whose modulus is neither 1 nor 0")


@contextlib.contextmanager
def naming_failures(beamformer: nn.Module, channel: Channel) -> Iterator[None]:
    """Say which beamformer and which sizes are behind an error of torch's, such as a shape mismatch."""
    try:
        yield
    except RuntimeError as error:
        rx, tx = channel.shape[-2:]
        raise ValueError(f"{type(beamformer).__name__} failed on {rx} rx × {tx} tx antennas: {error}") from error
