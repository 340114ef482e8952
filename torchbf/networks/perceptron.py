"""The literature's usual baseline."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.networks.layers import AnalogOutput, Dense, DigitalStage, covariance_features


class Perceptron(HybridBeamformer):
    """A plain MLP from the mean covariances of both ends to both analog matrices, for one array size.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        num_tx: Transmit antennas.
        num_rx: Receive antennas.
        layers: Hidden layers.
        width: Units in each.
    """

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        num_tx: int = 64,
        num_rx: int = 32,
        layers: int = 2,
        width: int = 512,
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.num_tx, self.num_rx = check_count("num_tx", num_tx), check_count("num_rx", num_rx)
        self.layers, self.width = check_count("layers", layers), check_count("width", width)
        inputs = [num_tx**2 + num_rx**2] + [width] * (layers - 1)
        self.body = nn.Sequential(*(part for size in inputs for part in (Dense(size, width), nn.SiLU())))
        self.tx_head = _Head(tx, num_tx, width)
        self.rx_head = None if rx is None else _Head(rx, num_rx, width)
        self.digital = DigitalStage(num_streams)

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        if (rx, tx) != (self.num_rx, self.num_tx):
            raise ValueError(
                f"channel has {rx} rx × {tx} tx antennas, but this network has {self.num_rx} × {self.num_tx}"
            )

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        ends = (functional.transmit_covariance, functional.receive_covariance)
        hidden = self.body(torch.cat([covariance_features(end(channel, power / noise)) for end in ends], -1))
        combiner = None if self.rx_head is None else self.rx_head(hidden)
        return self.digital(channel, self.tx_head(hidden), combiner, power, noise)


class _Head(nn.Module):
    def __init__(self, frontend: Frontend, antennas: int, width: int) -> None:
        super().__init__()
        self.shape = (antennas, frontend.rf_chains, 2)
        self.linear, self.output = Dense(width, 2 * antennas * frontend.rf_chains), AnalogOutput(frontend)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.output(torch.view_as_complex(self.linear(hidden).unflatten(-1, self.shape)))
