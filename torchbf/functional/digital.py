"""The optimal digital stages of a single-user link."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.budget import PowerBudget, any_budget, budget_of
from torchbf.channels.multipath import Channel
from torchbf.checks import check_at_most, check_link, check_shapes
from torchbf.design import Design, reminds_of_power
from torchbf.functional.linalg import (
    aligning_phases,
    identity_like,
    inverse_cholesky,
    leading_eigenpairs,
    orthonormalizer,
)
from torchbf.functional.modes import mode_gains, singular_modes
from torchbf.functional.products import apply_digital, effective_channel
from torchbf.functional.waterfilling import allocate_power
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE
from torchbf.tensors import per_sample, safe_sqrt, uncompiled, widen


@uncompiled
@kernels.takes_backend
def digital_precoder(
    effective: Tensor,
    analog_precoder: Tensor,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> Tensor:
    """``V_D[k] = Q^(−1/2) U_e[k] Γ_e[k]``, the best precoder behind a given analog one (eq. 14).

    ``‖V_RF V_D[k]‖² = power``, or 0 where the channel is zero. Streams come strongest first, and those that
    water-filling switches off are zero columns. Differentiable.

    Args:
        effective: ``H[k] V_RF``, ``(..., subcarriers, rx, chains)``.
        analog_precoder: ``V_RF``, ``(..., tx, chains)``. Its columns may coincide.
        num_streams: At most ``chains``.
        power: A float or ``(...)``, per subcarrier.
        noise: A float or ``(...)``.
        power_constraint: "subcarrier", or "total" to bound only the mean over subcarriers.
        backend: "auto" or "torch".

    Returns:
        ``(..., subcarriers, chains, num_streams)``.
    """
    check_shapes(
        effective=(effective, "subcarriers rx chains"),
        analog_precoder=(analog_precoder, "tx chains"),
        power=(power, ""),
        noise=(noise, ""),
    )
    check_at_most("num_streams", num_streams, effective.shape[-1], "RF chains")
    budget = budget_of(power_constraint)
    power, noise = per_sample(power, effective, 0), per_sample(noise, effective, 0)
    if twin := kernels.find("digital_precoder", backend, effective, analog_precoder, power, noise):
        return twin(effective, analog_precoder, num_streams, power, noise, budget.pooled)
    whitener = orthonormalizer(analog_precoder).unsqueeze(-3)
    white = widen(effective) @ (whitener * (power / noise).sqrt()[..., None, None, None])
    gains, directions = leading_eigenpairs(white.mH @ white, num_streams)
    return _load(whitener @ directions, gains, power, budget).to(effective.dtype)


@uncompiled
@kernels.takes_backend
def eigen_precoder(
    channel: Channel,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> Tensor:
    """The best fully digital precoder: leading right singular vectors with water-filling. Differentiable.

    Args:
        channel: ``(..., subcarriers, rx, tx)``.
        num_streams: At most the antennas of either end.
        power: A float or ``(...)``, per subcarrier.
        noise: A float or ``(...)``.
        power_constraint: "subcarrier", or "total" to bound only the mean over subcarriers.
        backend: "auto" or "torch".

    Returns:
        ``(..., subcarriers, tx, num_streams)``.
    """
    _check_fully_digital(channel, num_streams, power, noise)
    gains, directions = singular_modes(channel, num_streams)
    power = per_sample(power, gains, 0)
    gains = gains * (power / per_sample(noise, gains, 0))[..., None, None]
    return _load(directions, gains, power, budget_of(power_constraint)).to(channel.dtype)


@uncompiled
@kernels.takes_backend
def capacity(
    channel: Channel,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> Tensor:
    """The rate of :func:`eigen_precoder` in bit/s/Hz, ``(...)``, without the cost of its vectors.

    The arguments are those of :func:`eigen_precoder`. Differentiable.
    """
    _check_fully_digital(channel, num_streams, power, noise)
    gains = mode_gains(channel, num_streams)
    gains = gains * (per_sample(power, gains, 2) / per_sample(noise, gains, 2))
    rates = torch.log1p(gains * allocate_power(gains, budget_of(power_constraint))).sum(-1) / math.log(2)
    return rates.mean(-1).to(channel.dtype.to_real())


@kernels.takes_backend
def transmit_stage(
    channel: Channel,
    analog_precoder: Tensor,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Step 2 of Algorithm 1: :func:`digital_precoder` for an ideal receiver, and ``H[k] V_t[k]``."""
    effective = effective_channel(channel, analog_precoder)
    digital = digital_precoder(effective, analog_precoder, num_streams, power, noise, power_constraint=power_constraint)
    return digital, apply_digital(effective, digital)


@uncompiled
@reminds_of_power
def scale_to_power(design: Design, power: float | Tensor = 1.0, power_constraint: str = "subcarrier") -> Design:
    """Scale the digital precoder to ``power`` on every subcarrier where it is not zero. Differentiable.

    With another ``power_constraint``, one factor for the whole band brings it to that limit. Leaving ``power`` out
    for a design that was made for another gives a warning.
    """
    check_shapes(digital_precoder=(design.digital_precoder, "subcarriers chains streams"), power=(power, ""))
    scaled = any_budget(power_constraint).scale(design, power)
    return scaled if torch.compiler.is_compiling() else scaled.made_for(design._noise, power)


@uncompiled
@kernels.takes_backend
def mmse_combiner(
    received: Tensor, analog_combiner: Tensor | None = None, noise: float | Tensor = 1.0, *, backend: str = "auto"
) -> Tensor:
    """``W_D[k] = J[k]⁻¹ W_RFᴴ H[k] V_t[k]`` (eq. 22), of least norm where ``J`` is singular.

    Differentiable.

    Args:
        received: ``H[k] V_t[k]``, ``(..., subcarriers, rx, streams)``.
        analog_combiner: ``W_RF``, ``(..., rx, chains)``, or None for a fully digital receiver.
        noise: A float or ``(...)``.
        backend: "auto" or "torch".

    Returns:
        ``(..., subcarriers, chains, streams)``, with ``chains = rx`` at a fully digital receiver.
    """
    check_shapes(
        received=(received, "subcarriers rx streams"), analog_combiner=(analog_combiner, "rx chains"), noise=(noise, "")
    )
    noise = per_sample(noise, received, 0)
    if twin := kernels.find("mmse_combiner", backend, received, analog_combiner, noise):
        return twin(received, analog_combiner, noise)
    scale = noise.rsqrt()[..., None, None, None]
    white = widen(received) * scale
    if analog_combiner is not None:
        whitener = orthonormalizer(analog_combiner, COMBINER_RANK_TOLERANCE)
        white = (widen(analog_combiner) @ whitener).mH.unsqueeze(-3) @ white
    factor = inverse_cholesky(white.mH @ white + identity_like(white))
    combiner = white @ factor.mH @ factor
    if analog_combiner is not None:
        combiner = whitener.unsqueeze(-3) @ combiner
    return (combiner * scale).to(received.dtype)


def _check_fully_digital(channel: Channel, num_streams: int, power: float | Tensor, noise: float | Tensor) -> None:
    check_link("subcarriers rx tx", channel, (None, None), power, noise)
    check_at_most("num_streams", num_streams, min(channel.shape[-2:]), "antennas")


def _load(directions: Tensor, gains: Tensor, power: Tensor, budget: PowerBudget) -> Tensor:
    """Give each direction its water-filling power, and a phase that is the same on every backend."""
    shares = allocate_power(gains, budget)
    return directions * (
        aligning_phases(directions) * (safe_sqrt(shares) * power.sqrt()[..., None, None]).unsqueeze(-2)
    )
