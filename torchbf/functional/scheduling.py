"""Choosing a slot's users from a pool."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.functional.linalg import identity_like, orthonormalizer, positive_inverse
from torchbf.functional.subsets import best_subset
from torchbf.tensors import widen


@torch.no_grad()
def greedy_users(rows: Tensor, weights: Tensor, count: int) -> Tensor:
    """Add one user at a time: the one with whom the weighted sum rate is highest. Not differentiable.

    The rate is ``−log [(I + G Gᴴ)⁻¹]_nn`` for stream ``n`` of the chosen rows ``G``. An MMSE receiver reaches it on the
    uplink, and by duality a linear precoder reaches it on the downlink with the same total power.

    Args:
        rows: Each stream's channel at its share of the power and unit noise,
            ``(..., subcarriers, pool, streams, tx)``.
        weights: ``(..., pool)``.
        count: How many users to choose, at most the pool.

    Returns:
        Their indices in the order chosen, ``(..., count)``.
    """
    pool, streams = rows.shape[-3:-1]
    own = rows @ rows.mH
    own, chosen = own + identity_like(own), weights.new_zeros((*weights.shape[:-1], 0), dtype=torch.long)
    for _ in range(count):
        remainder, rates = own, torch.zeros_like(weights)
        if chosen.shape[-1]:
            served = rows.take_along_dim(chosen[..., None, :, None, None], -3).flatten(-3, -2)
            gram = served @ served.mH
            inverse = positive_inverse(gram + identity_like(gram))
            overlaps = rows.flatten(-3, -2) @ served.mH
            shares = (overlaps @ inverse).unflatten(-2, (pool, streams))
            remainder = own - shares @ overlaps.unflatten(-2, (pool, streams)).mH
        errors = positive_inverse(remainder)
        if chosen.shape[-1]:
            grown = _diagonal(inverse).unsqueeze(-2) + (shares.conj() * (errors @ shares)).real.sum(-2)
            by_user = grown.log().mean(-3).unflatten(-1, (-1, streams)).sum(-1)
            rates = -(by_user * weights.gather(-1, chosen).unsqueeze(-2)).sum(-1)
        rates = rates - weights * _diagonal(errors).log().sum(-1).mean(-2)
        chosen = torch.cat([chosen, rates.scatter(-1, chosen, -torch.inf).argmax(-1, keepdim=True)], -1)
    return chosen


@torch.no_grad()
def users_that_fit(effective: Tensor, analog_precoder: Tensor, snr: Tensor, weights: Tensor) -> Tensor:
    """Whom a linear precoder should serve on each subcarrier. Not differentiable.

    If the users outnumber the chains, their interference cannot be nulled, so only those of ``best_subset`` are
    served. Otherwise all are.

    Args:
        effective: ``H[k] V_RF``, ``(..., subcarriers, users, chains)``.
        analog_precoder: ``(..., tx, chains)``.
        snr: Power over noise, ``(...)``.
        weights: ``(..., users)``.

    Returns:
        Boolean ``(..., subcarriers, users)``.
    """
    users, chains = effective.shape[-2:]
    if users <= chains:
        return torch.ones_like(effective[..., 0], dtype=torch.bool)
    white = widen(effective) @ orthonormalizer(analog_precoder).unsqueeze(-3) * snr.sqrt()[..., None, None, None]
    return best_subset(white @ white.mH, weights.unsqueeze(-2))


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real
