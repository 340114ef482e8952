"""The digital precoders that have a closed form behind a design's analog stages. A search must not end below them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchbf.ascent.goal import Goal
from torchbf.budget import PER_ANTENNA, TOTAL, PowerBudget
from torchbf.channels.multipath import dense
from torchbf.design import Design
from torchbf.functional.linalg import leading_eigenpairs, orthonormalizer
from torchbf.functional.mimo.block_diagonal import block_diagonal_precoder
from torchbf.functional.multi_user import multi_user_precoder
from torchbf.functional.waterfilling import allocate_power, equal_rate_powers, water_filling
from torchbf.kinds import LinkKind
from torchbf.tensors import safe_rsqrt, safe_sqrt, squared_magnitude, widen

_NOISELESS = 1e6  # at this amplitude over the noise, regularising changes nothing and every stream is on


def closed_forms(start: Design, goal: Goal, kind: LinkKind, budget: PowerBudget) -> Iterator[Design]:
    """Designs with the analog stages of the flat batch ``start``, each using the budget up."""
    channel, analog = dense(goal.channel), start.delayed_precoder
    whitener = None if analog is None else orthonormalizer(analog)
    basis = None if analog is None or whitener is None else widen(analog) @ whitener
    streams, precoders = start.digital_precoder.shape[-1], []
    if goal.weights is not None:
        white = _between_chains(kind.stacked(channel), basis, start.delayed_combiner)
        white = white * (goal.power / goal.noise).sqrt()[:, None, None, None, None]
        precoders += _for_users(white, streams // white.shape[2], goal.weights, TOTAL if budget.is_searched else budget)
    if (radar := getattr(goal.objective, "_radar_covariance", None)) is not None:
        wanted = radar(channel.device)
        precoders.append(_for_radar(wanted if basis is None else basis.mH @ wanted @ basis, streams))
    if whitener is not None:
        precoders = [whitener @ precoder for precoder in precoders]
    precoders = [precoder.expand_as(start.digital_precoder) for precoder in precoders]
    if budget is PER_ANTENNA and analog is None:  # every antenna at its limit, which for one beam is equal gain
        precoders += [_unit(precoder, (1, 3)) for precoder in (widen(start.digital_precoder), *precoders)]
    for precoder in precoders:
        design = budget.scale(replace(start, digital_precoder=precoder.to(channel.dtype)), goal.power)
        if design.digital_combiner is not None:
            design = replace(design, digital_combiner=kind.mmse_combiner(channel, design, goal.noise))
        yield design


def _between_chains(stacked: Tensor, basis: Tensor | None, combiner: Tensor | None) -> Tensor:
    """The channel between orthonormal bases of the analog stages, ``(batch, subcarriers, users, rows, columns)``."""
    white = widen(stacked) if basis is None else widen(stacked) @ basis.unsqueeze(1)
    if combiner is not None:
        white = (widen(combiner) @ orthonormalizer(combiner)).mH @ white
    return white.transpose(1, 2)


def _for_users(white: Tensor, streams: int, weights: Tensor, budget: PowerBudget) -> list[Tensor]:
    """Precoders that null all interference, with the powers for the best sum, with equal ones and for equal rates.

    Users with one antenna also get the regularised and the matched one.
    """
    strong, users, linear = _unit(white, (3, 4)) * _NOISELESS, white.shape[2], []
    if white.shape[3] == streams == 1:
        nulling = multi_user_precoder(strong.squeeze(3), weights=weights, scheme="rzf")
        linear = [multi_user_precoder(white.squeeze(3), weights=weights, scheme=name) for name in ("rzf", "mrt")]
    else:
        nulling = block_diagonal_precoder(strong, min(streams, *white.shape[3:]), weights, budget)
    nulling = _unit(nulling, (2,)).unflatten(3, (users, -1))
    nulling = torch.nn.functional.pad(nulling, (0, streams - nulling.shape[-1]))
    gains = squared_magnitude(white @ nulling.transpose(2, 3)).sum(3)  # (batch, subcarriers, users, streams)
    each = weights[:, None, :, None].expand_as(gains)
    # A group is the subcarriers that share one budget. Each user's streams in a group come together on the last axis.
    size = gains.shape[1] if budget.pooled else 1
    grouped = gains.unflatten(1, (-1, size)).transpose(2, 3).flatten(3)
    served = weights.unsqueeze(1) * (grouped > 0).any(-1)
    shares = served / served.sum(-1, keepdim=True).clamp(min=torch.finfo(served.dtype).tiny)
    fair = water_filling(grouped, size * shares), equal_rate_powers(grouped, size, served)
    powers = [allocate_power(gains.flatten(2), budget, each.flatten(2))]
    powers += [power.unflatten(3, (size, streams)).transpose(2, 3).flatten(1, 2).flatten(2) for power in fair]
    return [*(nulling.flatten(3) * safe_sqrt(power).unsqueeze(2) for power in powers), *linear]


def _for_radar(covariance: Tensor, streams: int) -> Tensor:
    """The precoder of unit power whose covariance is nearest to one of trace 1 at most."""
    count = min(streams, covariance.shape[-1])
    values, vectors = leading_eigenpairs(covariance, count)
    powers = (values + (1 - values.sum(-1, keepdim=True)) / count).clamp(min=0)
    return torch.nn.functional.pad(vectors * powers.sqrt().unsqueeze(-2), (0, streams - count))


def _unit(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    energy = squared_magnitude(tensor).sum(axes, keepdim=True)
    return tensor * safe_rsqrt(energy, energy > 0)
