"""A graph network over antennas."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import HybridBeamformer, check_covariance
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.linalg import identity_like, positive_inverse
from torchbf.networks.layers import AnalogOutput, Dense, DigitalStage
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

_MESSAGES = 3
_RIDGE = 1e-2
_QUIET = 0.1  # weaker messages are not amplified, so a solved channel such as line of sight is left alone


class _Layer(nn.Module):
    """Turns each phase shifter by what its neighbours tell it. Turning a whole column changes no message."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own, self.pooled = Dense(width + 2 * _MESSAGES, width), Dense(width, width)
        self.turn = Dense(width, _MESSAGES).zeroed()

    def forward(self, edges: Tensor, analog: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        gathered = edges @ analog
        overlaps = torch.stack([analog.mH @ gathered, analog.mH @ analog]) / analog.shape[-2]
        weighted, plain = torch.stack([gathered, analog]) @ positive_inverse(
            overlaps + _RIDGE * identity_like(overlaps)
        )
        novel = gathered - plain @ overlaps[0]
        messages = torch.stack([weighted - plain, novel, plain - analog], -1) * analog.conj().unsqueeze(-1)
        energy = squared_magnitude(messages).mean((-3, -2), keepdim=True)
        messages = messages * (energy + _QUIET).rsqrt()
        features = torch.cat([state, messages.real, messages.imag.abs()], -1)
        state = state + nn.functional.silu(self.own(features) + self.pooled(state.mean(-3, keepdim=True)))
        angle = (self.turn(state) * messages.imag).sum(-1)
        return analog * torch.complex(angle.cos(), angle.sin()), state


class _End(nn.Module):
    def __init__(self, frontend: Frontend, layers: int, width: int) -> None:
        super().__init__()
        self.frontend, self.embed = frontend, Dense(2, width)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))
        self.output = AnalogOutput(frontend)

    def forward(self, covariance: Tensor) -> Tensor:
        trace = widen(covariance.diagonal(dim1=-2, dim2=-1).real).sum(-1)[:, None, None]
        edges = covariance * (safe_rsqrt(trace, trace > 0).square() * self.frontend.rf_chains).to(covariance.real)
        analog = functional.eigen_phase(edges, self.frontend.unquantised())
        strength = (analog.conj() * (edges @ analog)).real.mean(-2, keepdim=True)
        level = (trace.log1p() / 10).tanh().to(strength).expand_as(strength)
        state = self.embed(torch.stack([strength, level], -1)).expand(-1, analog.shape[-2], -1, -1)
        for layer in self.layers:
            analog, state = layer(edges, analog, state)
        return self.output(analog)


class GraphNetwork(HybridBeamformer):
    """A feed-forward network whose nodes are antennas and whose edges are the channel's mean covariance.

    Each node starts with the phases of the graph's leading eigenvectors, so the untrained network is eigen-phase.
    The receiver's graph is the covariance behind the precoder. All nodes and chains share the weights, which
    therefore fit any number of antennas and subcarriers.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        layers: Rounds of messages at each end.
        width: Features for each phase shifter.
    """

    scans_channel = False
    sets_delays = False

    def __init__(
        self, num_streams: int, tx: Frontend, rx: Frontend | None = None, layers: int = 6, width: int = 16
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.layers, self.width = check_count("layers", layers), check_count("width", width)
        self.transmitter = _End(tx, layers, width)
        self.receiver = None if rx is None else _End(rx, layers, width)
        self.digital = DigitalStage(num_streams)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        covariance = functional.transmit_covariance(channel, power / noise)
        check_covariance(channel, covariance)
        precoder, combiner = self.transmitter(covariance), None
        if self.receiver is not None:
            with torch.no_grad():
                _, received = functional.transmit_stage(channel, precoder, self.num_streams, power, noise)
            combiner = self.receiver(functional.receive_covariance(received, 1 / noise))
        return self.digital(channel, precoder, combiner, power, noise)
