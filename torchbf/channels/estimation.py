"""Imperfect channel knowledge."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel, check_channel, dense
from torchbf.checks import check_level
from torchbf.tensors import squared_magnitude, widen


def noisy_estimate(channel: Channel, error_db: float, generator: torch.Generator | None = None) -> Tensor:
    """The channel plus white Gaussian error, ``error_db`` relative to the mean power of each of its rows.

    A row is a receive antenna or a user, so every user's estimate has the same normalised error.
    """
    check_channel(channel)
    check_level("error_db", error_db)
    channel = dense(channel)
    source = channel.device if generator is None else generator.device
    draws = torch.randn(channel.shape, dtype=channel.dtype, device=source, generator=generator)
    return add_estimation_error(channel, draws.to(channel.device), error_db)


def add_estimation_error(channel: Tensor, draws: Tensor, error_db: float) -> Tensor:
    """:func:`noisy_estimate` for given ``CN(0, 1)`` draws of the channel's shape."""
    deviation = (squared_magnitude(widen(channel)).mean((-3, -1), keepdim=True) * 10 ** (error_db / 10)).sqrt()
    return channel + draws * deviation.to(channel.dtype.to_real())
