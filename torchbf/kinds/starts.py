"""Cheap analog matrices to climb from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.covariance import receive_covariance, transmit_covariance
from torchbf.functional.descent import coordinate_descent
from torchbf.functional.linalg import align_phases
from torchbf.functional.modes import singular_vectors
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.functional.products import effective_channel
from torchbf.kinds.link import Link
from torchbf.tensors import made_once, safe_rsqrt, wide_real

Start: TypeAlias = tuple[Tensor, Tensor | None]
"""An analog precoder and an analog combiner."""

Starter: TypeAlias = Callable[[Link, Frontend, Frontend | None, float], Iterator[Start]]
"""Yields starts for a sketch of the link, the unquantised hardware of both ends, and the effort; or none."""

FRONTEND_STARTS: list[Starter] = []
"""Further starts for any hardware of phase shifters alone. A kind of link has its own ``starts`` too."""

QUICK_SWEEPS = 3
_HEADROOM = 1.5  # keeps the two phases apart even where all entries are of one size
_SCATTERED_STARTS = 14
_DITHER = 0.1  # radians


def strongest_beams(link: Link, tx: Frontend, rx: Frontend | None) -> Start:
    """A quick start: a few sweeps of coordinate descent at each end, the receiver's behind the precoder."""
    channel, kind = link.channel.detach(), link.kind
    scale = kind.spread(link.snr) / tx.num_phase_shifters(channel.shape[-1])
    covariance = kind.pooled(transmit_covariance(channel, scale))
    precoder = coordinate_descent(covariance, tx, max_sweeps=QUICK_SWEEPS)
    if rx is None:
        return precoder, None
    effective = effective_channel(channel, kind.spread(precoder))
    covariance = receive_covariance(effective, scale * rx.rf_chains / rx.num_phase_shifters(channel.shape[-2]))
    return precoder, coordinate_descent(covariance, rx, max_sweeps=QUICK_SWEEPS)


def exact_beams(link: Link, tx: Frontend, rx: Frontend | None) -> Iterator[Start]:
    """With two free chains for each stream, a pair that spans the middle subcarrier's singular vectors exactly.

    Any vector is the sum of two whose entries have one modulus (Sohrabi and Yu, 2016). So on a frequency-flat channel
    this pair reaches the capacity, which steps only approach.
    """
    ends = [end for end in (tx, rx) if end is not None]
    if any(end != Frontend(end.rf_chains) or end.rf_chains < 2 * link.num_streams for end in ends):
        return
    # As the subcarriers of one sample, the batch fills the lanes of the compiled decomposition.
    middle = link.sketch(1).normalized().transpose(0, 1)
    if middle.numel():
        left, right = (vectors[0].to(middle.dtype) for vectors in singular_vectors(middle, link.num_streams))
        yield _as_two_phases(right, tx), None if rx is None else _as_two_phases(left, rx)


def _as_two_phases(vectors: Tensor, frontend: Frontend) -> Tensor:
    vectors = align_phases(vectors)
    sizes = vectors.abs()
    cosine = sizes / (_HEADROOM * sizes.amax(-2, keepdim=True)).clamp(min=torch.finfo(sizes.dtype).tiny)
    turn = torch.complex(cosine, (1 - cosine.square()).sqrt())
    pairs = unit_phase(vectors).tile(2) * torch.cat([turn, turn.conj()], -1)
    if pairs.shape[-1] == frontend.rf_chains:
        return pairs
    return pairs.tile(math.ceil(frontend.rf_chains / pairs.shape[-1]))[..., : frontend.rf_chains]


def dithered(analog: Tensor) -> Tensor:
    """The matrix with each phase turned a little, irregularly but always alike.

    On a structured channel, such as the identity, a start can be a saddle point, where the gradient is exactly zero.
    """
    return analog * made_once(_dither, analog.shape[-2:], analog.dtype, analog.device)


def _dither(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(shape.numel(), dtype=wide_real(device), device=device)
    return (1j * _DITHER * index.square().sin()).exp().reshape(shape).to(dtype)


def equalize_users(link: Link) -> Link:
    """The link with each user's strength set by its weight, so that a start does not serve the nearest alone."""
    assert link.weights is not None
    # Beyond 10 dB more strength earns a user no more of the beams, and far below it a user is not worth them.
    priority = link.weights / link.weights.amax(-1, keepdim=True).clamp(min=torch.finfo(link.weights.dtype).tiny)
    return _scale_users(link, priority / (1 + _user_snrs(link) / 10))


def user_sets(link: Link) -> Iterator[Link]:
    """Links whose strongest beams serve different sets of users, since steps do not bring a dropped user back.

    The sets are the users that seem worth it, all of them, and all but the least promising one.
    """
    assert link.weights is not None
    yield equalize_users(link)
    snrs = _user_snrs(link)
    promise = link.weights * snrs.log1p()
    to_unit_snr = safe_rsqrt(snrs, promise > 0).square()
    yield _scale_users(link, 1000 * to_unit_snr)
    if snrs.shape[-1] > 1:
        least = torch.where(promise > 0, promise, torch.inf).argmin(-1, keepdim=True)
        yield _scale_users(link, 100 * to_unit_snr.scatter(-1, least, 0.0))


def _user_snrs(link: Link) -> Tensor:
    return link.kind.channel_gain(link.normalized().detach())


def _scale_users(link: Link, gains: Tensor) -> Link:
    """The link with each user's SNR multiplied by ``gains``, ``(batch, users)``."""
    channel = link.normalized().detach()
    shape = [gains.shape[-1] if axis == "users" else 1 for axis in link.kind.axes]
    amplitudes = gains.sqrt().to(channel.dtype.to_real()).reshape(len(gains), *shape)
    return replace(link, channel=channel * amplitudes, snr=torch.ones_like(link.snr))


def attenuated(link: Link) -> Link:
    """The link 30 dB weaker, where coordinate descent points each subarray along its own strongest beam."""
    return replace(link, snr=link.snr * 1e-3)


def amplified(link: Link) -> Link:
    """The link 40 dB stronger, where coordinate descent gives each chain a beam of its own."""
    return replace(link, snr=link.snr * 1e4)


def user_set_starts(sketch: Link, tx: Frontend, rx: Frontend | None, effort: float) -> Iterator[Start]:
    """The strongest beams for each of the :func:`user_sets`."""
    return (strongest_beams(link, tx, rx) for link in user_sets(sketch))


def scattered_starts(sketch: Link, tx: Frontend, rx: Frontend | None, effort: float) -> Iterator[Start]:
    """For users with several antennas: irregular combiners, matched once to a subcarrier, with matched precoders.

    Which clusters each user listens to is a discrete choice that steps do not revisit. Beams that are strongest for
    each user alone make that choice alike every time, so these starts are left rough on purpose.
    """
    if rx is None or sketch.weights is None:  # a fully digital receiver listens to all of them
        return
    channel = sketch.normalized()
    users, subcarriers, antennas = channel.shape[1:4]
    count, chains = users * antennas * rx.rf_chains, torch.arange(tx.rf_chains, device=channel.device)
    idle = (sketch.weights * sketch.kind.channel_gain(channel) <= 0).tile(rx.rf_chains).to(torch.uint8)
    order, served = idle.argsort(dim=-1, stable=True), (1 - idle).sum(-1, keepdim=True).clamp(min=1)
    for turn in range(round(_SCATTERED_STARTS * math.sqrt(effort))):
        index = torch.arange(turn * count, (turn + 1) * count, dtype=wide_real(channel.device), device=channel.device)
        combiner = (1j * index.square()).exp().reshape(users, antennas, -1).to(channel.dtype)
        one = channel[:, :, turn % subcarriers]
        combiner = project_analog(one @ unit_phase(one.mH @ combiner), rx)
        beams = (combiner.mH @ one).transpose(1, 2).flatten(1, 2)  # the users take turns
        chosen = order.gather(1, (chains + turn) % served)
        yield project_analog(beams.take_along_dim(chosen.unsqueeze(-1), 1).mH, tx), combiner
