"""Channels that are already in memory, as a job's source."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchbf.channels.multipath import Channel, Multipath, check_channel, check_channel_finite, dense
from torchbf.jobs.sources import Source
from torchbf.kinds import KINDS, SINGLE_USER
from torchbf.networks.recipes import tensor_digest

_DIGESTED_AT_ONCE = 64


class TensorSource(Source):
    """A batch ``(batch, subcarriers, rx, tx)`` or a Multipath. A further axis holds users with several antennas."""

    def __init__(self, channels: Channel) -> None:
        check_channel(channels)
        kinds = [kind for kind in KINDS.values() if len(kind.axes) + 1 == channels.ndim]
        if not kinds or not len(channels):
            raise ValueError(
                f"channels must have shape (batch, {', '.join(SINGLE_USER.axes)}) with at least one sample, got "
                f"{tuple(channels.shape)}; torchbf.as_channel arranges other layouts"
            )
        check_channel_finite(channels)
        self.channels, self.dtype, self.has_paths = channels.detach(), channels.dtype, isinstance(channels, Multipath)
        self.shape = tuple(channels.shape)
        self.kind = kinds[0] if len(kinds) == 1 else None

    def __str__(self) -> str:
        return f"{'paths' if self.has_paths else 'a tensor'} of shape {self.shape}"

    def read(self, start: int, stop: int) -> Channel:
        """The samples from ``start`` up to ``stop``, on their own device."""
        return self.channels[start:stop]

    def take(self, numbers: Sequence[int]) -> Channel:
        return self.channels[[*numbers]]

    def identity(self) -> dict[str, Any]:
        """A digest of the values."""
        starts = range(0, self.shape[0], _DIGESTED_AT_ONCE)
        return {"digests": [tensor_digest(dense(self.read(start, start + _DIGESTED_AT_ONCE))) for start in starts]}
