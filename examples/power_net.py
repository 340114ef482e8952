"""A network of your own. From this directory: torchbf-train fit --config power_net.yaml"""

import torch
from torch import Tensor, nn

import torchbf
from torchbf.networks import AnalogOutput, DigitalStage


class PowerNet(nn.Module):
    """Learned beams, drawn towards the channel by a few products with its covariance."""

    def __init__(self, antennas: int = 16, chains: int = 2, layers: int = 3) -> None:
        super().__init__()
        self.beams = nn.Parameter(torch.randn(antennas, chains, 2))  # real, as DDP needs
        self.steps = nn.Parameter(torch.zeros(layers))
        self.analog, self.digital = AnalogOutput(torchbf.Frontend(chains)), DigitalStage(chains)

    def forward(self, channel: Tensor, power: float | Tensor = 1.0, noise: float | Tensor = 1.0) -> torchbf.Design:
        covariance = torchbf.functional.transmit_covariance(channel)
        covariance = covariance / covariance.norm(dim=(-2, -1), keepdim=True).clamp(min=1e-30)
        beams = torch.view_as_complex(self.beams)
        for step in self.steps:
            beams = torch.linalg.qr(beams + 10 * step * covariance @ beams).Q
        return self.digital(channel, self.analog(beams), None, power, noise)
