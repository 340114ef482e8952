"""Layers that turn any network's output into a feasible design, and its input into features."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import check_frontend
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.tensors import no_autocast


class UnitModulus(nn.Module):
    """Complex entries become ``x / |x|``, and 1 for 0. Real entries are phases in radians."""

    def forward(self, values: Tensor) -> Tensor:
        if values.is_complex():
            return functional.unit_phase(values)
        phases = values.to(torch.promote_types(values.dtype, torch.float32))
        return torch.complex(phases.cos(), phases.sin())


class PhaseQuantizer(nn.Module):
    """Rounds unit-modulus entries to ``phase_bits`` exactly. The gradient passes straight through."""

    def __init__(self, phase_bits: int) -> None:
        super().__init__()
        self.phase_bits = check_count("phase_bits", phase_bits)

    def forward(self, values: Tensor) -> Tensor:
        return functional.unit_phase(values, self.phase_bits) + (values - values.detach())


class SubarrayMask(nn.Module):
    """Zeroes the entries of ``(..., antennas, chains)`` where the front end has no phase shifter."""

    def __init__(self, frontend: Frontend) -> None:
        super().__init__()
        self.frontend = check_frontend("frontend", frontend)

    def forward(self, values: Tensor) -> Tensor:
        if values.ndim < 2 or values.shape[-1] != self.frontend.rf_chains:
            raise ValueError(f"values must be (..., antennas, {self.frontend.rf_chains}), got {tuple(values.shape)}")
        return torch.where(self.frontend.mask(values.shape[-2], values.device), values, 0.0)


class AnalogOutput(nn.Sequential):
    """All that a front end needs: complex values or real phases ``(..., antennas, chains)`` become feasible."""

    def __init__(self, frontend: Frontend) -> None:
        bits = check_frontend("frontend", frontend).phase_bits
        super().__init__(UnitModulus(), *([] if bits is None else [PhaseQuantizer(bits)]), SubarrayMask(frontend))


class DigitalStage(nn.Module):
    """Completes analog matrices with the optimal digital precoder and the MMSE combiner.

    In the backward pass the digital stages are constant but for their power. They are optimal, so the rate's
    gradient by the analog matrices is exact all the same, and no eigendecomposition is differentiated.
    """

    def __init__(self, num_streams: int) -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)

    def forward(
        self,
        channel: Channel,
        analog_precoder: Tensor,
        analog_combiner: Tensor | None = None,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
    ) -> Design:
        precoder = analog_precoder.to(channel.dtype)
        combiner = None if analog_combiner is None else analog_combiner.to(channel.dtype)
        with torch.no_grad(), no_autocast(channel.device):
            design = functional.complete_design(channel, precoder, combiner, self.num_streams, power, noise)
        return _hold_power(design, power)


class MultiUserDigitalStage(nn.Module):
    """Completes an analog precoder with WMMSE, which is held constant as in :class:`DigitalStage`."""

    link_kind = "multi-user"

    def forward(
        self,
        channel: Channel,
        analog_precoder: Tensor,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
    ) -> Design:
        precoder = analog_precoder.to(channel.dtype)
        with torch.no_grad(), no_autocast(channel.device):
            effective = functional.effective_channel(channel, precoder)
            digital = functional.multi_user_precoder(effective, precoder, power, noise, weights)
        return _hold_power(Design(precoder, digital, kind=self.link_kind), power)


def _hold_power(design: Design, power: float | Tensor) -> Design:
    """Let the gradient see that a changed analog precoder would be scaled back to the power."""
    assert design.analog_precoder is not None
    if not (design.analog_precoder.requires_grad and torch.is_grad_enabled()):
        return design
    with no_autocast(design.digital_precoder.device):
        return replace(design, digital_precoder=functional.scale_to_power(design, power).digital_precoder)


def covariance_features(covariance: Tensor) -> Tensor:
    """A covariance ``(..., n, n)`` as ``(..., n²)`` real numbers of order 1, whatever the channel's scale."""
    mean = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    return ((covariance.real.triu() + covariance.imag.tril(-1)) / torch.where(mean > 0, mean, 1.0)).flatten(-2)


class Dense(nn.Linear):
    """A linear layer that works in its input's precision, so that a network follows its channel's."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input.dtype), self.bias.to(input.dtype))

    def zeroed(self) -> Dense:
        """This layer, set to give zero until it is trained."""
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)
        return self
