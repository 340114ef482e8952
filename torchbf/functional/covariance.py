"""A channel's mean Gram matrix at either end."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel, Multipath, factored
from torchbf.checks import check_shapes
from torchbf.memory import check_array
from torchbf.tensors import no_autocast, per_sample, uncompiled, widen

_PIECES = 4


@uncompiled
@kernels.takes_backend
def transmit_covariance(channel: Channel, scale: float | Tensor = 1.0, *, backend: str = "auto") -> Tensor:
    """``scale · mean_k H[k]ᴴ H[k]``: the paper's ``F1`` (eq. 18). Differentiable.

    Args:
        channel: ``(..., subcarriers, rx, tx)``.
        scale: A float or ``(...)``. Its root is applied before anything is squared, so that a physical
            channel with ``scale = power / noise`` does not underflow.
        backend: "auto" or "torch".

    Returns:
        ``(..., tx, tx)``.
    """
    return _covariance(channel, scale, False)


@uncompiled
@kernels.takes_backend
def receive_covariance(channel: Channel, scale: float | Tensor = 1.0, *, backend: str = "auto") -> Tensor:
    """``scale · mean_k H[k] H[k]ᴴ``, ``(..., rx, rx)``: for a precoded channel, ``F2`` (eq. 24).

    The arguments are those of :func:`transmit_covariance`. Differentiable.
    """
    return _covariance(channel, scale, True)


def _covariance(channel: Channel, scale: float | Tensor, receive: bool) -> Tensor:
    check_shapes(channel=(channel, "subcarriers rx tx"), scale=(scale, ""))
    channel = factored(channel)
    like = channel.gains if isinstance(channel, Multipath) else channel
    shape = (*channel.shape[:-3], *[channel.shape[-2 if receive else -1]] * 2)
    check_array("the channel's covariance", shape, "antennas, antennas", like.dtype.itemsize, like)
    amplitude = (per_sample(scale, like, 0) / channel.shape[-3]).sqrt().to(like.dtype.to_real())
    if isinstance(channel, Multipath):
        return _path_covariance(channel, amplitude, receive)
    if twin := kernels.find("covariance", "auto", channel, amplitude):
        return twin(channel, amplitude, receive)
    if 0 not in channel.shape:  # an empty batch stands for a sample that a kernel may take
        check_array("the channel's covariance", shape, "antennas, antennas", 4 * like.dtype.itemsize, like)
    # Pieces of the band keep the scaled copy small, at a number of operations that no batch size changes.
    with no_autocast(channel.device):
        pieces = (channel.mT if receive else channel).chunk(_PIECES, dim=-3)
        amplitude = amplitude.reshape((*amplitude.shape, 1, 1, 1))
        gram = _real_gram(pieces[0], amplitude)
        for piece in pieces[1:]:
            gram += _real_gram(piece, amplitude)
    real = gram[..., 0::2, 0::2] + gram[..., 1::2, 1::2]
    imaginary = gram[..., 0::2, 1::2] - gram[..., 1::2, 0::2]
    return torch.complex(real, -imaginary if receive else imaginary)


def _real_gram(piece: Tensor, amplitude: Tensor) -> Tensor:
    """The Gram matrix of interleaved real and imaginary parts, which is faster than the complex one."""
    rows = torch.view_as_real((piece * amplitude).flatten(-3, -2)).flatten(-2)
    return rows.mT @ rows


def _path_covariance(channel: Multipath, amplitude: Tensor, receive: bool) -> Tensor:
    coefficients = channel.coefficients() * amplitude[..., None, None]
    near, far = channel.tx_steering, channel.rx_steering
    if receive:
        near, far, coefficients = far, near, coefficients.conj()
    coupling = widen((coefficients.mH @ coefficients) * (far.mH @ far))
    # A Gram matrix stays semi-definite when TF32 rounds its factor, but this product would not.
    near = widen(near)
    return (near @ coupling @ near.mH).to(channel.dtype)
