"""Cheap analog matrices to climb from.

A front end adds its starts to ``FRONTEND_STARTS``, and a kind of link to its own ``starts``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.analog import coordinate_descent
from torchbf.functional.ascent.link import Link
from torchbf.functional.covariance import receive_covariance, transmit_covariance
from torchbf.functional.products import effective_channel
from torchbf.tensors import widen

Start: TypeAlias = tuple[Tensor, Tensor | None]
"""An analog precoder and an analog combiner."""

Starter: TypeAlias = Callable[[Link, Frontend, Frontend | None, float], Iterator[Start]]
"""Yields starts for a sketch of the link, the unquantised hardware of both ends, and the effort; or none."""

_SWEEPS = 3
_SINGLE_SUBCARRIER_STARTS = 3


def strongest_beams(link: Link, tx: Frontend, rx: Frontend | None) -> Start:
    """A quick start: a few sweeps of coordinate descent at each end, the receiver's behind the precoder."""
    channel, backend = link.channel.detach(), link.backend
    covariance = transmit_covariance(channel, link.snr / tx.num_phase_shifters(channel.shape[-1]), backend=backend)
    precoder = coordinate_descent(covariance, tx, max_sweeps=_SWEEPS, backend=backend)
    if rx is None:
        return precoder, None
    scale = (
        link.snr * rx.rf_chains / (tx.num_phase_shifters(channel.shape[-1]) * rx.num_phase_shifters(channel.shape[-2]))
    )
    covariance = receive_covariance(effective_channel(channel, precoder, backend=backend), scale, backend=backend)
    return precoder, coordinate_descent(covariance, rx, max_sweeps=_SWEEPS, backend=backend)


def equalize_users(link: Link) -> Link:
    """The link with each user's strength set by its weight, so that a start does not serve the nearest alone."""
    assert link.weights is not None
    channel = link.normalized().detach()
    strength = widen(torch.linalg.vector_norm(torch.view_as_real(channel), dim=(1, 3, 4)).square()) / channel.shape[1]
    # Beyond 10 dB more strength earns a user no more of the beams, and far below it a user is not worth them.
    priority = link.weights / link.weights.amax(-1, keepdim=True).clamp(min=torch.finfo(link.weights.dtype).tiny)
    gain = (priority / (1 + strength / 10)).sqrt().to(channel.dtype.to_real())
    return replace(link, channel=channel * gain[:, None, :, None], snr=torch.ones_like(link.snr))


def attenuated(link: Link) -> Link:
    """The link 30 dB weaker, where coordinate descent points each subarray along its own strongest beam."""
    return replace(link, snr=link.snr * 1e-3)


def amplified(link: Link) -> Link:
    """The link 40 dB stronger, where coordinate descent gives each chain a beam of its own."""
    return replace(link, snr=link.snr * 1e4)


def equalized_start(sketch: Link, tx: Frontend, rx: Frontend | None, effort: float) -> Iterator[Start]:
    """The strongest beams once the users are equally strong."""
    yield strongest_beams(equalize_users(sketch), tx, rx)


def subarray_starts(sketch: Link, tx: Frontend, rx: Frontend | None, effort: float) -> Iterator[Start]:
    """Starts that assign clusters to subarrays differently: over the band, then on single subcarriers.

    Which subarray serves which cluster is a discrete choice that steps do not revisit.
    """
    if all(end is None or end.connection != "partial" for end in (tx, rx)):
        return
    yield strongest_beams(attenuated(sketch), tx, rx)
    for turn in range(min(round(_SINGLE_SUBCARRIER_STARTS * effort), sketch.channel.shape[-3] - 1)):
        yield strongest_beams(attenuated(sketch).sketch(1, turn), tx, rx)


FRONTEND_STARTS: list[Starter] = [subarray_starts]
