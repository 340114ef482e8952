"""Digital precoders for single-antenna users (Section V).

Every useful precoder is ``Gᴴ X`` for the users' channel ``G`` and a users × users matrix ``X``. The functions
here find ``X`` from ``A = G Gᴴ`` at unit power and noise, so their cost does not grow with the antennas.
"""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.budget import PowerBudget, budget_of
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_count, check_number, check_shapes, describe_sample, first_index
from torchbf.functional.iteration import iterate
from torchbf.functional.linalg import identity_like, in_parts, orthonormalizer, positive_inverse
from torchbf.functional.metrics import link_rates, signal_and_disturbance
from torchbf.functional.subsets import best_subset
from torchbf.functional.waterfilling import allocate_power
from torchbf.kernels.subsets import ZERO_FORCING_RIDGE
from torchbf.kernels.thresholds import IMPROVEMENT
from torchbf.tensors import has_values, per_sample, safe_rsqrt, safe_sqrt, squared_magnitude, widen

MULTI_USER_SCHEMES = ("wmmse", "zf", "rzf", "mrt")

_DEPENDENT = 1e-10  # eigenvalues of the users' correlation below this share of the largest count as zero


class ZeroForcingWarning(UserWarning):
    """The users' effective channels are linearly dependent, so interference cannot be nulled."""


@kernels.takes_backend
def multi_user_precoder(
    effective: Tensor,
    analog_precoder: Tensor | None = None,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    weights: Tensor | None = None,
    *,
    scheme: str = "wmmse",
    power_constraint: str = "subcarrier",
    max_iterations: int = 200,
    tolerance: float = 1e-5,
    backend: str = "auto",
    channel: Channel | None = None,
) -> Tensor:
    """The digital precoder with one column for each user, and ``‖V_RF V_D[k]‖² = power``. Differentiable.

    Blocked users and users of weight zero get no power.

    Args:
        effective: ``H[k] V_RF``, ``(..., subcarriers, users, chains)``; without an analog stage, the channel.
        analog_precoder: ``(..., tx, chains)``, or None.
        power: A float or ``(...)``, per subcarrier.
        noise: A float or ``(...)``.
        weights: ``(..., users)``; None is all equal.
        scheme: "wmmse" maximises the weighted sum rate. It starts both from "rzf" and from equal-power zero forcing
            on each subcarrier's best subset of users, and no subcarrier ends below either. "zf" nulls all
            interference and water-fills by weight. "rzf" (regularised by users · noise / power) and "mrt" share
            the power in proportion to the weights.
        power_constraint: "subcarrier", or "total" to bound only the mean over subcarriers.
        max_iterations: Of WMMSE.
        tolerance: WMMSE stops on a sample once an iteration gains no more than this share of its rate.
        backend: "auto" or "torch".
        channel: The channel in front of the analog stage. It only lets a warning of "zf" name the cause.

    Returns:
        ``(..., subcarriers, chains, users)``.

    Raises:
        ValueError: For "zf" with more users to serve than chains. If there are enough chains but the users'
            effective channels are dependent, "zf" warns and uses the pseudo-inverse.
    """
    check_shapes(
        effective=(effective, "subcarriers users chains"),
        analog_precoder=(analog_precoder, "tx chains"),
        power=(power, ""),
        noise=(noise, ""),
        weights=(weights, "users?"),
    )
    check_choice("scheme", scheme, MULTI_USER_SCHEMES)
    budget = budget_of(power_constraint)
    settings = (
        budget.pooled,
        check_count("max_iterations", max_iterations, 0),
        check_number("tolerance", tolerance, allow_zero=True),
    )
    power, noise = per_sample(power, effective, 0), per_sample(noise, effective, 0)
    weights = per_sample(1.0 if weights is None else weights, effective, 0)
    weights = weights.expand(*weights.shape[:-1], effective.shape[-2])
    if scheme == "wmmse" and (
        twin := kernels.find("wmmse", backend, effective, analog_precoder, power, noise, weights)
    ):
        return twin(effective, analog_precoder, power, noise, weights, *settings)
    white = widen(effective) * (power / noise).sqrt()[..., None, None, None]
    if analog_precoder is not None:
        whitener = orthonormalizer(analog_precoder).unsqueeze(-3)
        white = white @ whitener
    gram = white @ white.mH
    if scheme == "wmmse":
        twin = kernels.find("best_wmmse_mixing", backend, gram, weights, reference=best_wmmse_mixing)
        mixing = (twin or best_wmmse_mixing)(gram, weights, *settings)
    elif scheme == "zf":
        mixing = _zero_forcing(gram, _served(gram, weights), effective.shape[-1], budget, channel)
    else:
        mixing = _linear(gram, _served(gram, weights), regularised=scheme == "rzf")
    precoder = white.mH @ mixing
    precoder = budget.normalize(precoder, squared_magnitude(precoder).sum((-2, -1)))
    if analog_precoder is not None:
        precoder = whitener @ precoder
    return (precoder * power.sqrt()[..., None, None, None]).to(effective.dtype)


def best_wmmse_mixing(
    gram: Tensor, weights: Tensor, total: bool, max_iterations: int, tolerance: float | None
) -> Tensor:
    """WMMSE from RZF and from zero forcing on the best subset of users, and on each subcarrier the better result.

    From RZF alone it stalls where users are nearly parallel, since it keeps serving them all. Subcarriers that share
    a ``total`` power are kept or replaced together.
    """
    budget, served = budget_of(total), _served(gram, weights)
    chosen = best_subset(gram, served)
    # Zero forcing is the limit of RZF in which the chosen users' loads are huge.
    loads = safe_rsqrt(ZERO_FORCING_RIDGE * gram.diagonal(dim1=-2, dim2=-1).real, chosen).square()
    shares = chosen / chosen.sum(-1, keepdim=True, dtype=loads.dtype).clamp(min=1)
    start = _with_shares(gram, _regularised_inverse(gram, loads), shares)
    first = wmmse_mixing(gram, weights, budget, max_iterations, tolerance)
    second = iterate_wmmse(gram, start, served, budget, max_iterations, tolerance)
    rates = (link_rates(gram @ torch.stack([first, second])) * served).sum(-1)
    rates = budget.pool(rates)
    return torch.where((rates[1] > rates[0] * (1 + IMPROVEMENT))[..., None, None], second, first)


def wmmse_mixing(
    gram: Tensor, weights: Tensor, budget: PowerBudget, max_iterations: int, tolerance: float | None
) -> Tensor:
    """:func:`iterate_wmmse` from RZF."""
    served = _served(gram, weights)
    return iterate_wmmse(gram, _linear(gram, served, regularised=True), served, budget, max_iterations, tolerance)


def iterate_wmmse(
    gram: Tensor, mixing: Tensor, weights: Tensor, budget: PowerBudget, max_iterations: int, tolerance: float | None
) -> Tensor:
    """Repeat :func:`wmmse_step`. A ``tolerance`` of None runs every iteration, without waiting for the device."""
    return iterate(
        lambda state: wmmse_step(gram, state, weights, budget),
        lambda state: weighted_rate(gram @ state, weights),
        budget.spread(mixing, lambda: _column_powers(gram, mixing).sum(-1)),
        max_iterations,
        tolerance,
    )


def wmmse_step(gram: Tensor, mixing: Tensor, weights: Tensor, total: bool | PowerBudget = False) -> Tensor:
    """Steps 2 to 4 of the paper's WMMSE, which never lower the weighted sum rate. Differentiable.

    The multiplier is ``λ = Σ β_n t_n |w_n|²``, the value that the KKT conditions give it at full power, and the
    result is scaled to that power. This is the exact minimiser when the receivers may rescale too, so it
    needs no bisection and exists where ``J`` is singular.

    Args:
        gram: ``A``, ``(..., subcarriers, users, users)``.
        mixing: ``X`` at unit power, of the same shape.
        weights: ``(..., subcarriers, users)``.
        total: Bound only the mean power over subcarriers.
    """
    check_shapes(gram=(gram, "users users"), mixing=(mixing, "users users"), weights=(weights, "users?"))
    emphasis, loads, _ = wmmse_weights(gram @ mixing, weights)
    budget = budget_of(total)
    multiplier = budget.pool(loads.sum(-1, keepdim=True), -2)
    mixing = _regularised_inverse(gram, loads / torch.where(multiplier > 0, multiplier, 1.0))
    mixing = mixing * safe_sqrt(emphasis).unsqueeze(-2)
    # The paper's update has 1/λ here. It is the same for all that shares a power budget, and so cancels.
    return budget.normalize(mixing, _column_powers(gram, mixing).sum(-1))


def wmmse_weights(received: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For amplitudes ``(..., users, streams)`` in unit noise, each user's ``β t``, ``β t |w|²`` and received power."""
    signal, disturbance = signal_and_disturbance(received)
    emphasis, heard = weights * (1 + signal / disturbance), signal + disturbance
    return emphasis, emphasis * signal / heard.square(), heard


def weighted_rate(received: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate of ``(..., subcarriers, users, streams)`` amplitudes in unit noise: ``(...)``."""
    return (link_rates(received) * weights).sum(-1).mean(-1)


def _served(gram: Tensor, weights: Tensor) -> Tensor:
    """The weights on each subcarrier, zero where a user is blocked."""
    return weights.unsqueeze(-2) * (gram.diagonal(dim1=-2, dim2=-1).real > 0)


def _regularised_inverse(gram: Tensor, loads: Tensor) -> Tensor:
    """``S (S A S + I)⁻¹`` with ``S = diag(√loads)``."""
    roots = safe_sqrt(loads)
    matrix = gram * (roots.unsqueeze(-1) * roots.unsqueeze(-2)) + identity_like(gram)
    return roots.unsqueeze(-1) * positive_inverse(matrix)


def _column_powers(gram: Tensor, mixing: Tensor) -> Tensor:
    return (mixing.conj() * (gram @ mixing)).real.sum(-2)


def _with_shares(gram: Tensor, mixing: Tensor, shares: Tensor) -> Tensor:
    powers = _column_powers(gram, mixing)
    return mixing * (safe_sqrt(shares) * safe_rsqrt(powers, powers > 0)).unsqueeze(-2)


def _linear(gram: Tensor, weights: Tensor, regularised: bool) -> Tensor:
    served = (weights > 0).to(weights.dtype)
    loads = served / served.sum(-1, keepdim=True).clamp(min=1)
    directions = _regularised_inverse(gram, loads) if regularised else identity_like(gram)
    weight_sum = weights.sum(-1, keepdim=True)
    return _with_shares(gram, directions, weights / torch.where(weight_sum > 0, weight_sum, 1.0))


def _zero_forcing(gram: Tensor, weights: Tensor, chains: int, budget: PowerBudget, channel: Channel | None) -> Tensor:
    served = weights > 0
    counts = served.sum(-1)
    if has_values(gram) and (counts > chains).any():
        index = first_index(counts > chains)
        raise ValueError(
            f"zero forcing does not exist for {counts[index]} users on {chains} RF chains"
            f"{describe_sample(index[:-1])}; use 'rzf' or 'wmmse', or schedule fewer users"
        )
    scales, inverse, ranks = _correlation_inverse(gram, served)
    if has_values(gram) and (ranks < counts).any():
        index = first_index(ranks < counts)
        cause = "the users' channels are linearly dependent"
        if channel is not None:
            rows = widen(dense(channel[index[:-1]])[index[-1]])
            if _correlation_inverse(rows @ rows.mH, served[index])[2] == counts[index]:
                cause = f"the analog stage has lost rank: it leaves {counts[index]} users {ranks[index]} dimensions"
        warnings.warn(
            f"zero forcing does not exist{describe_sample(index[:-1])}: {cause}, and interference remains; "
            "use 'rzf' or 'wmmse'",
            ZeroForcingWarning,
            stacklevel=3,
        )
    directions = _with_shares(gram, scales.unsqueeze(-1) * inverse, served.to(scales.dtype))
    gains = squared_magnitude((gram @ directions).diagonal(dim1=-2, dim2=-1))
    return directions * safe_sqrt(allocate_power(gains, budget, weights)).unsqueeze(-2)


def _correlation_inverse(gram: Tensor, served: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scales that give the served users unit strength, their correlation's pseudo-inverse, and its rank."""
    scales = safe_rsqrt(gram.diagonal(dim1=-2, dim2=-1).real, served)
    correlation = gram * (scales.unsqueeze(-1) * scales.unsqueeze(-2))
    inverse = in_parts(lambda part: torch.linalg.pinv(part, rtol=_DEPENDENT, hermitian=True), correlation)
    return scales, inverse, (correlation @ inverse).diagonal(dim1=-2, dim2=-1).real.sum(-1).round().long()
