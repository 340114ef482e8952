"""WMMSE with matrix weights (Christensen and others, 2008), and the gradient of the rate that it reaches."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchbf import kernels
from torchbf.budget import PowerBudget
from torchbf.checks import check_shapes
from torchbf.functional.iteration import iterate
from torchbf.functional.linalg import identity_like, inverse_cholesky, positive_inverse
from torchbf.functional.mimo.rates import filters_and_sinr, own_and_foreign, subcarrier_rates
from torchbf.tensors import safe_rsqrt, safe_sqrt, squared_magnitude


class _Receivers(NamedTuple):
    """The users' MMSE receivers. ``L Lᴴ`` is the inverse of a user's error covariance, and ``β`` its weight."""

    filters: Tensor  # √β L⁻¹ Zᴴ, (..., users, streams, rows)
    inverse_root: Tensor  # √β L⁻¹
    root: Tensor  # √β Lᴴ
    received: Tensor


def _receivers(white: Tensor, precoder: Tensor, weights: Tensor) -> _Receivers:
    received = white @ precoder.unsqueeze(-3)
    filters, sinr = filters_and_sinr(received)
    precision = sinr + identity_like(sinr)
    inverse_root = inverse_cholesky(precision) * safe_sqrt(weights)[..., None, :, None, None]
    return _Receivers(inverse_root @ filters.mH, inverse_root, inverse_root @ precision, received)


def at_unit_power(precoder: Tensor, budget: PowerBudget) -> Tensor:
    """A precoder ``(..., subcarriers, rows, streams)``, scaled to a budget of unit power."""
    return budget.normalize(precoder, squared_magnitude(precoder).sum((-2, -1)))


def mimo_wmmse_step(white: Tensor, precoder: Tensor, weights: Tensor, budget: PowerBudget) -> Tensor:
    """Update the receivers, the weights and the precoder once, which never lowers the weighted sum rate.

    As in ``wmmse_step``, which this is for one antenna a user, the multiplier has its value at full power.
    """
    receivers = _receivers(white, precoder, weights)
    multiplier = budget.pool(squared_magnitude(receivers.filters).sum((-3, -2, -1)))
    rows = (receivers.filters @ white).flatten(-3, -2) * safe_rsqrt(multiplier, multiplier > 0)[..., None, None]
    gram = rows @ rows.mH
    directions = (positive_inverse(gram + identity_like(gram)) @ rows).unflatten(-2, receivers.root.shape[-3:-1])
    return at_unit_power((receivers.root.mH @ directions).flatten(-3, -2).mH, budget)


def mimo_wmmse(
    white: Tensor,
    precoder: Tensor,
    weights: Tensor,
    budget: PowerBudget,
    max_iterations: int,
    tolerance: float | None,
) -> Tensor:
    """Repeat :func:`mimo_wmmse_step` from a precoder of unit power. A ``tolerance`` of None takes every step."""
    check_shapes(
        white=(white, "subcarriers users rows dimensions"),
        precoder=(precoder, "subcarriers dimensions streams"),
        weights=(weights, "users"),
    )
    if twin := kernels.find("mimo_wmmse", "auto", white, precoder, weights):
        return twin(white, precoder, weights, budget.pooled, max_iterations, tolerance)
    return iterate(
        lambda state: mimo_wmmse_step(white, state, weights, budget),
        lambda state: subcarrier_rates(white, state, weights).mean(-1),
        precoder,
        max_iterations,
        tolerance,
    )


def rate_slope(white: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """The derivative of each subcarrier's weighted sum rate in nats by ``conj(white)``, with the precoder fixed."""
    receivers = _receivers(white, precoder, weights)
    own = precoder.mH.unflatten(-2, receivers.root.shape[-3:-1])
    leaks = receivers.filters @ own_and_foreign(receivers.received)[1]
    return receivers.filters.mH @ (receivers.inverse_root @ own - leaks @ precoder.mH.unsqueeze(-3))
