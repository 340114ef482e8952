"""The literature's usual baseline."""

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
from torchbf.networks.layers import AnalogOutput, DelayOutput, Dense, DigitalStage, covariance_features


class Perceptron(HybridBeamformer):
    """A plain MLP from the mean covariances of both ends to both analog matrices and any delays, for one array size.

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
        precoder, tx_delays = self.tx_head(hidden)
        combiner, rx_delays = (None, None) if self.rx_head is None else self.rx_head(hidden)
        return self.digital(
            channel, precoder, combiner, power, noise, precoder_delays=tx_delays, combiner_delays=rx_delays
        )


class _Head(nn.Module):
    def __init__(self, frontend: Frontend, antennas: int, width: int) -> None:
        super().__init__()
        self.shape = (antennas, frontend.rf_chains, 2)
        self.linear, self.output = Dense(width, 2 * antennas * frontend.rf_chains), AnalogOutput(frontend)
        self.delays = None
        if frontend.delays is not None:
            sizes = (frontend.delays, frontend.rf_chains)
            self.delays = nn.Sequential(Dense(width, math.prod(sizes)), nn.Unflatten(-1, sizes), DelayOutput(frontend))

    def forward(self, hidden: Tensor) -> tuple[Tensor, Tensor | None]:
        analog = self.output(torch.view_as_complex(self.linear(hidden).unflatten(-1, self.shape)))
        return analog, None if self.delays is None else self.delays(hidden)
