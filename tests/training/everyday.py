"""Networks as people write them: for single precision, and with no attribute for any argument."""

import torch
from torch import nn

from torchbf import Frontend
from torchbf.networks import AnalogOutput, DigitalStage, MultiUserDigitalStage

SUBCARRIERS, ROWS, TX, CHAINS = 2, 2, 4, 2
ENTRIES, PHASES = 2 * SUBCARRIERS * ROWS * TX, TX * CHAINS

BODIES = {
    "batch norm": lambda: [nn.Flatten(), nn.Linear(ENTRIES, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, PHASES)],
    "dropout": lambda: [nn.Flatten(), nn.Linear(ENTRIES, 8), nn.Dropout(0.3), nn.Linear(8, PHASES)],
    "convolution": lambda: [
        nn.Conv2d(2 * SUBCARRIERS, 3, 3, padding=1),
        nn.BatchNorm2d(3),
        nn.Flatten(),
        nn.Linear(3 * ROWS * TX, PHASES),
    ],
    "transformer": lambda: [
        nn.Flatten(2),
        nn.TransformerEncoder(nn.TransformerEncoderLayer(ROWS * TX, 2, 8, batch_first=True), 1),
        nn.Flatten(),
        nn.Linear(ENTRIES, PHASES),
    ],
    "lazy": lambda: [nn.LazyConv2d(3, 1), nn.LazyBatchNorm2d(), nn.Flatten(), nn.LazyLinear(PHASES)],
}


class SingleUserNet(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.layers, self.analog = nn.Sequential(*BODIES[body]()), AnalogOutput(Frontend(CHAINS))
        self.digital = DigitalStage(1)

    def beams(self, channel):
        return self.analog(self.layers(torch.cat([channel.real, channel.imag], 1)).reshape(-1, TX, CHAINS))

    def forward(self, channel, power=1.0, noise=1.0):
        return self.digital(channel, self.beams(channel), None, power, noise)


class MultiUserNet(SingleUserNet):
    def __init__(self, body):
        super().__init__(body)
        self.digital = MultiUserDigitalStage()

    def forward(self, channel, power=1.0, noise=1.0, weights=None):
        return self.digital(channel, self.beams(channel), power, noise, weights)
