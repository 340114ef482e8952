"""The large-array design of Section III."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel, Multipath
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.delay_phase import steering_delays


class Asymptotic(HybridBeamformer):
    """Steer each RF chain along one of the strongest paths, then apply the digital stages of Algorithm 1.

    It needs a Multipath. Steering vectors are cut to subarrays and rounded to the phase resolution; with beam
    squint they are those of the middle subcarrier.

    With delay lines it is the delay-phase precoding of Dai, Tan, Chen and Poor: each line takes its path's mean delay
    to its antennas, so the beams no longer squint. The precoder then water-fills over what passes the combiner.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
    """

    needs_paths = True
    sets_switches = False

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        assert isinstance(channel, Multipath)
        paths = channel.detach().without_squint()
        strength = paths.gains.abs() * paths.rx_steering.norm(dim=-2) * paths.tx_steering.norm(dim=-2)
        ranking = strength.argsort(dim=-1, descending=True, stable=True)

        def steer(steering: Tensor, frontend: Frontend) -> tuple[Tensor, Tensor | None]:
            chosen = ranking[:, torch.arange(frontend.rf_chains, device=ranking.device) % ranking.shape[-1]]
            steering = steering if steering.ndim == 4 else steering.unsqueeze(1)
            beams = steering.detach().take_along_dim(chosen[:, None, None], -1)
            analog = functional.project_analog(beams[:, beams.shape[1] // 2], frontend)
            return analog, None if frontend.delays is None else steering_delays(beams, frontend)

        analog_precoder, tx_delays = steer(channel.tx_steering, self.tx)
        analog_combiner, rx_delays = (None, None) if self.rx is None else steer(channel.rx_steering, self.rx)
        if tx_delays is not None or rx_delays is not None:
            analog = analog_precoder, analog_combiner
            return functional.complete_design(
                channel, *analog, self.num_streams, power, noise, precoder_delays=tx_delays, combiner_delays=rx_delays
            )
        digital_precoder, received = functional.transmit_stage(channel, analog_precoder, self.num_streams, power, noise)
        digital_combiner = functional.mmse_combiner(received, analog_combiner, noise)
        return Design(analog_precoder, digital_precoder, analog_combiner, digital_combiner)
