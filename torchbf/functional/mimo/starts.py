"""Precoders from which WMMSE starts. Once each stream has a receive filter, it is a user with one antenna."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.budget import PowerBudget
from torchbf.functional.linalg import leading_eigenpairs
from torchbf.functional.mimo.block_diagonal import block_diagonal_precoder
from torchbf.functional.mimo.wmmse import at_unit_power
from torchbf.functional.multi_user import multi_user_precoder, wmmse_mixing
from torchbf.kernels.thresholds import GAIN_TOLERANCE
from torchbf.tensors import safe_rsqrt, squared_magnitude

_STREAM_ITERATIONS = 20
_FLOOR = 1e-6  # of a user's own channel counts as left over, so that rounding never chooses its modes


def regularised_start(white: Tensor, streams: int, weights: Tensor, budget: PowerBudget) -> Tensor:
    """RZF on each user's strongest modes."""
    rows = leading_modes(white, white @ white.mH, streams).flatten(-3, -2)
    return at_unit_power(rows.mH @ wmmse_mixing(rows @ rows.mH, _per_stream(weights, streams), budget, 0, None), budget)


def wmmse_starts(white: Tensor, streams: int, weights: Tensor, budget: PowerBudget) -> Tensor:
    """Four starts, stacked along a new first axis.

    RZF suits weak and distinct users, and block diagonalisation strong ones. The other two leave out streams that are
    nearly parallel, as the single-antenna WMMSE does: one among the users' strongest modes, and one among modes that
    avoid those of the users before, so that neighbours can share a rich channel.
    """
    white = white * (weights > 0)[..., None, :, None, None]
    modes = torch.stack([leading_modes(white, white @ white.mH, streams), _successive_modes(white, streams)])
    selective = multi_user_precoder(
        modes.flatten(-3, -2),
        weights=_per_stream(weights, streams),
        power_constraint=budget.name,
        max_iterations=_STREAM_ITERATIONS,
    )
    regularised = regularised_start(white, streams, weights, budget)
    return torch.stack([regularised, *selective, block_diagonal_precoder(white, streams, weights, budget)])


def _per_stream(weights: Tensor, streams: int) -> Tensor:
    return weights.unsqueeze(-1).expand(*weights.shape, streams).flatten(-2)


def leading_modes(white: Tensor, gram: Tensor, streams: int) -> Tensor:
    """The channel behind the leading eigenvectors of ``gram``, ``(..., streams, dimensions)``; zero beyond its rank."""
    gains, vectors = leading_eigenpairs(gram, streams)
    return vectors.mH @ white * (gains > GAIN_TOLERANCE * gains[..., :1]).unsqueeze(-1)


def _successive_modes(white: Tensor, streams: int) -> Tensor:
    modes, residual = [], white
    for user, own in enumerate(white.unbind(-3)):
        left = residual[..., user, :, :]
        both = leading_modes(torch.cat([own, left], -1), left @ left.mH + _FLOOR * own @ own.mH, streams)
        mode, taken = both.chunk(2, -1)
        energy = (squared_magnitude(taken) + _FLOOR * squared_magnitude(mode)).sum(-1, keepdim=True)
        taken = (taken * safe_rsqrt(energy, energy > 0)).unsqueeze(-3)
        residual = residual - residual @ taken.mH @ taken
        modes.append(mode)
    return torch.stack(modes, -3)
