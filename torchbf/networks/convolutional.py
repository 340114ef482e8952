"""The student of the supervised-learning literature."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.networks.heads import Head, check_own_size
from torchbf.networks.layers import Dense, DigitalStage


class ConvolutionalNetwork(HybridBeamformer):
    """For each hybrid end, convolutions over its mean covariance and then two dense layers, for one array size.

    The covariance is an image of two planes, its real and its imaginary part. Each convolution halves both sides.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        num_tx: Transmit antennas.
        num_rx: Receive antennas.
        layers: Convolutions, each of 3×3 entries.
        width: The planes after each.
        hidden: Units in the dense layer.
    """

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        num_tx: int = 64,
        num_rx: int = 32,
        layers: int = 2,
        width: int = 32,
        hidden: int = 256,
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.num_tx, self.num_rx = check_count("num_tx", num_tx), check_count("num_rx", num_rx)
        self.layers, self.width = check_count("layers", layers), check_count("width", width)
        self.hidden = check_count("hidden", hidden)
        self.transmitter = _End(tx, num_tx, layers, width, hidden)
        self.receiver = None if rx is None else _End(rx, num_rx, layers, width, hidden)
        self.digital = DigitalStage(num_streams)

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        check_own_size(rx, tx, self.num_rx, self.num_tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        precoder, at_tx = self.transmitter(functional.transmit_covariance(channel, power / noise))
        combiner, at_rx = None, None
        if self.receiver is not None:
            combiner, at_rx = self.receiver(functional.receive_covariance(channel, power / noise))
        return self.digital(channel, precoder, combiner, power, noise, precoder_delays=at_tx, combiner_delays=at_rx)


class _Convolution(nn.Conv2d):
    """It works in its input's precision."""

    def forward(self, input: Tensor) -> Tensor:
        assert self.bias is not None
        return nn.functional.conv2d(input, self.weight.to(input.dtype), self.bias.to(input.dtype), self.stride, 1)


class _End(nn.Module):
    def __init__(self, frontend: Frontend, antennas: int, layers: int, width: int, hidden: int) -> None:
        super().__init__()
        planes, side = [2] + [width] * (layers - 1), math.ceil(antennas / 2**layers)
        convolutions = (part for size in planes for part in (_Convolution(size, width, 3, 2, 1), nn.SiLU()))
        self.body = nn.Sequential(*convolutions, nn.Flatten(), Dense(width * side**2, hidden), nn.SiLU())
        self.head = Head(frontend, antennas, hidden)

    def forward(self, covariance: Tensor) -> tuple[Tensor, Tensor | None]:
        mean = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None, None, None]
        image = torch.stack([covariance.real, covariance.imag], 1) / torch.where(mean > 0, mean, 1.0)
        return self.head(self.body(image))
