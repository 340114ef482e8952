"""Dynamic subarrays: which RF chain each antenna is switched to."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchbf.tensors import has_values, none_left

_PAIRS_AT_ONCE = 128
_PASSES_BETWEEN_WAITS = 16  # asking whether all samples are done makes the host wait for a GPU
_TIE = 1e-5  # correlations are compared to this share of the largest, so that rounding does not order equal ones


def assign_switches(scores: Tensor) -> Tensor:
    """Give each antenna the chain with its highest score, and leave no chain without an antenna.

    A chain that no antenna prefers takes the one that loses least by moving, from a chain that has several.

    Args:
        scores: Real ``(..., antennas, chains)``, with at least as many antennas as chains.

    Returns:
        Boolean, of the same shape, with one true entry in each row.
    """
    antennas, chains = (torch.arange(size, device=scores.device) for size in scores.shape[-2:])
    best, preferred = scores.max(-1, keepdim=True)
    chosen, losses = preferred == chains, best - scores
    for chain in range(len(chains)):
        counts = chosen.sum(-2, keepdim=True)
        spare = (chosen & (counts > 1)).any(-1)
        cheapest = torch.where(spare, losses[..., chain], torch.inf).argmin(-1, keepdim=True)
        moves = (cheapest == antennas) & (counts[..., chain] == 0)
        chosen = torch.where(moves.unsqueeze(-1), chains == chain, chosen)
    return chosen


def greedy_partition(covariance: Tensor, chains: int) -> Tensor:
    """The subarrays of Park, Alkhateeb and Heath (2017), which hold strongly correlated antennas together.

    They seek the largest sum of the subarrays' leading eigenvalues, and estimate each by ``Σ_ij |R_ij| / size``.
    Pairs of antennas are visited from the most correlated down. A pair of unassigned antennas opens a subarray, or
    joins the best one once all are open. Otherwise one of the two moves to the other's subarray if the sum gains.
    An antenna that is still unassigned at the end joins the subarray that it suits best.

    Args:
        covariance: Hermitian ``(..., antennas, antennas)``.
        chains: The number of subarrays, at most ``antennas``.

    Returns:
        Boolean ``(..., antennas, chains)``, with one true entry in each row and at least one in each column.
    """
    antennas = covariance.shape[-1]
    strength = covariance.detach().abs().reshape(-1, antennas, antennas)
    largest = strength.amax((-2, -1), keepdim=True)
    strength = (strength / torch.where(largest > 0, largest * _TIE, 1.0)).round()
    pairs = torch.triu_indices(antennas, antennas, 1, device=strength.device)
    order = strength[:, pairs[0], pairs[1]].argsort(dim=-1, descending=True, stable=True)
    # The last set holds the antennas that are not assigned yet.
    sets = torch.full(strength.shape[:2], chains, device=strength.device)
    position, ahead = sets.new_zeros(len(sets), 1), torch.arange(_PAIRS_AT_ONCE, device=sets.device)
    # Most pairs change nothing, so each pass looks at many and skips to the first that does.
    for passes in itertools.count():
        if passes % _PASSES_BETWEEN_WAITS == 0 and (not has_values(strength) or none_left(position < order.shape[1])):
            break
        window = pairs.T[order.gather(1, (position + ahead).clamp(max=order.shape[1] - 1))]
        before = sets.gather(1, window.flatten(1)).view_as(window)
        after = _visit(strength, sets, chains, window, before)
        changes = (after != before).any(-1) & (position + ahead < order.shape[1])
        step = torch.where(changes, ahead, _PAIRS_AT_ONCE - 1).amin(1, keepdim=True)
        outcome = torch.where(changes.unsqueeze(-1), after, before)
        sets = sets.scatter(1, *(x.take_along_dim(step.unsqueeze(-1), 1).squeeze(1) for x in (window, outcome)))
        position = position + step + 1
    members, links, totals, sizes = _tally(strength, sets, chains)
    gains = _gain(totals, sizes, 2 * links + strength.diagonal(dim1=1, dim2=2).unsqueeze(-1), 1)
    scores = torch.where(members, 4 * antennas / _TIE, gains)[..., :chains]
    return assign_switches(scores).reshape(*covariance.shape[:-1], chains)


def _tally(strength: Tensor, sets: Tensor, chains: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Who is in each set, each antenna's summed correlation with it, and its own sum and size."""
    members = sets.unsqueeze(-1) == torch.arange(chains + 1, device=sets.device)
    links = strength @ members.to(strength.dtype)
    return members, links, (links * members).sum(1, keepdim=True), members.sum(1, keepdim=True)


def _gain(totals: Tensor, sizes: Tensor, added: Tensor, count: int) -> Tensor:
    """How a set's estimate changes when ``count`` antennas join it, which add ``added`` to its sum."""
    return (totals + added) / (sizes + count).clamp(min=1) - totals / sizes.clamp(min=1)


def _visit(strength: Tensor, sets: Tensor, chains: int, pairs: Tensor, before: Tensor) -> Tensor:
    """The sets that each of the ``(batch, pairs, 2)`` would be in, if it were the next to be visited."""
    _, links, totals, sizes = _tally(strength, sets, chains)
    samples = torch.arange(len(sets), device=sets.device)[:, None, None]
    links, own = links[samples, pairs], strength[samples, pairs, pairs]
    empty = sizes[..., :chains] == 0
    opening = empty.any(-1, keepdim=True)

    shared = strength[samples, pairs[..., :1], pairs[..., 1:]]
    together = _gain(totals, sizes, 2 * links.sum(-2) + own.sum(-1, keepdim=True) + 2 * shared, 2)[..., :chains]
    home = torch.where(opening, empty.to(together.dtype), together).argmax(-1, keepdim=True)

    def change(target: Tensor, count: int) -> Tensor:
        link = links.gather(-1, target.unsqueeze(-1)).squeeze(-1)
        gain = _gain(totals[samples, 0, target], sizes[samples, 0, target], 2 * count * link + own, count)
        # The unassigned antennas count as a subarray only while there is a chain left for them.
        return gain * (opening | (target < chains))

    other = before.flip(-1)
    gains = change(other, 1) + change(before, -1)
    moves = (gains > 0) & (gains > gains.flip(-1)) & (other < chains)
    return torch.where((before == chains).all(-1, keepdim=True), home, torch.where(moves, other, before))
