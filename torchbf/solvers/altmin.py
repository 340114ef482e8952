"""The baselines of Yu, Shen, Zhang and Letaief."""

from __future__ import annotations

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice, check_count, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.altmin import ALTMIN_VARIANTS
from torchbf.kernels import work


class AltMin(HybridBeamformer):
    """Approximate the channel's singular vectors at each end, by alternating minimisation over all subcarriers.

    As in the authors' algorithms, streams share the power equally, and a hybrid combiner is fitted like the
    precoder. A fully digital receiver is MMSE. Not differentiable.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        variant: For a fully connected end, "manifold" (MO-AltMin) or "phase-extraction" (PE-AltMin). A
            partially connected end uses SDR-AltMin.
        max_iterations: The most alternations.
        tolerance: A sample stops once an alternation improves its fit by no more than this share.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    workload = work.ALTERNATION
    sets_switches = sets_delays = False
    digital_scheme = "equal-power"

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        variant: str = "manifold",
        max_iterations: int = 200,
        tolerance: float = 1e-5,
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.variant = check_choice("variant", variant, ALTMIN_VARIANTS)
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=0)
        self.tolerance = check_number("tolerance", tolerance, allow_zero=True)
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        channel = channel.detach()
        left, right = functional.singular_vectors(channel, self.num_streams)
        analog_precoder, digital_precoder = self._factor(right, self.tx)
        design = functional.scale_to_power(Design(analog_precoder, digital_precoder), power).to(channel.dtype)
        if self.rx is None:
            received = functional.precoded_channel(channel, design.analog_precoder, design.digital_precoder)
            return Design(
                design.analog_precoder, design.digital_precoder, None, functional.mmse_combiner(received, None, noise)
            )
        return Design(design.analog_precoder, design.digital_precoder, *self._factor(left, self.rx)).to(channel.dtype)

    def _factor(self, target: Tensor, frontend: Frontend) -> tuple[Tensor, Tensor]:
        return functional.alternating_minimization(target, frontend, self.variant, self.max_iterations, self.tolerance)
