"""The large-array design of Section III."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel, Multipath
from torchbf.design import Design
from torchbf.frontend import Frontend


class Asymptotic(HybridBeamformer):
    """Steer each RF chain along one of the strongest paths, then apply the digital stages of Algorithm 1.

    It needs a Multipath. Steering vectors are cut to subarrays and rounded to the phase resolution; with beam
    squint they are those of the middle subcarrier.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
    """

    needs_paths = True

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        assert isinstance(channel, Multipath)
        paths = channel.detach().without_squint()
        strength = paths.gains.abs() * paths.rx_steering.norm(dim=-2) * paths.tx_steering.norm(dim=-2)
        ranking = strength.argsort(dim=-1, descending=True, stable=True)

        def steer(steering: Tensor, frontend: Frontend) -> Tensor:
            chosen = ranking[:, torch.arange(frontend.rf_chains, device=ranking.device) % ranking.shape[-1]]
            return functional.project_analog(steering.take_along_dim(chosen.unsqueeze(-2), -1), frontend)

        analog_precoder = steer(paths.tx_steering, self.tx)
        analog_combiner = None if self.rx is None else steer(paths.rx_steering, self.rx)
        digital_precoder, received = functional.transmit_stage(channel, analog_precoder, self.num_streams, power, noise)
        digital_combiner = functional.mmse_combiner(received, analog_combiner, noise)
        return Design(analog_precoder, digital_precoder, analog_combiner, digital_combiner)
