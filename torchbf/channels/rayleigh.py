"""The textbook channel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from torchbf.channels.model import ChannelModel, check_draw, gaussian, subcarrier_fractions
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count


@dataclass(frozen=True)
class RayleighChannel(ChannelModel):
    """Independent complex Gaussian entries with a mean power of 1, on delay taps of equal strength.

    Each entry of each tap is a path of its own, so the model suits small arrays.

    Args:
        num_tx: Transmit antennas.
        num_rx: Receive antennas.
        num_subcarriers: Subcarriers.
        num_taps: Delay taps; with 1, all subcarriers are equal.

    Examples:
        >>> import torchbf
        >>> h = torchbf.RayleighChannel(4, 2).sample(2000, seed=0)
        >>> tuple(h.shape), round(h.abs().square().mean().item(), 1)
        ((2000, 1, 2, 4), 1.0)
    """

    num_tx: int = 4
    num_rx: int = 4
    num_subcarriers: int = 1
    num_taps: int = 1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_count(name, value)

    def draw(self, num_samples: int, generator: torch.Generator | None) -> Multipath:
        """Paths come tap after tap, and within a tap row after row."""
        entries, antennas = self.num_rx * self.num_tx, self.num_rx + self.num_tx
        check_draw(
            "the paths",
            (max(num_samples, 1), antennas, self.num_taps, entries),
            "antennas, taps, entries",
            24,
            generator,
        )
        gains = gaussian((num_samples, self.num_taps * entries), generator) / math.sqrt(self.num_taps)
        path = torch.arange(gains.shape[1], device=gains.device)
        rx, tx = (
            (torch.arange(count, device=gains.device)[:, None] == antenna % count).to(gains).expand(num_samples, -1, -1)
            for count, antenna in ((self.num_rx, path // self.num_tx), (self.num_tx, path))
        )
        delays = (path // entries).double().expand(gains.shape)
        return Multipath(gains, delays, rx, tx, subcarrier_fractions(self.num_subcarriers, delays))
