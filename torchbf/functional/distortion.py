"""A link whose RF chains add noise of their own, as an equivalent link in white noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf.design import Design
from torchbf.functional.linalg import cholesky, identity_like, solve_triangular
from torchbf.tensors import per_sample, squared_magnitude, widen

Chains: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From the power that enters each chain to the chain's gain, and the power of the noise that it adds."""

_RIDGE = 1e-11  # of a chain's noise; two chains with the same beam would otherwise have a singular covariance


def whitened_link(
    stacked: Tensor, design: Design, noise: float | Tensor, transmit: Chains, receive: Chains
) -> tuple[Tensor, Design]:
    """A channel and a design that give, in white noise, every stream's true signal and disturbance. Differentiable.

    A chain works on the signal in time, so what enters it is its mean power over the band, and its noise is white.

    Args:
        stacked: ``(..., users, subcarriers, rx, tx)``.
        design: For that batch. Where there is one user, its combiners may lack the axis of users.
        noise: At each antenna, a float or ``(...)``.
        transmit: The transmitter's chains.
        receive: The receivers' chains.

    Returns:
        The channel with one row for each receive chain, and the design without an analog combiner.
    """
    wide, channel = design.map(widen), widen(stacked)
    variance = per_sample(noise, channel, 4)

    def for_users(matrices: Tensor) -> Tensor:
        return matrices if matrices.ndim > wide.digital_precoder.ndim else matrices.unsqueeze(-4)

    gain, added = transmit(squared_magnitude(wide.digital_precoder).sum(-1).mean(-2))
    digital = wide.digital_precoder * gain[..., None, :, None]
    disturbance = identity_like(channel.mT)  # like every power below, over the noise at an antenna
    if (analog := wide.delayed_combiner) is not None:
        channel, disturbance = for_users(analog).mH @ channel, for_users(analog.mH @ analog)
    analog = wide.delayed_precoder
    between = (channel if analog is None else channel @ for_users(analog)) * variance.rsqrt()
    disturbance = disturbance + (between * added[..., None, None, None, :]) @ between.mH

    heard = squared_magnitude(between @ for_users(digital)).sum(-1) + disturbance.diagonal(dim1=-2, dim2=-1).real
    gain, added = (value.unsqueeze(-2) for value in receive(heard.mean(-2) * variance[..., 0, 0]))
    disturbance = disturbance * gain.unsqueeze(-1) * gain.conj().unsqueeze(-2) + torch.diag_embed(
        added / variance[..., 0]
    )
    level = disturbance.diagonal(dim1=-2, dim2=-1).real.detach()
    factor = cholesky(disturbance + torch.diag_embed(torch.where(level > 0, _RIDGE * level, 1.0)))

    combiner = wide.digital_combiner
    if combiner is not None:
        combiner = (factor.mH if for_users(combiner) is combiner else factor.mH.squeeze(-4)) @ combiner
    white = solve_triangular(factor, channel * gain.unsqueeze(-1), upper=False)
    changed = replace(
        wide, digital_precoder=digital, analog_combiner=None, digital_combiner=combiner, combiner_delays=None
    )
    return white.to(stacked.dtype), changed.to(stacked.dtype)
