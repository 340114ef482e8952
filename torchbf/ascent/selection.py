"""Choosing each chain's beam from a finite set, by the rate of the whole link."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel
from torchbf.functional.gradients import receiver_view, transmitter_view
from torchbf.functional.linalg import orthonormal_basis
from torchbf.functional.products import effective_channel
from torchbf.kinds.link import Link
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

_WORKING_ENTRIES = 2**20  # the most entries of the candidates' small channels that are held at once
_HELD_RATES = 2**21  # the most rates of an exhaustive search that are held at once
_NOVEL = 1e-6  # a beam with less than this share of its energy outside the other chains' beams adds nothing to them
_TIE = 1e-5  # rates that are closer than this share are equal, so that the precision does not decide between beams


@torch.no_grad()
def select_beams(link: Link, tx: Tensor, rx: Tensor | None, sweeps: int) -> tuple[Tensor, Tensor | None]:
    """Give one chain after another the beam with the highest rate, and then let each choose again.

    The transmitter goes first, towards an ideal receiver.

    Args:
        link: The channels and their rate.
        tx: The transmitter's beams, ``(beams, antennas, chains)``. Those that a chain cannot set are zero.
        rx: Those of each receiver, or None if it is fully digital.
        sweeps: How often every chain chooses again, with all the others in place. No sweep lowers the rate.

    Returns:
        The analog precoder, and the analog combiner or None.
    """
    kind, shape = link.kind, link.channel.shape
    precoder = tx.new_zeros(shape[0], *tx.shape[1:])
    combiner = None if rx is None else rx.new_zeros(shape[0], math.prod(shape[1:-3]), *rx.shape[1:])
    for sweep in range(sweeps + 1):
        view = link.channel
        if combiner is not None and sweep:
            view = transmitter_view(view, combiner.reshape(*shape[:-3], *combiner.shape[2:]))
        for chain in range(tx.shape[-1]):
            placed = precoder[..., : None if sweep else chain + 1]
            precoder[..., chain] = _best_beam(link, view, placed, chain, tx[..., chain], lambda small: small)
        if rx is not None and combiner is not None:
            reverse = receiver_view(link.channel, kind.spread(precoder))
            _choose_combiners(link, reverse.reshape(*combiner.shape[:2], *reverse.shape[-3:]), combiner, rx, not sweep)
    return precoder, None if combiner is None else combiner.reshape(*shape[:-3], *combiner.shape[2:])


@torch.no_grad()
def best_of_all(
    link: Link, found: tuple[Tensor, Tensor | None], tx: tuple[Tensor, Tensor], rx: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor | None]:
    """Try every set of the transmitter's beams with every set of each receiver's.

    Args:
        link: The channels and their rate.
        found: The result of :func:`select_beams`. A sample keeps it unless another choice is better.
        tx: The transmitter's beams as for :func:`select_beams`, and the ``(sets, chains)`` indices to try.
        rx: The same for each receiver, or None if it is fully digital.
    """
    (precoder, combiner), receivers = found, math.prod(link.channel.shape[1:-3])
    if rx is not None:
        each = torch.arange(len(rx[1]), device=rx[1].device)
        rx = rx[0], rx[1][torch.cartesian_prod(*[each] * receivers).reshape(-1, receivers)]
    heard = 1 if rx is None else len(rx[1])
    step, chosen = max(1, _HELD_RATES // (len(tx[1]) * heard)), []
    for rows in (slice(start, start + step) for start in range(0, len(precoder), step)):
        weights = None if link.weights is None else link.weights[rows]
        part = replace(link, channel=link.channel[rows], snr=link.snr[rows], weights=weights)
        view = part.channel if combiner is None else transmitter_view(part.channel, combiner[rows])
        own = effective_channel(view, link.kind.spread(orthonormal_basis(precoder[rows])))
        chosen.append(_first_best(torch.cat([_rates(part, own[None]), _all_rates(part, tx, rx)]).T) - 1)
    best = torch.cat(chosen)
    stays, best = best < 0, best.clamp(min=0)
    precoder = torch.where(stays[:, None, None], precoder, _matrices(tx[0], tx[1][best // heard]))
    if rx is not None and combiner is not None:
        better = _matrices(rx[0], rx[1][best % heard]).reshape(combiner.shape)
        combiner = torch.where(stays.reshape(-1, *[1] * (combiner.ndim - 1)), combiner, better)
    return precoder, combiner


def _matrices(beams: Tensor, sets: Tensor) -> Tensor:
    """The analog matrices ``(..., antennas, chains)`` of the indices ``(..., chains)``."""
    return beams[sets, :, torch.arange(sets.shape[-1], device=sets.device)].mT


def _all_rates(link: Link, tx: tuple[Tensor, Tensor], rx: tuple[Tensor, Tensor] | None) -> Tensor:
    """``(tx sets · rx sets, batch)``, where the receivers' sets are ``(rx sets, receivers, chains)``."""
    *leading, subcarriers, rows, antennas = link.channel.shape
    chains, rates = tx[1].shape[-1], []
    for_a_row = math.prod(leading) * subcarriers * chains
    for sets in tx[1].split(max(1, _WORKING_ENTRIES // max(for_a_row * rows, antennas * chains))):
        bases = orthonormal_basis(_matrices(tx[0], sets)).transpose(0, 1).flatten(1)
        sent = effective_channel(link.channel, bases, backend="torch").unflatten(-1, (-1, chains)).movedim(-2, 0)
        if rx is None:
            rates.append(_rates(link, sent))
            continue
        sent, heard = sent.reshape(len(sets), leading[0], -1, subcarriers, rows, chains), []
        for own in rx[1].split(max(1, _WORKING_ENTRIES // (len(sets) * for_a_row * rx[1].shape[-1]))):
            small = torch.einsum("tbukrc,surd->tsbukdc", sent, orthonormal_basis(_matrices(rx[0], own)).conj())
            heard.append(_rates(link, link.kind.unstacked(small.flatten(0, 1))).unflatten(0, small.shape[:2]))
        rates.append(torch.cat(heard, 1).flatten(0, 1))
    return torch.cat(rates)


def _first_best(score: Tensor) -> Tensor:
    """The first place on the last axis that ties with the highest."""
    top = score.amax(-1, keepdim=True)
    return (score >= top - _TIE * top.abs()).to(torch.uint8).argmax(-1)


def _choose_combiners(link: Link, reverse: Tensor, combiner: Tensor, beams: Tensor, first: bool) -> None:
    """One pass over ``combiner``, ``(batch, receivers, antennas, chains)``, in which the receivers take turns."""
    receivers = torch.arange(combiner.shape[1], device=combiner.device)[:, None, None, None]
    for chain in range(beams.shape[-1]):
        placed = combiner[..., : chain + 1 if first else None]
        for receiver in range(len(receivers)):
            others, own = effective_channel(reverse, orthonormal_basis(placed)), receivers == receiver

            def among_others(small: Tensor, others: Tensor = others, own: Tensor = own) -> Tensor:
                return link.kind.unstacked(torch.where(own, small.unsqueeze(2), others).mH)

            combiner[:, receiver, :, chain] = _best_beam(
                link, reverse[:, receiver], placed[:, receiver], chain, beams[..., chain], among_others
            )


def _best_beam(
    link: Link, view: Channel, analog: Tensor, chain: int, beams: Tensor, as_link: Callable[[Tensor], Tensor]
) -> Tensor:
    """The column ``chain`` of ``analog``, ``(batch, antennas, chains)``, with the highest rate: ``(batch, antennas)``.

    The rate depends only on the channel in an orthonormal basis of the columns. The other columns' part of that is
    the same for all ``beams``, ``(beams, antennas)``, so each adds just its own direction outside them.
    ``as_link`` turns ``view`` in such bases, behind an axis of candidates, into channels of the link's kind.
    """
    others = torch.cat([analog[..., :chain], analog[..., chain + 1 :]], -1)
    basis = orthonormal_basis(widen(others)) if others.shape[-1] else widen(others)
    # The beam that the chain has comes first, so it stays unless another is better.
    candidates = torch.cat([analog[..., chain, None], beams.mT.expand(len(analog), -1, -1)], -1)
    outside = widen(candidates) - basis @ (basis.mH @ widen(candidates))
    energy, whole = squared_magnitude(outside).sum(-2), squared_magnitude(candidates).sum(-2)
    novel = energy > _NOVEL * whole
    directions = (outside * safe_rsqrt(energy, novel).unsqueeze(-2)).to(analog.dtype)

    def behind(columns: Tensor) -> Tensor:
        return effective_channel(view, columns.reshape(len(columns), *[1] * (view.ndim - 4), *columns.shape[1:]))

    kept = [behind(basis.to(analog.dtype))] if others.shape[-1] else []

    entries = math.prod(link.channel.shape[:-3]) * math.prod(view.shape[-3:-1]) * analog.shape[-1]
    rates = []
    for group in directions.split(max(1, _WORKING_ENTRIES // max(1, entries)), -1):
        added = behind(group).movedim(-1, 0).unsqueeze(-1)
        small = torch.cat([*(part.expand(len(added), *part.shape) for part in kept), added], -1)
        rates.append(_rates(link, as_link(small)))
    # A beam that adds nothing is the last resort, and one that the chain cannot set is never taken.
    score = torch.where(novel, torch.cat(rates).T, torch.where(whole > 0, -1.0, -2.0))
    return candidates.take_along_dim(_first_best(score)[:, None, None], -1).squeeze(-1)


def _rates(link: Link, small: Tensor) -> Tensor:
    """The rates with the best digital stages, of links between orthonormal beams: ``(candidates, batch)``."""
    count, flat = len(small), small.flatten(0, 1).resolve_conj()
    streams = min(link.num_streams, *flat.shape[-2:])
    snr, weights = link.snr.repeat(count), None if link.weights is None else link.weights.repeat(count, 1)
    rate = link.kind.reference_rate(flat, streams, snr, 1.0, weights, link.power_constraint)
    return widen(rate).reshape(small.shape[:2])
