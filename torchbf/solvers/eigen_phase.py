"""The baseline of Park, Alkhateeb and Heath."""

from __future__ import annotations

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import HybridBeamformer, scaled_covariance
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.completion import with_mmse_combiner


class EigenPhase(HybridBeamformer):
    """Take the phases of the mean covariance's eigenvectors, then apply the digital stages of Algorithm 1.

    The authors design only the transmitter. A hybrid receiver gets the same rule, on the covariance of what it
    receives. Dynamic subarrays are first set by the authors' greedy partition of the covariance.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    scans_channel = False
    sets_delays = False

    def __init__(self, num_streams: int, tx: Frontend, rx: Frontend | None = None, *, backend: str = "auto") -> None:
        super().__init__(num_streams, tx, rx)
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, covariance: Tensor | None = None) -> Design:
        """The design for a flat batch. A caller that has the ``scaled_covariance`` already may pass it."""
        return with_mmse_combiner(*self._run(channel, power, noise, covariance), noise)

    def _run(self, channel: Channel, power: Tensor, noise: Tensor, covariance: Tensor | None) -> tuple[Design, Tensor]:
        """The design without its digital combiner, and what the receiver's antennas get of it."""
        if covariance is None:
            covariance = scaled_covariance(channel, self.tx, power, noise)
        analog_precoder = functional.eigen_phase(covariance, self.tx)
        digital_precoder, received = functional.transmit_stage(channel, analog_precoder, self.num_streams, power, noise)
        analog_combiner = None
        if self.rx is not None:
            covariance = functional.receive_covariance(received.detach(), 1 / noise)
            analog_combiner = functional.eigen_phase(covariance, self.rx)
        return Design(analog_precoder, digital_precoder, analog_combiner), received
