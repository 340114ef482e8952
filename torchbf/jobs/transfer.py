"""Reading a chunk onto a device whose memory may be larger than the host's."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel
from torchbf.jobs.sources import Source

_PIECE_BYTES = 2**26


def read_onto(source: Source, start: int, stop: int, device: torch.device) -> Channel:
    """The samples from ``start`` up to ``stop``. A tensor for another device passes through the host in pieces."""
    step = max(1, _PIECE_BYTES // (math.prod(source.shape[1:]) * source.dtype.itemsize))
    first_alone = None if device.type == "cpu" or stop - start <= step else source.read(start, start + 1)
    if not isinstance(first_alone, Tensor) or not first_alone.is_cpu:
        return source.read(start, stop).to(device)
    channel = torch.empty((stop - start, *source.shape[1:]), dtype=source.dtype, device=device)
    for first in range(start, stop, step):
        piece = source.read(first, min(first + step, stop))
        assert isinstance(piece, Tensor)
        channel[first - start : first - start + step].copy_(piece)
    return channel
