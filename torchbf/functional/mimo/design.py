"""The digital stages of both ends behind given analog ones, for users with several antennas."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.budget import PowerBudget, budget_of
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_complex, check_count, check_link, check_number
from torchbf.design import Design
from torchbf.functional.linalg import align_phases, identity_like, leading_eigenpairs, orthonormalizer, positive_inverse
from torchbf.functional.mimo.block_diagonal import block_diagonal_precoder
from torchbf.functional.mimo.rates import filters_and_sinr, subcarrier_rates
from torchbf.functional.mimo.starts import wmmse_starts
from torchbf.functional.mimo.wmmse import mimo_wmmse
from torchbf.functional.products import effective_channel
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE, IMPROVEMENT
from torchbf.tensors import per_sample, widen

MIMO_SCHEMES = ("wmmse", "bd", "bd-where-possible")

_SCOUTING_ITERATIONS = 20


@torch.no_grad()
@kernels.takes_backend
def mimo_design(
    channel: Channel,
    analog_precoder: Tensor | None,
    analog_combiner: Tensor | None,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    weights: Tensor | None = None,
    *,
    scheme: str = "wmmse",
    power_constraint: str = "subcarrier",
    max_iterations: int = 200,
    tolerance: float = 1e-6,
    backend: str = "auto",
) -> Design:
    """The design for users with several antennas behind given analog stages. Not differentiable.

    ``‖V_RF V_D[k]‖² = power``, and the combiners are MMSE. Each user's streams come strongest first and do not
    disturb one another, so their ``stream_sinr`` adds up to its rate. Streams that get no power are zero columns.

    Args:
        channel: ``(..., users, subcarriers, rx, tx)``.
        analog_precoder: ``(..., tx, chains)``, or None.
        analog_combiner: ``(..., users, rx, chains)``, or None.
        num_streams: For each user.
        power: A float or ``(...)``, per subcarrier.
        noise: A float or ``(...)``.
        weights: ``(..., users)``; None is all equal.
        scheme: "wmmse" maximises the weighted sum rate from several starts, and no subcarrier ends below block
            diagonalisation. "bd" is block diagonalisation, which raises an error if there are too few chains for it.
            "bd-where-possible" switches those streams off instead.
        power_constraint: "subcarrier", or "total" to bound only the mean over subcarriers.
        max_iterations: Of WMMSE, after a few from each start.
        tolerance: WMMSE stops on a sample once an iteration gains no more than this share of its rate.
        backend: "auto" or "torch".
    """
    channel = dense(channel)
    check_complex("channel", channel, ("users", "subcarriers", "rx", "tx"))
    check_link("users subcarriers rx tx", channel, (analog_precoder, analog_combiner), power, noise, weights)
    check_choice("scheme", scheme, MIMO_SCHEMES)
    budget = budget_of(power_constraint)
    limits = check_count("max_iterations", max_iterations, 0), check_number("tolerance", tolerance, allow_zero=True)
    power, noise = per_sample(power, channel, 3), per_sample(noise, channel, 3)
    weights = per_sample(1.0 if weights is None else weights, channel, 0).expand(channel.shape[:-3])
    white, tx_whitener, rx_whitener = _whiten(channel, analog_precoder, analog_combiner)
    white = (white * (power / noise).sqrt().unsqueeze(-1)).transpose(-4, -3)
    streams = min(check_count("num_streams", num_streams), *white.shape[-2:])
    if scheme == "wmmse":
        precoder = _best_wmmse(white, streams, weights, budget, *limits)
    else:
        precoder = block_diagonal_precoder(white, streams, weights, budget, strict=scheme == "bd")
    precoders = _decoupled(white, precoder, tx_whitener)
    filters, sinr = filters_and_sinr(white @ _side_by_side(precoders).unsqueeze(-3))
    combiners = (filters @ positive_inverse(sinr + identity_like(sinr))).transpose(-4, -3)
    precoder, combiners = _side_by_side(_padded(precoders, num_streams)), _padded(combiners, num_streams)
    precoder = precoder if tx_whitener is None else tx_whitener.unsqueeze(-3) @ precoder
    combiners = combiners if rx_whitener is None else rx_whitener.unsqueeze(-3) @ combiners
    digital = (precoder * power.sqrt()).to(channel.dtype), (combiners * noise.rsqrt().unsqueeze(-1)).to(channel.dtype)
    return Design(analog_precoder, digital[0], analog_combiner, digital[1], kind="multi-user-mimo")


def _whiten(
    channel: Tensor, analog_precoder: Tensor | None, analog_combiner: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The channel between orthonormal bases of the analog stages, and the factors that make those bases."""
    tx_whitener = rx_whitener = None
    if analog_precoder is None:
        white = widen(channel)
    else:
        tx_whitener = orthonormalizer(analog_precoder)
        white = widen(effective_channel(channel, analog_precoder.unsqueeze(-3))) @ tx_whitener[..., None, None, :, :]
    if analog_combiner is not None:
        rx_whitener = orthonormalizer(analog_combiner, COMBINER_RANK_TOLERANCE)
        white = (widen(analog_combiner) @ rx_whitener).mH.unsqueeze(-3) @ white
    return white, tx_whitener, rx_whitener


def _best_wmmse(
    white: Tensor, streams: int, weights: Tensor, budget: PowerBudget, max_iterations: int, tolerance: float
) -> Tensor:
    """Take a few iterations from every start, and go on from each subcarrier's best."""
    starts = wmmse_starts(white, streams, weights, budget)
    scouts = mimo_wmmse(white, starts, weights, budget, min(max_iterations, _SCOUTING_ITERATIONS), None)
    rates = budget.pool(subcarrier_rates(white, scouts, weights))
    # The first start that is best up to rounding wins, so that equal ones do not swap.
    winner = (rates * (1 + IMPROVEMENT) >= rates.amax(0)).to(torch.uint8).argmax(0, keepdim=True)
    leader = scouts.take_along_dim(winner[..., None, None], 0).squeeze(0)
    return mimo_wmmse(white, leader, weights, budget, max_iterations, tolerance)


def _decoupled(white: Tensor, precoder: Tensor, tx_whitener: Tensor | None) -> Tensor:
    """Each user's ``(..., users, dimensions, streams)``, turned so that its MMSE receiver separates the streams."""
    sinr = filters_and_sinr(white @ precoder.unsqueeze(-3))[1]
    by_user = precoder.unflatten(-1, sinr.shape[-3:-1]).transpose(-3, -2)
    by_user = by_user @ leading_eigenpairs(sinr, sinr.shape[-1])[1]
    if tx_whitener is None:
        return align_phases(by_user)
    # The phases are fixed at the RF chains, since the orthonormal basis depends on the routine that found it.
    at_chains = tx_whitener[..., None, None, :, :] @ by_user
    return by_user * (align_phases(at_chains) * at_chains.conj()).sum(-2, keepdim=True).sgn()


def _side_by_side(by_user: Tensor) -> Tensor:
    return by_user.transpose(-3, -2).flatten(-2)


def _padded(columns: Tensor, count: int) -> Tensor:
    return torch.nn.functional.pad(columns, (0, count - columns.shape[-1]))
