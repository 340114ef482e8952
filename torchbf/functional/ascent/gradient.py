"""The true rate as a function of one analog matrix, and its gradient written out.

The digital stage is optimal for each analog matrix, so it may be held constant in the derivative, and the rate
depends on the matrix's range alone. With ``B = V T`` orthonormal and ``E[k] = H[k] B``, the gradient is
``2 (I − B Bᴴ) mean_k H[k]ᴴ S[k] Tᴴ``, where ``S[k]`` is the derivative of the rate by ``conj(E[k])``.

Gradients follow torch's convention, ``∂/∂Re + j ∂/∂Im``. The functions use no autograd, so they work under
``inference_mode``, and are differentiable themselves, so a network can be trained through them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel
from torchbf.checks import POWER_CONSTRAINTS, check_choice
from torchbf.functional.linalg import leading_eigenpairs, orthonormal_basis, orthonormalizer
from torchbf.functional.metrics import signal_and_disturbance
from torchbf.functional.multi_user import weighted_rate, wmmse_mixing
from torchbf.functional.products import combined_channel, effective_channel
from torchbf.functional.waterfilling import allocate_power
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE
from torchbf.tensors import per_sample, widen

WMMSE_ITERATIONS = 4
"""From RZF, these few bring the sum rate and its gradient close enough to steer by."""


def transmitter_view(
    channel: Channel, analog_combiner: Tensor, snr: float | Tensor = 1.0, *, backend: str = "auto"
) -> Tensor:
    """The channel that the precoder works on while the combiner is fixed, at unit power and white unit noise.

    Returns:
        ``(..., subcarriers, rx chains, tx)``.
    """
    basis = orthonormal_basis(analog_combiner, snr, tolerance=COMBINER_RANK_TOLERANCE, backend=backend)
    return combined_channel(channel, basis, backend=backend)


def receiver_view(
    channel: Channel, analog_precoder: Tensor, snr: float | Tensor = 1.0, *, backend: str = "auto"
) -> Tensor:
    """The reverse link, on which the combiner is a precoder with the same rate: ``(..., K, tx chains, rx)``."""
    return effective_channel(channel, orthonormal_basis(analog_precoder, snr, backend=backend), backend=backend).mH


def rate_gradient(
    view: Tensor, analog: Tensor, num_streams: int, *, power_constraint: str = "subcarrier", backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """The single-user rate with water-filling and an ideal receiver, and its gradient by ``analog``.

    Args:
        view: ``(..., subcarriers, rows, antennas)`` at unit power and noise: :func:`transmitter_view`,
            :func:`receiver_view`, or the channel times ``√(power / noise)``.
        analog: ``(..., antennas, chains)``.
        num_streams: Data streams on each subcarrier.
        power_constraint: "subcarrier" or "total".
        backend: "auto" or "torch".

    Returns:
        The rate in bit/s/Hz, float64 ``(...)``, and ``(..., antennas, chains)``.
    """
    total = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS) == "total"
    if twin := kernels.find("rate_gradient", backend, view, analog):
        return twin(view, analog, num_streams, total)

    def sensitivity(white: Tensor) -> tuple[Tensor, Tensor]:
        gains, directions = leading_eigenpairs(white.mH @ white, num_streams)
        shares = allocate_power(gains, power_constraint)
        slopes = shares / (1 + shares * gains)
        rate = torch.log1p(shares * gains).sum(-1).mean(-1) / math.log(2)
        return rate, white @ ((directions * slopes.unsqueeze(-2)) @ directions.mH)

    return _through_range(view, analog, sensitivity)


def sum_rate_gradient(
    view: Tensor,
    analog: Tensor,
    weights: Tensor,
    iterations: int = WMMSE_ITERATIONS,
    *,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """The users' weighted sum rate after some WMMSE iterations, and its gradient by ``analog``.

    The gradient is exact once WMMSE has converged. ``view`` is ``(..., subcarriers, users, antennas)`` and
    ``weights`` is ``(..., users)``; the rest is as in :func:`rate_gradient`.
    """
    total = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS) == "total"
    weights = per_sample(weights, view, 0)
    if twin := kernels.find("sum_rate_gradient", backend, view, analog, weights):
        return twin(view, analog, weights, iterations, total)

    def sensitivity(white: Tensor) -> tuple[Tensor, Tensor]:
        gram = white @ white.mH
        mixing = wmmse_mixing(gram, weights, total, iterations, None)
        received = gram @ mixing
        signal, disturbance = signal_and_disturbance(received)
        own = torch.eye(gram.shape[-1], dtype=torch.bool, device=gram.device)
        slopes = torch.where(own, 1.0, -(signal / disturbance).unsqueeze(-1))
        slopes = slopes * (weights.unsqueeze(-2) / (signal + disturbance)).unsqueeze(-1)
        return weighted_rate(received, weights.unsqueeze(-2)), (received * slopes) @ mixing.mH @ white

    return _through_range(view, analog, sensitivity)


def _through_range(
    view: Tensor, analog: Tensor, sensitivity: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    whitener = orthonormalizer(analog)
    basis = widen(analog) @ whitener
    rows = view.flatten(-3, -2)
    rate, slope = sensitivity(widen(rows @ basis.to(view.dtype)).unflatten(-2, view.shape[-3:-1]))
    gradient = widen(slope.flatten(-3, -2).to(view.dtype).mH @ rows).mH
    gradient = (gradient - basis @ (basis.mH @ gradient)) @ whitener.mH
    return rate, (gradient * (2 / (math.log(2) * view.shape[-3]))).to(analog.dtype)
