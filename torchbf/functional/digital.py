"""The optimal digital stages of a single-user link."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel, Multipath
from torchbf.checks import POWER_CONSTRAINTS, check_choice, check_count
from torchbf.functional.linalg import leading_eigenpairs, orthonormalizer, safe_rsqrt, shifted_cholesky
from torchbf.functional.phases import unit_phase
from torchbf.functional.waterfilling import allocate_power
from torchbf.tensors import per_sample, widen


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
    _check_streams(num_streams, effective.shape[-1], "RF chains")
    total = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS) == "total"
    power, noise = per_sample(power, effective, 0), per_sample(noise, effective, 0)
    if twin := kernels.find("digital_precoder", backend, effective, analog_precoder, power, noise):
        return twin(effective, analog_precoder, num_streams, power, noise, total)
    whitener = orthonormalizer(analog_precoder).unsqueeze(-3)
    white = widen(effective) @ (whitener * (power / noise).sqrt()[..., None, None, None])
    gains, directions = leading_eigenpairs(white.mH @ white, num_streams)
    return _load(whitener @ directions, gains, power, power_constraint).to(effective.dtype)


def eigen_precoder(
    channel: Channel,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    power_constraint: str = "subcarrier",
) -> Tensor:
    """The best fully digital precoder: leading right singular vectors with water-filling.

    The arguments are those of :func:`digital_precoder`. Differentiable.

    Returns:
        ``(..., subcarriers, tx, num_streams)``.
    """
    _check_streams(num_streams, min(channel.shape[-2:]), "antennas")
    gains, directions = singular_modes(channel, num_streams)
    power = per_sample(power, gains, 0)
    gains = gains * (power / per_sample(noise, gains, 0))[..., None, None]
    return _load(directions, gains, power, power_constraint).to(channel.dtype)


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

    The arguments are those of :func:`digital_precoder`. Differentiable.
    """
    _check_streams(num_streams, min(channel.shape[-2:]), "antennas")
    core = _core(channel, num_streams)[0] if isinstance(channel, Multipath) else channel
    if twin := kernels.find("mode_gains", backend, core):
        gains = twin(core, num_streams)
    else:
        core = widen(core if core.shape[-1] <= core.shape[-2] else core.mT)
        gains = torch.linalg.eigvalsh(core.mH @ core)[..., -num_streams:]
    gains = gains * (per_sample(power, gains, 2) / per_sample(noise, gains, 2))
    rates = torch.log1p(gains * allocate_power(gains, power_constraint)).sum(-1) / math.log(2)
    return rates.mean(-1).to(channel.dtype.to_real())


def singular_modes(channel: Channel, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest squared singular values of each ``H[k]``, and their right vectors.

    Returns:
        ``(..., subcarriers, count)`` and ``(..., subcarriers, tx, count)`` in double precision. A vector
        whose value is zero up to rounding is arbitrary.
    """
    if isinstance(channel, Multipath):
        core, tx_basis = _core(channel, count)
        gains, directions = singular_modes(core, count)
        return gains, tx_basis.unsqueeze(-3) @ directions
    channel = widen(channel)
    if channel.shape[-1] <= channel.shape[-2]:
        return leading_eigenpairs(channel.mH @ channel, count)
    gains, left = leading_eigenpairs(channel @ channel.mH, count)
    return gains, channel.mH @ left * safe_rsqrt(gains, gains > 0).unsqueeze(-2)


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
    noise = per_sample(noise, received, 0)
    if twin := kernels.find("mmse_combiner", backend, received, analog_combiner, noise):
        return twin(received, analog_combiner, noise)
    scale = noise.rsqrt()[..., None, None, None]
    white = widen(received) * scale
    if analog_combiner is not None:
        whitener = orthonormalizer(analog_combiner)
        white = (widen(analog_combiner) @ whitener).mH.unsqueeze(-3) @ white
    factor = shifted_cholesky(white.mH @ white)
    combiner = torch.linalg.solve_triangular(factor.mH, white, upper=True, left=False)
    combiner = torch.linalg.solve_triangular(factor, combiner, upper=False, left=False)
    if analog_combiner is not None:
        combiner = whitener.unsqueeze(-3) @ combiner
    return (combiner * scale).to(received.dtype)


def _check_streams(num_streams: int, limit: int, what: str) -> None:
    if check_count("num_streams", num_streams) > limit:
        raise ValueError(f"num_streams={num_streams} is more than the {limit} {what}")


def _core(channel: Multipath, least: int) -> tuple[Tensor, Tensor]:
    """The channel between orthonormal bases of its steering vectors, and the transmitter's basis."""
    tx_basis, tx_factor = _span(channel.tx_steering, least)
    _, rx_factor = _span(channel.rx_steering, least)
    return channel.to(tx_basis.dtype).sum_paths(rx_factor, tx_factor.mH), tx_basis


def _span(steering: Tensor, least: int) -> tuple[Tensor, Tensor]:
    """``steering = basis @ factor``, where ``basis`` has at least ``least`` orthonormal columns."""
    steering = widen(steering)
    padded = torch.nn.functional.pad(steering.detach(), (0, max(0, least - steering.shape[-1])))
    basis = torch.linalg.qr(padded).Q
    return basis, basis.mH @ steering


def _load(directions: Tensor, gains: Tensor, power: Tensor, power_constraint: str) -> Tensor:
    """Give each direction its water-filling power, and a phase that is the same on every backend."""
    shares = allocate_power(gains, power_constraint)
    amplitudes = shares * safe_rsqrt(shares, shares > 0) * power.sqrt()[..., None, None]
    # The reference is irregular, so that no symmetry of an array makes a column orthogonal to it.
    rows = torch.arange(directions.shape[-2], dtype=gains.dtype, device=gains.device)[:, None]
    reference = (directions * (1j * rows.square()).exp()).sum(-2)
    return directions * (amplitudes * unit_phase(reference).conj()).unsqueeze(-2)
