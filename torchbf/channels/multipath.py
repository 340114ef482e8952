"""A channel kept as its paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.checks import check_complex, check_finite
from torchbf.kernels import gpu_backend, is_bare_memory
from torchbf.memory import allocate, check_array
from torchbf.pytrees import pytree
from torchbf.tensors import has_values, uncompiled, wide_real, widen

CHANNEL_AXES = "subcarriers, receive antennas or users, transmit antennas"
"""What a channel's last sizes count, for ``memory.check_array``."""


@pytree
@dataclass(frozen=True, eq=False)
class Multipath:
    """``H[k] = Σ_p gain_p · exp(−2πj·frequency_k·delay_p) · a_rx,p a_tx,pᴴ`` (eq. 9), never formed.

    It is accepted wherever a channel tensor is. ``shape``, ``dtype``, ``device``, ``to`` and indexing of
    the batch axes behave as the dense tensor's do.

    Attributes:
        gains: Complex ``(..., paths)``.
        delays: Real ``(..., paths)``.
        rx_steering: Complex ``(..., rx, paths)``.
        tx_steering: Complex ``(..., tx, paths)``. With beam squint both have a subcarrier axis,
            ``(..., subcarriers, antennas, paths)``, and solvers form the dense tensor.
        frequencies: Real ``(subcarriers,)``, in the inverse unit of ``delays``: Hz from the carrier for
            seconds, or ``k / K`` for taps.
    """

    gains: Tensor
    delays: Tensor
    rx_steering: Tensor
    tx_steering: Tensor
    frequencies: Tensor

    def __post_init__(self) -> None:
        check_complex("gains", self.gains, ("paths",))
        if self.delays.shape != self.gains.shape or self.delays.is_complex():
            raise ValueError(
                f"delays must be real with the shape of gains, {tuple(self.gains.shape)}, "
                f"got {self.delays.dtype} {tuple(self.delays.shape)}"
            )
        if self.frequencies.ndim != 1 or len(self.frequencies) == 0:
            raise ValueError(f"frequencies must have shape (subcarriers,), got {tuple(self.frequencies.shape)}")
        for name, steering in (("rx_steering", self.rx_steering), ("tx_steering", self.tx_steering)):
            check_complex(name, steering, ("antennas", "paths"))
            leading = (*self.gains.shape[:-1], *(self.frequencies.shape if self.squinted else ()))
            if (steering.shape[:-2], steering.shape[-1]) != (
                leading,
                self.gains.shape[-1],
            ) or steering.dtype != self.dtype:
                raise ValueError(
                    f"{name} must be (..., antennas, paths) to match gains, {self.dtype} "
                    f"{tuple(self.gains.shape)}, got {steering.dtype} {tuple(steering.shape)}"
                )

    @property
    def shape(self) -> torch.Size:
        """The dense tensor's shape, ``(..., subcarriers, rx, tx)``."""
        sizes = (len(self.frequencies), self.rx_steering.shape[-2], self.tx_steering.shape[-2])
        return torch.Size((*self.gains.shape[:-1], *sizes))

    @property
    def ndim(self) -> int:
        """The dense tensor's number of axes."""
        return len(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        """complex64 or complex128."""
        return self.gains.dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.gains.device

    @property
    def squinted(self) -> bool:
        """Whether the steering vectors depend on the subcarrier."""
        return self.tx_steering.ndim == self.gains.ndim + 2

    def without_squint(self) -> Multipath:
        """The same paths with the middle subcarrier's steering vectors on every subcarrier."""
        if not self.squinted:
            return self
        middle = len(self.frequencies) // 2
        return replace(
            self, rx_steering=self.rx_steering.select(-3, middle), tx_steering=self.tx_steering.select(-3, middle)
        )

    def coefficients(self) -> Tensor:
        """Each path's gain on each subcarrier, ``α[k]``: ``(..., subcarriers, paths)``."""
        return self.gains.unsqueeze(-2) * self._phasors(self.delays)

    def _phasors(self, delays: Tensor) -> Tensor:
        sizes = (*delays.shape[:-1], len(self.frequencies), delays.shape[-1])
        check_array("making the paths' phases", sizes, "subcarriers, delays", 8 + 2 * self.dtype.itemsize, delays)
        turns = widen(self.frequencies)[:, None] * widen(delays).unsqueeze(-2)
        # Whole turns go before the precision drops: a delay may be thousands of them.
        phase = turns.frac().to(self.dtype.to_real()) * (-2 * math.pi)
        return torch.complex(phase.cos(), phase.sin())

    @uncompiled
    def dense(self) -> Tensor:
        """The channel tensor, ``(..., subcarriers, rx, tx)``."""
        check_array("the channel", self.shape, CHANNEL_AXES, self.dtype.itemsize, self.gains)
        if self.squinted:
            return (self.rx_steering * self.coefficients().unsqueeze(-2)) @ self.tx_steering.mH
        rays = self.rays_per_delay()
        if rays == 1:
            return self.sum_paths(self.rx_steering, self.tx_steering.mH)
        # Rays that arrive together add up to one tap, and only the taps are spread over the subcarriers.
        left = (self.rx_steering * self.gains.unsqueeze(-2)).unflatten(-1, (-1, rays)).movedim(-2, -3)
        right = self.tx_steering.conj_physical().unflatten(-1, (-1, rays)).movedim(-3, -1)
        channel = allocate(self.shape, self.dtype)
        torch.matmul(self._phasors(self.delays[..., ::rays]), (left @ right).flatten(-2), out=channel.flatten(-2))
        return channel

    def rays_per_delay(self) -> int:
        """How many successive paths always share a delay, so that :meth:`dense` can add them up first.

        It is 1 with beam squint, and wherever looking at the delays would stall a device or break a trace.
        """
        tensors = [getattr(self, field) for field in (*_BATCHED, "frequencies")]
        if (
            self.squinted
            or self.gains.numel() == 0
            or gpu_backend("auto", self.gains)
            or not all(is_bare_memory(t) and t.is_cpu and not t.requires_grad for t in tensors)
        ):
            return 1
        delays = self.delays.detach().reshape(-1, self.delays.shape[-1])
        changes = (delays[:, 1:] != delays[:, :-1]).any(0).nonzero().flatten() + 1
        return math.gcd(delays.shape[-1], *changes.tolist())

    def sum_paths(self, left: Tensor, right: Tensor) -> Tensor:
        """``left diag(α[k]) right`` for ``(..., m, paths)`` and ``(..., paths, n)``: ``(..., K, m, n)``."""
        coefficients = self.coefficients()
        subcarriers, rows, columns = len(self.frequencies), left.shape[-2], right.shape[-1]
        # Either order is one large product; take the one with the smaller intermediate.
        if columns < subcarriers:
            outer = left.mT.unsqueeze(-1) * right.unsqueeze(-2)
            return (coefficients @ outer.flatten(-2)).unflatten(-1, (rows, columns))
        weighted = left.unsqueeze(-3) * coefficients.unsqueeze(-2)
        return (weighted.flatten(-3, -2) @ right).unflatten(-2, (subcarriers, rows))

    def check_finite(self, name: str = "channel") -> None:
        """Require every stored number to be finite."""
        # One sum over everything makes the host wait once. Only if it is not finite is the cause looked for.
        total = sum(getattr(self, field).detach().sum() for field in (*_BATCHED, "frequencies"))
        if not has_values(self.gains) or torch.as_tensor(total).isfinite():
            return
        check_finite(f"{name}.frequencies", self.frequencies, 1)
        for field in _BATCHED:
            tensor = getattr(self, field)
            check_finite(f"{name}.{field}", tensor, tensor.ndim - self.gains.ndim + 1)

    def to(self, *args: Any, **kwargs: Any) -> Multipath:
        """Move or cast as ``Tensor.to`` does. Delays and frequencies keep the widest precision."""
        gains = self.gains.to(*args, **kwargs)
        real = wide_real(gains.device)
        return Multipath(
            gains,
            self.delays.to(gains.device, real),
            self.rx_steering.to(gains),
            self.tx_steering.to(gains),
            self.frequencies.to(gains.device, real),
        )

    def detach(self) -> Multipath:
        """The same channel outside the autograd graph."""
        return self._map(Tensor.detach)

    def reshape_batch(self, shape: Sequence[int]) -> Multipath:
        """The same samples under another batch shape."""
        axes = self.gains.ndim - 1
        return self._map(lambda tensor: tensor.reshape((*shape, *tensor.shape[axes:])))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Multipath:
        """Index the batch axes."""
        batch = self.gains.shape[:-1]
        chosen = torch.arange(batch.numel(), device=self.device).reshape(batch)[index]
        return self.reshape_batch((batch.numel(),))._map(lambda tensor: tensor[chosen])

    def __mul__(self, factor: complex) -> Multipath:
        """Scale the channel by a number."""
        return replace(self, gains=self.gains * factor)

    __rmul__ = __mul__

    @staticmethod
    def cat(channels: Sequence[Multipath]) -> Multipath:
        """Join channels with the same frequencies along the first batch axis."""
        return replace(channels[0], **{f: torch.cat([getattr(c, f) for c in channels]) for f in _BATCHED})

    def _map(self, function: Callable[[Tensor], Tensor]) -> Multipath:
        return replace(self, **{field: function(getattr(self, field)) for field in _BATCHED})


_BATCHED = ("gains", "delays", "rx_steering", "tx_steering")

Channel: TypeAlias = Tensor | Multipath
"""A complex ``(..., subcarriers, rx, tx)`` tensor with ``y = H x``, or the same channel as its paths."""


@uncompiled
def dense(channel: Channel) -> Tensor:
    """The tensor of either kind of channel."""
    return channel.dense() if isinstance(channel, Multipath) else channel


def factored(channel: Channel) -> Channel:
    """The channel in a form that products can use: with beam squint, paths save nothing over the tensor."""
    return channel.dense() if isinstance(channel, Multipath) and channel.squinted else channel


def check_channel(channel: Channel) -> None:
    """Require a Multipath, or a complex tensor with a channel's axes."""
    if not isinstance(channel, Multipath):
        check_complex("channel", channel, ("subcarriers", "rx", "tx"))


def check_channel_finite(channel: Channel) -> None:
    """Require a channel without NaN or Inf."""
    if isinstance(channel, Multipath):
        channel.check_finite()
    else:
        check_finite("channel", channel, 3)
