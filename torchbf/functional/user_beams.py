"""One analog beam for each user."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.functional.phases import unit_phase
from torchbf.tensors import safe_rsqrt, squared_magnitude

_SQUARINGS = 5  # the 32nd power separates eigenvalues that differ by a tenth; closer ones make beams of equal gain
_EXHAUSTED = 1e-4  # a remainder with less than this share of a user's energy is rounding error


def served_users(priorities: Tensor, chains: int) -> Tensor:
    """The user that each chain serves, ``(..., chains)``, for priorities ``(..., users)``.

    With more users than chains, those of the highest priority are served. Otherwise chain ``n`` serves user ``n``,
    and further chains go round the users again, from the highest priority down.
    """
    users = priorities.shape[-1]
    ranked = priorities.argsort(dim=-1, descending=True, stable=True)
    first = ranked[..., :chains].sort(-1).values
    return torch.cat([first, *[ranked] * (math.ceil(chains / users) - 1)], -1)[..., :chains]


def user_beams(snapshots: Tensor, chains: int, weights: Tensor) -> Tensor:
    """For each chain, the leading eigenvector of its user's covariance. A user's next chain takes its next one.

    The users are those of :func:`served_users`, by weight times energy. Beyond a user's rank, the neighbours of its
    first beam stand in. Differentiable.

    Args:
        snapshots: Each user's channel on some subcarriers or taps, ``(batch, users, snapshots, antennas)``.
        chains: The number of beams.
        weights: ``(batch, users)``.

    Returns:
        ``(batch, antennas, chains)``, not normalised, and with a real first row.
    """
    users, count, antennas = snapshots.shape[1:]
    energy = squared_magnitude(snapshots).sum((-2, -1))
    rest = snapshots * safe_rsqrt(energy, energy > 0)[..., None, None]
    positions = torch.arange(antennas, dtype=energy.dtype, device=energy.device)
    beams = [_leading_row(rest) if count <= antennas else _leading_row(rest.mH @ rest)]
    for turn in range(1, math.ceil(chains / users)):
        rest = rest - (rest @ beams[-1].mH) @ beams[-1]
        neighbour = beams[0] * (2j * math.pi * turn / antennas * positions).exp()
        left = squared_magnitude(rest).sum((-2, -1), keepdim=True) > _EXHAUSTED
        beams.append(torch.where(left, _leading_row(rest if count <= antennas else rest.mH @ rest), neighbour))
    turns = torch.arange(chains, device=energy.device) // users
    chosen = served_users(energy.detach() * weights, chains) + users * turns
    matrix = torch.cat(beams, 1).squeeze(2).take_along_dim(chosen.unsqueeze(-1), 1).mH
    return matrix * unit_phase(matrix[:, :1].detach()).conj()


def _leading_row(matrix: Tensor) -> Tensor:
    """The conjugate of the leading right singular vector, ``(..., 1, columns)``, or zeros for a zero matrix."""
    power = matrix @ matrix.mH
    for _ in range(_SQUARINGS):
        trace = power.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
        power = power * safe_rsqrt(trace, trace > 0).square()
        power = power @ power
    row = power.take_along_dim(power.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None], -2) @ matrix
    energy = squared_magnitude(row).sum(-1, keepdim=True)
    return row * safe_rsqrt(energy, energy > 0)
