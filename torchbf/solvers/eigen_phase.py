"""The baseline of Park, Alkhateeb and Heath."""

from __future__ import annotations

from torch import Tensor

from torchbf import functional
from torchbf.beamformer import HybridBeamformer, check_covariance
from torchbf.channels.multipath import Channel
from torchbf.design import Design


class EigenPhase(HybridBeamformer):
    """Take the phases of the mean covariance's eigenvectors, then apply the digital stages of Algorithm 1.

    The authors design only the transmitter. A hybrid receiver gets the same rule, on the covariance of what it
    receives.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
    """

    scans_channel = False

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        covariance = functional.transmit_covariance(channel.detach(), power / noise)
        check_covariance(channel, covariance)
        analog_precoder = functional.eigen_phase(covariance, self.tx)
        digital_precoder, received = functional.transmit_stage(channel, analog_precoder, self.num_streams, power, noise)
        analog_combiner = None
        if self.rx is not None:
            analog_combiner = functional.eigen_phase(
                functional.receive_covariance(received.detach(), 1 / noise), self.rx
            )
        digital_combiner = functional.mmse_combiner(received, analog_combiner, noise)
        return Design(analog_precoder, digital_precoder, analog_combiner, digital_combiner)
