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
from torchbf.networks.heads import Head, check_own_size
from torchbf.networks.layers import Dense, DigitalStage, covariance_features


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
        self.tx_head = Head(tx, num_tx, width)
        self.rx_head = None if rx is None else Head(rx, num_rx, width)
        self.digital = DigitalStage(num_streams)

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        check_own_size(rx, tx, self.num_rx, self.num_tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        ends = (functional.transmit_covariance, functional.receive_covariance)
        hidden = self.body(torch.cat([covariance_features(end(channel, power / noise)) for end in ends], -1))
        precoder, tx_delays = self.tx_head(hidden)
        combiner, rx_delays = (None, None) if self.rx_head is None else self.rx_head(hidden)
        return self.digital(
            channel, precoder, combiner, power, noise, precoder_delays=tx_delays, combiner_delays=rx_delays
        )
