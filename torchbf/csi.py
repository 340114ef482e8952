"""What the transmitter knows of the channel: the values of the settings ``csi`` and ``digital_csi``.

Each is a callable ``(channel, generator) -> estimate``, and so is any function of your own. A job calls that on the
CPU, with a batch of one sample and that sample's own generator. It gets a tensor, or the paths if it has the
attribute ``needs_paths = True``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbf.calls import Written, from_text
from torchbf.channels.estimation import noisy_estimate
from torchbf.channels.model import gaussian, uniform
from torchbf.channels.multipath import Channel, Multipath, check_channel, dense
from torchbf.checks import check_count, check_level, check_number
from torchbf.conversion import as_tensor
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

__all__ = ["Exact", "Feedback", "LongTerm", "Noisy", "Outdated"]

_LIGHT_KMH = 299_792_458 * 3.6
_LOWEST_CARRIER_HZ = 1e6  # a smaller number is in GHz or MHz


class _Csi(Written):
    needs_paths: ClassVar[bool] = False
    _keeps_paths: ClassVar[bool] = False


@dataclass(frozen=True)
class Exact(_Csi):
    """The true channel."""

    _keeps_paths = True

    def __call__(self, channel: Channel, generator: torch.Generator | None = None) -> Channel:
        return channel


@dataclass(frozen=True)
class Noisy(_Csi):
    """The channel plus white Gaussian error, as ``noisy_estimate`` gives it.

    Args:
        error_db: The error's power, relative to the mean power of each row. It is the estimate's NMSE.
    """

    error_db: float

    def __post_init__(self) -> None:
        if isinstance(self.error_db, str | bool):
            raise TypeError(f"error_db must be a real number, got {self.error_db!r}")
        object.__setattr__(self, "error_db", float(check_level("error_db", self.error_db)))

    def __call__(self, channel: Channel, generator: torch.Generator | None = None) -> Tensor:
        return noisy_estimate(as_tensor(channel), self.error_db, generator)


@dataclass(frozen=True)
class Outdated(_Csi):
    """The channel a moment earlier, when each path of a moving user had another phase.

        $α_l ↦ α_l exp(−2πj f_D τ cos θ_l),   f_D = {v f_c} / {c}$

    The angle $θ_l$ between path $l$ and the user's motion is drawn uniformly for each path, as in Clarke's model. The
    mean correlation with the true channel is then $J_0(2π f_D τ)$, and the NMSE is twice what that lacks of 1. The
    paths' directions and delays stay as they are.

    Args:
        speed_kmh: The user's speed $v$.
        delay_s: The channel's age $τ$.
        carrier_hz: The carrier frequency $f_c$.

    Examples:
        At 28 GHz, a millisecond at 5 km/h leaves a correlation of 0.84.

        >>> import torch, torchbf
        >>> paths = torchbf.ClusteredChannel(8, 2, 1).sample_paths(1000, seed=0)
        >>> old = torchbf.csi.Outdated(5, 1e-3, 28e9)(paths, torch.Generator().manual_seed(1))
        >>> round((old.gains / paths.gains).mean().real.item(), 2)
        0.84
    """

    speed_kmh: float
    delay_s: float
    carrier_hz: float

    needs_paths = _keeps_paths = True

    def __post_init__(self) -> None:
        for name in ("speed_kmh", "delay_s", "carrier_hz"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), allow_zero=True))
        if self.carrier_hz < _LOWEST_CARRIER_HZ:
            raise ValueError(f"carrier_hz is in Hz, so that 28 GHz is 28e9; got {self.carrier_hz:g}")

    def __call__(self, channel: Multipath, generator: torch.Generator | None = None) -> Multipath:
        paths, turns = _paths(self, channel), self.speed_kmh / _LIGHT_KMH * self.carrier_hz * self.delay_s
        return _turned(paths, -turns * (2 * math.pi * uniform(paths.gains.shape, generator)).cos())


@dataclass(frozen=True)
class LongTerm(_Csi):
    """Earlier channels that have the same paths with independent phases, one after another on the subcarrier axis.

    The paper's solver then designs its analog stages on their mean covariance, and the ascent climbs their mean rate.
    No digital stage can follow from them, so a job needs ``digital_csi`` too.

    Args:
        channels: How many there are.
    """

    channels: int = 16

    needs_paths = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", check_count("channels", self.channels))

    def __call__(self, channel: Multipath, generator: torch.Generator | None = None) -> Tensor:
        paths = _paths(self, channel)
        return torch.cat(
            [_turned(paths, uniform(paths.gains.shape, generator)).dense() for _ in range(self.channels)], -3
        )


@dataclass(frozen=True)
class Feedback(_Csi):
    """Each row keeps its norm, and its direction becomes the nearest of ``2**bits`` random ones.

    Each row on each subcarrier has a codebook of its own, and keeps its own phase. With $N$ columns and $M = 2^B$
    directions, the mean $sin²$ of the error is $M Beta(M, {N} / {N − 1})$. The nearest direction is drawn from its
    exact distribution, so that many bits cost no more than few.

    Args:
        bits: $B$, for each row on each subcarrier.
    """

    bits: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", check_count("bits", self.bits, minimum=0))

    def __call__(self, channel: Channel, generator: torch.Generator | None = None) -> Tensor:
        check_channel(channel := as_tensor(channel))
        rows, columns = widen(dense(channel)), channel.shape[-1]
        if columns == 1:
            return dense(channel)
        # One direction has a sin² below x with the probability x^(N − 1), and this inverts that of the least of M.
        chance = uniform((*rows.shape[:-1], 1), generator).to(rows.device)
        missed = (-torch.expm1(torch.log1p(-chance) * 0.5**self.bits)) ** (1 / (columns - 1))
        energy, away = squared_magnitude(rows).sum(-1, keepdim=True), gaussian(rows.shape, generator).to(rows.device)
        away = away - rows * (away * rows.conj()).sum(-1, keepdim=True) * safe_rsqrt(energy, energy > 0).square()
        length = torch.linalg.vector_norm(rows, dim=-1, keepdim=True) / torch.linalg.vector_norm(away, 2, -1, True)
        return ((1 - missed).sqrt() * rows + missed.sqrt() * length * away).to(channel.dtype)


def _paths(csi: _Csi, channel: Any) -> Multipath:
    if not isinstance(channel, Multipath):
        raise TypeError(
            f"{type(csi).__name__} turns each path by its own phase, so it needs paths, which a tensor does not hold; "
            "give it the Multipath of model.sample_paths or of multipath_from_rays"
        )
    return channel


def _turned(paths: Multipath, turns: Tensor) -> Multipath:
    return replace(paths, gains=paths.gains * (2j * math.pi * turns).exp().to(paths.gains))


def as_csi(name: str, given: Any) -> Callable[..., Channel] | None:
    """The setting ``name``, which may be given as the text of a call."""
    if isinstance(given, str):
        given, *further = from_text(given, _Csi) or [None]
        if further:
            raise ValueError(f"{name} is one thing that is known; to join several, write a function that calls them")
    if given is not None and (isinstance(given, type) or not callable(given)):
        raise TypeError(
            f"{name} must be an instance such as csi.Noisy(-10), or a function (channel, generator), "
            f"got {given if isinstance(given, type) else type(given).__name__}; stored ones go into estimates"
        )
    return given


def needs_paths(csi: Any) -> bool:
    """Whether it must be given a Multipath."""
    return bool(getattr(csi, "needs_paths", False))


def keeps_paths(csi: Any) -> bool:
    """Whether its estimate of a Multipath is one too, as far as that is known before it is called."""
    return csi._keeps_paths if isinstance(csi, _Csi) else csi is None or needs_paths(csi)
