"""What the networks for one array size share."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchbf.frontend import Frontend
from torchbf.networks.layers import AnalogOutput, DelayOutput, Dense


class Head(nn.Module):
    """From hidden features to one end's analog matrix and any delays."""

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


def check_own_size(rx: int, tx: int, num_rx: int, num_tx: int) -> None:
    """Refuse a channel of another size than the network's."""
    if (rx, tx) != (num_rx, num_tx):
        raise ValueError(f"channel has {rx} rx × {tx} tx antennas, but this network has {num_rx} × {num_tx}")
