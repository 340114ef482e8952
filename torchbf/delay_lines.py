"""What true-time delay lines do to an analog matrix.

A chain's phase shifters, in the order of their antennas, are split into one run for each of its lines. Where the
lines do not divide them, the first runs are longer by one. Delays are in units of 1 / bandwidth.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbf.tensors import wide_real, widen


class Band(NamedTuple):
    """Some of the subcarriers of a band.

    Attributes:
        size: The number ``K`` of subcarriers in the whole band.
        subcarriers: The indices ``k`` that are meant.
    """

    size: int
    subcarriers: range

    @staticmethod
    def whole(size: int) -> Band:
        """All subcarriers."""
        return Band(size, range(size))

    def part(self, chosen: slice) -> Band:
        """A slice of these subcarriers."""
        return Band(self.size, self.subcarriers[chosen])

    def phase_slopes(self, device: torch.device) -> Tensor:
        """The radians by which a delay of 1 turns each subcarrier, ``−2π (k − K//2) / K``."""
        span = self.subcarriers
        indices = torch.arange(span.start, span.stop, span.step, dtype=wide_real(device), device=device)
        return (indices - self.size // 2) * (-2 * math.pi / self.size)

    def responses(self, delays: Tensor, dtype: torch.dtype) -> Tensor:
        """What lines ``(..., lines, chains)`` multiply by, ``(..., subcarriers, lines, chains)``. Differentiable."""
        phases = self.phase_slopes(delays.device)[:, None, None] * widen(delays).unsqueeze(-3)
        return torch.complex(phases.cos(), phases.sin()).to(dtype)


def check_delays(name: str, delays: Tensor, analog: Tensor | None) -> None:
    """Require real delays with a column for each chain of ``analog``, and no more lines than antennas."""
    if analog is None:
        raise ValueError(f"{name} are given without the analog stage that they feed")
    if not isinstance(delays, Tensor) or delays.is_complex():
        raise TypeError(f"{name} must be a real tensor, got {getattr(delays, 'dtype', type(delays).__name__)}")
    if delays.ndim < 2 or delays.shape[-1] != analog.shape[-1] or not 1 <= delays.shape[-2] <= analog.shape[-2]:
        raise ValueError(
            f"{name} must be (..., lines, chains) for an analog stage {tuple(analog.shape)}, got {tuple(delays.shape)}"
        )


def line_indices(wired: Tensor, lines: int) -> Tensor:
    """The line that feeds each phase shifter, given the boolean ``(..., antennas, chains)`` of where they are."""
    place, count = (wired.cumsum(-2) - 1).clamp(min=0), wired.sum(-2, keepdim=True)
    size, longer = count // lines, count % lines
    return torch.maximum(place // (size + 1), (place - longer) // size.clamp(min=1))


def apply_delays(analog: Tensor, delays: Tensor | None, band: Band) -> Tensor:
    """The analog matrix that each subcarrier passes through. Differentiable.

    Args:
        analog: The phase shifters, ``(..., antennas, chains)``.
        delays: ``(..., lines, chains)``, or None where there are no lines.
        band: The subcarriers.

    Returns:
        ``(..., subcarriers, antennas, chains)``. Without delays the subcarrier axis has size 1.
    """
    if delays is None:
        return analog.unsqueeze(-3)
    lines = line_indices(analog != 0, delays.shape[-2]).unsqueeze(-3)
    responses = band.responses(delays, analog.dtype)
    leading = torch.broadcast_shapes(responses.shape[:-2], lines.shape[:-2])
    return analog.unsqueeze(-3) * responses.expand(*leading, -1, -1).gather(-2, lines.expand(*leading, -1, -1))


def bound_delays(delays: Tensor, max_delay: float | None) -> Tensor:
    """Delays ``(..., lines, chains)`` that lines can set: in each chain from 0 up to at most ``max_delay``.

    A delay that all of a chain's lines share is dropped, since the digital stage supplies it. A chain whose delays
    span more than ``max_delay`` is cut equally at both extremes. Differentiable.
    """
    delays = delays - delays.amin(-2, keepdim=True)
    if max_delay is None:
        return delays
    excess = (delays.amax(-2, keepdim=True) - max_delay).clamp(min=0)
    return (delays - excess / 2).clamp(0, max_delay)


def shortest_delays(delays: Tensor, subcarriers: int) -> Tensor:
    """The shortest delays with the same effect. On ``K`` subcarriers, a delay matters only modulo ``K``."""
    shifted = (delays.unsqueeze(-3) - delays.unsqueeze(-2)) % subcarriers  # [i, j]: line j's, if line i has none
    return shifted.take_along_dim(shifted.amax(-2, keepdim=True).argmin(-3, keepdim=True), -3).squeeze(-3)
