"""The multidimensional graph network of Liu, Guo and Yang (2023), for wideband multi-user hybrid precoding."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import MultiUserBeamformer
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_count, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.networks.batch_norm import BatchNorm
from torchbf.networks.layers import AnalogOutput, MultiUserDigitalStage
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

_INPUTS = 3  # a channel entry's real and imaginary parts, and its user's SNR


class _Layer(nn.Module):
    """``P_0 x + scale · Σ_a P_a mean_a(x)`` on ``(batch, *axes, features)``, which commutes with permuting any axis."""

    def __init__(self, axes: int, inputs: int, outputs: int, scale: float) -> None:
        super().__init__()
        self.scale = scale
        bound = math.sqrt(3 / (inputs * outputs))
        self.weight = nn.Parameter(torch.empty(1 + axes, outputs, inputs).uniform_(-bound, bound))

    def forward(self, edges: Tensor) -> Tensor:
        own, *others = self.weight.to(edges.dtype)
        result = edges @ own.mT
        for axis, weight in enumerate(others, 1):
            result += edges.sum(axis, keepdim=True) @ (weight.mT * (self.scale / edges.shape[axis]))
        return result


class MDGNN(MultiUserBeamformer):
    """A graph network whose hyperedges are the channel's entries, and which outputs both precoders.

    Each hidden layer is ``x ← BN(ReLU(P_0 x + s · Σ_a P_a mean_a(x)))``, where ``a`` runs over the graph's axes. A
    last layer is linear. Its mean over subcarriers and users gives the analog precoder, and its mean over antennas
    gives the digital one, which is scaled to ``‖V_RF V_D[k]‖² = power``. Permuting an axis of the channel that is
    an axis of the graph permutes the design, and the trained weights fit any size of that axis.

    The network has batch normalisation, so call ``eval()`` before you use it. It does not see the users'
    ``weights``; only ``digital="wmmse"`` follows them.

    Args:
        tx: The base station's hardware.
        dimensions: The graph's axes. 2 is subcarriers and antennas, 3 adds the users, and 4 adds the RF chains.
        num_users: The number of users, which only ``dimensions=2`` fixes.
        layers: Hidden layers.
        width: Features on each hyperedge.
        neighbor_scale: ``s``. The authors take 0.1 for 2 and 4 dimensions, and 1 for 3.
        digital: "learned" is the publication's. "wmmse" computes the digital precoder instead.
        equal_power_steps: In this many first training steps a learned digital precoder gives all users the same
            power. Without them the network can settle on never serving one of the users.
    """

    steps_taken: Tensor

    def __init__(
        self,
        tx: Frontend,
        dimensions: int = 2,
        num_users: int = 4,
        layers: int = 4,
        width: int = 64,
        neighbor_scale: float = 0.1,
        digital: str = "learned",
        equal_power_steps: int = 0,
    ) -> None:
        super().__init__()
        self.tx, self.num_users = check_frontend("tx", tx), check_count("num_users", num_users)
        tx.check_plain(type(self).__name__, "tx", switches=True)
        self.dimensions = check_count("dimensions", dimensions, minimum=2)
        if dimensions > 4:
            raise ValueError(f"dimensions must be 2, 3 or 4, got {dimensions}")
        self.layers, self.width = check_count("layers", layers), check_count("width", width)
        self.neighbor_scale = check_number("neighbor_scale", neighbor_scale)
        self.digital = check_choice("digital", digital, ("learned", "wmmse"))
        self.equal_power_steps = check_count("equal_power_steps", equal_power_steps, minimum=0)
        self.register_buffer("steps_taken", torch.zeros((), dtype=torch.int64))
        # The sets that are not axes of the graph lie along the features.
        users, chains = num_users if dimensions == 2 else 1, tx.rf_chains if dimensions < 4 else 1
        sizes = [_INPUTS * users] + [width] * layers
        self.body = nn.Sequential()
        for inputs, outputs in itertools.pairwise(sizes):
            self.body.extend(
                [_Layer(dimensions, inputs, outputs, neighbor_scale), nn.ReLU(inplace=True), BatchNorm(outputs)]
            )
        self.analog_head = _Layer(dimensions, width, 2 * chains, neighbor_scale)
        self.digital_head = (
            _Layer(dimensions, width, 2 * chains * users, neighbor_scale) if digital == "learned" else None
        )
        self.output, self.wmmse = AnalogOutput(tx), MultiUserDigitalStage()

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")
        if self.dimensions == 2 and rx != self.num_users:
            raise ValueError(
                f"channel has {rx} users, but this network has num_users={self.num_users}; "
                "with dimensions=3 or 4 it takes any number"
            )

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        batch, subcarriers, users, antennas = channel.shape
        chains = self.tx.rf_chains
        edges = self.body(self._features(dense(channel), power / noise))
        # A linear layer commutes with the means that read the precoders out, and costs far less after them.
        before_antennas = (1,) if self.dimensions == 2 else (1, 2)
        parts = self.analog_head(edges.mean(before_antennas, keepdim=True))
        analog = self.output(torch.view_as_complex(parts.reshape(batch, antennas, chains, 2)))
        if self.digital_head is None:
            return self.wmmse(channel, analog, power, noise, weights)
        parts = self.digital_head(edges.mean(len(before_antennas) + 1, keepdim=True))
        digital = torch.view_as_complex(parts.reshape(batch, subcarriers, users, chains, 2)).mT
        if self.training and self.equal_power_steps and torch.is_grad_enabled():
            used = squared_magnitude(analog.unsqueeze(-3) @ digital).sum(-2, keepdim=True)
            digital = digital * torch.where(self.steps_taken < self.equal_power_steps, safe_rsqrt(used, used > 0), 1.0)
            self.steps_taken += 1
        return functional.scale_to_power(Design(analog, digital), power)

    def _features(self, channel: Tensor, snr: Tensor) -> Tensor:
        """The first layer's input, ``(batch, subcarriers, [users], antennas, [chains], features)``."""
        gain = squared_magnitude(widen(channel)).mean((1, 3), keepdim=True)
        unit = channel * safe_rsqrt(gain / 2, gain > 0).to(channel.real)
        level = (gain * snr[:, None, None, None] * channel.shape[-1]).log1p() / 2 - 2
        features = torch.stack([unit.real, unit.imag, level.to(unit.real).expand(unit.shape)], -1)
        if self.dimensions == 2:
            return features.transpose(2, 3).flatten(-2)
        if self.dimensions == 3:
            return features
        # Chains have no input of their own, so each gets an offset that tells it from the others.
        offsets = torch.arange(self.tx.rf_chains, dtype=features.dtype, device=features.device)
        return features.unsqueeze(-2) + (4 * offsets / self.tx.rf_chains - 2)[:, None]
