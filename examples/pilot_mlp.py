"""A network of your own that sees only pilots. From this directory: torchbf-train fit --config pilot_mlp.yaml"""

import torch
from torch import Tensor, nn

from torchbf.networks import AnalogOutput, covariance_features
from torchbf.pilots import Measurements, MultiUserPilotBeamformer, Sounding


class PilotMlp(MultiUserPilotBeamformer):
    """One beam for each user, from the covariance of its pilots. It needs as many users as chains."""

    def __init__(self, sounding: Sounding, width: int = 64) -> None:
        super().__init__(sounding)
        self.width, self.analog = width, AnalogOutput(self.tx)
        features = (sounding.frames * self.tx.rf_chains) ** 2
        self.layers = nn.Sequential(nn.Linear(features, width), nn.ReLU(), nn.Linear(width, 2 * sounding.antennas))

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        pilots = measurements.values.permute(0, 3, 2, 1, 4).flatten(3)  # (batch, users, subcarriers, frames · chains)
        real, imaginary = self.layers(covariance_features(pilots.mH @ pilots)).chunk(2, dim=-1)
        return self.analog(torch.complex(real, imaginary).mT)
