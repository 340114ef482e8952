"""What pilots show of a channel, when they are heard through an analog matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf.functional.linalg import cholesky, identity_like, orthonormalizer
from torchbf.memory import check_array
from torchbf.tensors import per_sample, widen

Generators: TypeAlias = torch.Generator | Sequence[torch.Generator] | None
"""The source of pilot noise: one generator, one for each sample of the batch, or None for torch's global one."""

_LOADING_EPSILONS = 100  # lets a Gram matrix of coinciding columns be factorised, far below what a stage resolves


def add_pilot_noise(effective: Tensor, analog: Tensor, variance: float | Tensor, generator: Generators) -> Tensor:
    """``(H + N) V`` from ``H V``, where the entries of ``N`` are ``CN(0, variance)``. Differentiable.

    The noise enters at the antennas, so chains whose beams overlap share it. It is drawn at the chains, with the
    covariance ``variance · Vᴴ V``. A seed gives the same noise in either precision and on any device.

    Args:
        effective: ``H V``, ``(batch, ..., subcarriers, rows, chains)``.
        analog: ``V``, ``(..., antennas, chains)``, with leading axes that broadcast to ``(batch, ...)``.
        variance: A float or ``(batch,)``.
        generator: One generator, one for each sample, or None.
    """
    gram = widen(analog).mH @ widen(analog)
    gram = gram * (1 + _LOADING_EPSILONS * torch.finfo(gram.dtype).eps * identity_like(gram))
    colouring = cholesky(gram).mH * per_sample(variance, effective, effective.ndim - 2).sqrt()
    white = _standard_normal(effective, generator).flatten(-3, -2)
    return effective + (white @ colouring.to(effective.dtype)).reshape(effective.shape)


def _standard_normal(like: Tensor, generator: Generators) -> Tensor:
    def draw(shape: Sequence[int], source: torch.Generator | None) -> Tensor:
        if source is not None and not isinstance(source, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, or a list of them, got {type(source).__name__}")
        device = like.device if source is None else source.device
        return torch.view_as_complex(torch.randn(*shape, 2, dtype=torch.float32, device=device, generator=source))

    if not isinstance(generator, list | tuple):
        noise = draw(like.shape, generator)  # type: ignore[arg-type]
    elif len(generator) != len(like):
        raise ValueError(f"generator is a list of {len(generator)} for a batch of {len(like)} samples")
    else:
        noise = torch.stack([draw(like.shape[1:], source) for source in generator]) if generator else like
    return noise.to(like) / math.sqrt(2)


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that a sounding tells about a flat batch of channels.

    Attributes:
        values: ``(batch, frames, subcarriers, rows, chains)``, in the channel's unit. A row is a user, an antenna of
            a fully digital receiver, or a chain of a hybrid one.
        matrices: The base station's analog matrices, ``(frames, antennas, chains)``.
        noise: The variance of the noise at one antenna, ``noise / pilot power``: float64 ``(batch,)``.
        rx_matrices: A hybrid receiver's analog matrices, ``(frames, rx antennas, rx chains)``, or None. Each of its
            chains sends a pilot through its own column, scaled to norm 1.
        shrink: Whether the shipped estimators shrink what they cannot tell from noise, which keeps their error below
            that of an estimate of zero. A beamformer's ``beams`` gets False: a solver serves no user whose estimate is
            nearly zero, and a doubtful direction still gives more rate than none.
    """

    values: Tensor
    matrices: Tensor
    noise: Tensor
    rx_matrices: Tensor | None = None
    shrink: bool = True

    def whitened(self) -> tuple[Tensor, Sensing]:
        """The measurements with white noise of variance 1, and the linear map that they come from.

        Returns:
            ``(batch, rows, subcarriers, measurements)``, and the map, which acts on ``channel / √noise``. The
            measurements of a hybrid receiver's chains are joined in one row.
        """
        whitener = orthonormalizer(self.matrices)
        scaled = (whitener * per_sample(self.noise, whitener, 3).rsqrt()).to(self.values.dtype)
        values = (self.values.flatten(2, 3) @ scaled).reshape(self.values.shape)
        tx = (widen(self.matrices) @ whitener).to(values.dtype)
        if self.rx_matrices is None:
            return values.permute(0, 3, 2, 1, 4).flatten(-2), Sensing(tx, tx.new_ones(len(tx), 1, 1))
        return values.transpose(1, 2).flatten(-3).unsqueeze(1), Sensing(tx, pilot_beams(self.rx_matrices).conj())


def pilot_beams(rx_matrices: Tensor) -> Tensor:
    """A receiver's analog columns at norm 1, so that each of its pilots has the pilot power."""
    return rx_matrices / torch.linalg.vector_norm(rx_matrices, dim=-2, keepdim=True)


@dataclass(frozen=True, eq=False)
class Sensing:
    """The map from a channel ``H`` to its measurements: ``rx[l]ᵀ H tx[l]`` for each frame ``l``, flattened.

    Attributes:
        tx: ``(frames, antennas, chains)``.
        rx: ``(frames, rx antennas, rx chains)``. It is all ones, 1 × 1, where each row is sounded by itself.
    """

    tx: Tensor
    rx: Tensor

    def responses(self, rx_atoms: Tensor, tx_atoms: Tensor) -> Tensor:
        """The measurements of every channel ``rx_atoms[i]ᵀ tx_atoms[j]``: ``(i · j, measurements)``.

        The atoms are the rows of ``(count, antennas)`` matrices.
        """
        shape = (len(rx_atoms), len(tx_atoms), len(self.tx), self.rx.shape[-1], self.tx.shape[-1])
        axes = "receive directions, transmit directions, pilot frames, receive chains, chains"
        check_array("the estimator's table", shape, axes, self.tx.dtype.itemsize, self.tx)
        pairs = torch.einsum("lic,ljm->ijlcm", rx_atoms @ self.rx, tx_atoms @ self.tx)
        return pairs.flatten(2).flatten(0, 1)


def strongest_taps(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The delay taps with the most energy, by a unitary DFT, which keeps white noise white. Differentiable.

    Args:
        values: ``(..., subcarriers, n)``.
        count: The most taps to keep.

    Returns:
        The taps, ``(..., taps, n)``, and ``(..., subcarriers, taps)``, whose product with them is on the subcarriers.
    """
    subcarriers = values.shape[-2]
    taps = torch.fft.ifft(values, dim=-2, norm="ortho") if values.numel() else values
    delays = torch.view_as_real(taps.detach()).square().sum((-2, -1)).topk(min(count, subcarriers)).indices
    index = torch.arange(subcarriers, device=values.device)
    roots = (index.to(values.dtype) * (-2j * math.pi / subcarriers)).exp() / math.sqrt(subcarriers)
    return taps.take_along_dim(delays.unsqueeze(-1), -2), roots[index[:, None] * delays.unsqueeze(-2) % subcarriers]
