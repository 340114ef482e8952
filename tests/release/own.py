"""A user's own network. It keeps no arguments, so its saved file names the library's layers and their attributes."""

from torch import nn

from torchbf import functional
from torchbf.networks import AnalogOutput, DigitalStage


class OwnNetwork(nn.Module):
    def __init__(self, frontend, streams):
        super().__init__()
        self.analog, self.digital = AnalogOutput(frontend), DigitalStage(streams)

    def forward(self, channel, power=1.0, noise=1.0):
        beams = functional.transmit_covariance(channel)[..., :2]
        return self.digital(channel, self.analog(beams), None, power, noise)
