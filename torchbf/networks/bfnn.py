"""The beamforming network of Lin and Zhu."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.networks.batch_norm import BatchNorm
from torchbf.networks.heads import check_own_size
from torchbf.networks.layers import AnalogOutput, Dense, DigitalStage
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen


class BFNN(HybridBeamformer):
    """Dense layers of 256 and 128 with batch normalisation, from a channel estimate to the phases of one beam.

    T. Lin and Y. Zhu, "Beamforming design for large-scale antenna arrays using deep learning", arXiv:1904.03657.
    It sends one stream. Its input is the middle subcarrier, scaled to a mean power of 1,
    and the logarithm of its SNR, so that units do not matter.

    Args:
        num_tx: Transmit antennas.
        num_rx: Antennas of the fully digital receiver.
        tx: The transmitter's hardware; None is one chain, as published.
    """

    sets_delays = False

    def __init__(self, num_tx: int = 64, num_rx: int = 1, tx: Frontend | None = None) -> None:
        super().__init__(1, tx or Frontend(1))
        self.num_tx, self.num_rx = check_count("num_tx", num_tx), check_count("num_rx", num_rx)
        inputs, chains = 2 * num_tx * num_rx + 1, self.tx.rf_chains
        self.body = nn.Sequential(
            *(BatchNorm(inputs), Dense(inputs, 256), nn.ReLU()),
            *(BatchNorm(256), Dense(256, 128), nn.ReLU()),
            *(Dense(128, num_tx * chains), nn.Unflatten(-1, (num_tx, chains))),
        )
        self.output, self.digital = AnalogOutput(self.tx), DigitalStage(1)

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        check_own_size(rx, tx, self.num_rx, self.num_tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        middle = widen(dense(channel)[:, channel.shape[1] // 2]).flatten(1) * (power / noise).sqrt()[:, None]
        snr = squared_magnitude(middle).mean(1, keepdim=True)
        features = torch.cat([torch.view_as_real(middle * safe_rsqrt(snr, snr > 0)).flatten(1), snr.log1p()], 1)
        precoder = self.output(self.body(features.to(channel.dtype.to_real())))
        return self.digital(channel, precoder, None, power, noise)
