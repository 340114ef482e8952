"""Layers that turn any network's output into a feasible design, and its input into features."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count, check_shapes
from torchbf.delay_lines import bound_delays
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.switches import assign_switches
from torchbf.kinds import MULTI_USER, MULTI_USER_MIMO, SINGLE_USER, LinkKind
from torchbf.kinds.base import DigitalTerms, Pair
from torchbf.memory import check_array
from torchbf.tensors import has_derivative, no_autocast, safe_rsqrt, squared_magnitude, uncompiled


class UnitModulus(nn.Module):
    """Complex entries become ``x / |x|``, and 1 for 0. Real entries are phases in radians."""

    @uncompiled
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

    @uncompiled
    def forward(self, values: Tensor) -> Tensor:
        return functional.unit_phase(values, self.phase_bits) + (values - values.detach())


class SubarrayMask(nn.Module):
    """Zeroes the entries of ``(..., antennas, chains)`` where the front end has no phase shifter."""

    def __init__(self, frontend: Frontend) -> None:
        super().__init__()
        self.frontend = check_frontend("frontend", frontend)

    @uncompiled
    def forward(self, values: Tensor) -> Tensor:
        _check_analog(values, self.frontend)
        return torch.where(self.frontend.mask(values.shape[-2], values.device), values, 0.0)


class SwitchedOutput(nn.Module):
    """Sets dynamic subarrays from ``(..., antennas, chains)``: each antenna goes to the chain with its largest value.

    Complex values compete by modulus and give their phases. Real values are phases in radians, and compete as they
    are. No chain is left without an antenna. The gradient is that of a soft choice, so the switches are learned too.
    """

    def __init__(self, frontend: Frontend) -> None:
        super().__init__()
        self.frontend = check_frontend("frontend", frontend)
        if frontend.wiring.is_fixed:
            raise ValueError(f"frontend must have connection 'dynamic', got {frontend.connection!r}")

    @uncompiled
    def forward(self, values: Tensor) -> Tensor:
        _check_analog(values, self.frontend)
        phases = UnitModulus()(values)
        if values.is_complex():
            scores = squared_magnitude(values)
            total = scores.sum(-1, keepdim=True)
            soft = values * safe_rsqrt(total, total > 0)
        else:
            scores = values.to(phases.dtype.to_real())
            soft = phases * scores.softmax(-1)
        hard = functional.unit_phase(phases.detach(), self.frontend.phase_bits)
        return torch.where(assign_switches(scores.detach()), hard, 0.0) + (soft - soft.detach())


def _check_analog(values: Tensor, frontend: Frontend) -> None:
    if values.ndim < 2 or values.shape[-1] != frontend.rf_chains:
        raise ValueError(f"values must be (..., antennas, {frontend.rf_chains}), got {tuple(values.shape)}")
    frontend.check_antennas(values.shape[-2])


class AnalogOutput(nn.Sequential):
    """Complex values or real phases ``(..., antennas, chains)`` become a feasible analog matrix, switches included.

        $x ↦ x / |x|,   φ ↦ exp(j φ)$

    A complex value $x$ keeps its phase, and 0 becomes 1. A real value $φ$ is a phase in radians. Phases are then
    rounded to ``phase_bits``, with a gradient that passes straight through, and entries without a phase shifter become
    0. :class:`SwitchedOutput` says how switches are chosen. Delay lines have a layer of their own,
    :class:`DelayOutput`.

    Args:
        frontend: The hardware that the matrix must fit.

    Examples:
        >>> import torch, torchbf
        >>> layer = torchbf.networks.AnalogOutput(torchbf.Frontend(2, "partial", phase_bits=1))
        >>> phases = torch.tensor([[0.1, 0.2], [3.0, 0.3], [0.4, 3.1], [0.5, 0.6]])
        >>> layer(phases).real.int().tolist()
        [[1, 0], [-1, 0], [0, -1], [0, 1]]
    """

    def __init__(self, frontend: Frontend) -> None:
        bits = check_frontend("frontend", frontend).phase_bits
        if not frontend.wiring.is_fixed:
            super().__init__(SwitchedOutput(frontend))
        else:
            super().__init__(UnitModulus(), *([] if bits is None else [PhaseQuantizer(bits)]), SubarrayMask(frontend))


class DelayOutput(nn.Module):
    """Real values ``(..., lines, chains)``, in units of 1 / bandwidth, become delays that the front end can set.

    Each chain's values are shifted to start from 0, which changes no rate, and cut to ``max_delay``.
    """

    def __init__(self, frontend: Frontend) -> None:
        super().__init__()
        self.frontend = check_frontend("frontend", frontend)
        if frontend.delays is None:
            raise ValueError(f"frontend must have delays, got {frontend}")

    @uncompiled
    def forward(self, values: Tensor) -> Tensor:
        sizes = (self.frontend.delays, self.frontend.rf_chains)
        if values.is_complex() or values.shape[-2:] != sizes:
            raise ValueError(
                f"values must be real (..., {sizes[0]}, {sizes[1]}), got {values.dtype} {tuple(values.shape)}"
            )
        return bound_delays(values.to(torch.promote_types(values.dtype, torch.float32)), self.frontend.max_delay)


class DigitalStage(nn.Module):
    """Completes analog matrices with the optimal digital precoder and the MMSE combiner.

        $V_D[k] = (V_RFᴴ V_RF)^{−1/2} E[k] Γ[k]$

        $W_D[k] = (W_RFᴴ (H[k] V[k] V[k]ᴴ H[k]ᴴ + σ² I) W_RF)^{−1} W_RFᴴ H[k] V[k]$

    $V_RF$ and $W_RF$ are the analog matrices, $H[k]$ is the channel on subcarrier $k$, $V[k] = V_RF V_D[k]$, and $σ²$
    is ``noise``. $E[k]$ holds the strongest right singular vectors of $H[k]$ between the orthonormalised analog
    matrices. The diagonal $Γ[k]$ holds the roots of the powers that water-filling gives them.

    In the backward pass the digital stages are constant but for their power. They are optimal, so the rate's
    gradient by the analog matrices and delays is exact all the same, and no eigendecomposition is differentiated.

    Args:
        num_streams: Data streams on each subcarrier.

    Examples:
        A step along the gradient raises the rate.

        >>> import torch, torchbf
        >>> h = torchbf.ClusteredChannel(8, 2, 2).sample(1, seed=0)
        >>> stage = torchbf.networks.DigitalStage(num_streams=1)
        >>> def rate(phases):
        ...     return torchbf.spectral_efficiency(h, stage(h, (1j * phases).exp()))
        >>> phases = torch.arange(16.0).square().reshape(1, 8, 2).requires_grad_()
        >>> rate(phases).backward()
        >>> rate(phases + 0.1 * phases.grad) > rate(phases)
        tensor([True])
    """

    digital_scheme = "water-filling"

    def __init__(self, num_streams: int) -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)

    @uncompiled
    def forward(
        self,
        channel: Channel,
        analog_precoder: Tensor,
        analog_combiner: Tensor | None = None,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        *,
        precoder_delays: Tensor | None = None,
        combiner_delays: Tensor | None = None,
    ) -> Design:
        """The design with the best digital stages behind these analog ones.

        Args:
            channel: ``(..., subcarriers, rx, tx)``.
            analog_precoder: ``(..., tx, chains)``.
            analog_combiner: ``(..., rx, chains)``; None is a fully digital receiver.
            power: On each subcarrier, linear; a float or ``(...)``.
            noise: The noise variance, in the same form and unit.
            precoder_delays: Those of the transmitter's delay lines, ``(..., lines, chains)``.
            combiner_delays: Those of the receiver's.
        """
        analog, delays = (analog_precoder, analog_combiner), (precoder_delays, combiner_delays)
        return _complete(SINGLE_USER, channel, analog, delays, DigitalTerms(self.num_streams, power, noise))


class MultiUserDigitalStage(nn.Module):
    """Completes an analog precoder $V_RF$ with WMMSE, which finds a local optimum of

        $max_{V_D} Σ_u β_u R_u   subject to   ‖V_RF V_D[k]‖² ≤ P$

    $V_D[k]$ is the digital precoder on subcarrier $k$, $R_u$ are the :func:`user_rates`, $β_u$ are the ``weights``, and
    $P$ is ``power``. In the backward pass $V_D[k]$ is constant but for its power. Once WMMSE has converged, that gives
    the exact gradient of the weighted sum rate by $V_RF$.

    Examples:
        A step along the gradient raises the sum rate.

        >>> import torch, torchbf
        >>> h = torchbf.IndependentUsers(torchbf.ClusteredChannel(8, 1, 2), 2).sample(1, seed=0)
        >>> stage = torchbf.networks.MultiUserDigitalStage()
        >>> def rate(phases):
        ...     return torchbf.user_rates(h, stage(h, (1j * phases).exp())).sum(-1)
        >>> phases = torch.arange(16.0).square().reshape(1, 8, 2).requires_grad_()
        >>> rate(phases).backward()
        >>> rate(phases + 0.1 * phases.grad) > rate(phases)
        tensor([True])
    """

    link_kind, digital_scheme = "multi-user", "wmmse"

    @uncompiled
    def forward(
        self,
        channel: Channel,
        analog_precoder: Tensor,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        precoder_delays: Tensor | None = None,
    ) -> Design:
        """The design whose digital precoder maximises the weighted sum rate behind this analog one, locally.

        Args:
            channel: ``(..., subcarriers, users, tx)``.
            analog_precoder: ``(..., tx, chains)``. The rate's gradient reaches it.
            power: On each subcarrier, linear; a float or ``(...)``.
            noise: The noise variance, likewise.
            weights: The users' priorities, ``(..., users)``; None makes them all 1.
            precoder_delays: Those of any delay lines, ``(..., lines, chains)``.
        """
        return _complete(
            MULTI_USER,
            channel,
            (analog_precoder, None),
            (precoder_delays, None),
            DigitalTerms(1, power, noise, weights),
        )


class MultiUserMimoDigitalStage(nn.Module):
    """Completes the analog stages for users with several antennas: matrix-weighted WMMSE, and MMSE combiners.

    The channel is ``(..., users, subcarriers, rx, tx)`` and the analog combiner ``(..., users, rx, chains)``. The
    digital stages are held constant as in :class:`DigitalStage`, so the rate's gradient reaches both analog ones.

    Args:
        num_streams: Data streams for each user.
    """

    link_kind, digital_scheme = "multi-user-mimo", "wmmse"

    def __init__(self, num_streams: int) -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)

    @uncompiled
    def forward(
        self,
        channel: Channel,
        analog_precoder: Tensor,
        analog_combiner: Tensor | None = None,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        precoder_delays: Tensor | None = None,
        combiner_delays: Tensor | None = None,
    ) -> Design:
        """The design whose digital stages maximise the weighted sum rate behind these analog ones, locally.

        Args:
            channel: ``(..., users, subcarriers, rx, tx)``.
            analog_precoder: ``(..., tx, chains)``.
            analog_combiner: ``(..., users, rx, chains)``; None makes the users fully digital.
            power: On each subcarrier, linear; a float or ``(...)``.
            noise: The noise variance, in the same form and unit.
            weights: The users' priorities, ``(..., users)``; None makes them all 1.
            precoder_delays: Those of the base station's delay lines, ``(..., lines, chains)``.
            combiner_delays: Those of the users', ``(..., users, lines, chains)``.
        """
        analog, delays = (analog_precoder, analog_combiner), (precoder_delays, combiner_delays)
        return _complete(
            MULTI_USER_MIMO, channel, analog, delays, DigitalTerms(self.num_streams, power, noise, weights)
        )


def _complete(kind: LinkKind, channel: Channel, analog: Pair, delays: Pair, terms: DigitalTerms) -> Design:
    """``kind.complete`` in the channel's precision. Complex delays are left for the design's own check."""
    precoder, combiner = (None if matrix is None else matrix.to(channel.dtype) for matrix in analog)
    at_tx, at_rx = (d if d is None or d.is_complex() else d.to(channel.dtype.to_real()) for d in delays)
    with torch.no_grad(), no_autocast(channel.device):
        design = kind.complete(channel, (precoder, combiner), *terms, delays=(at_tx, at_rx))
    return hold_digital(design, terms.power).made_for(terms.noise, terms.power)


def hold_digital(design: Design, power: float | Tensor, power_constraint: str = "subcarrier") -> Design:
    """Hold the digital stages constant, but let the gradient see that the precoder is scaled back to the power."""
    combiner = design.digital_combiner  # no_grad has not stopped a forward-mode derivative
    design = replace(
        design,
        digital_precoder=design.digital_precoder.detach(),
        digital_combiner=None if combiner is None else combiner.detach(),
    )
    if not any(x is not None and has_derivative(x) for x in (design.analog_precoder, design.precoder_delays)):
        return design
    with no_autocast(design.digital_precoder.device):
        scaled = functional.scale_to_power(design, power, power_constraint)
        return replace(design, digital_precoder=scaled.digital_precoder)


@uncompiled
def covariance_features(covariance: Tensor) -> Tensor:
    """A covariance ``(..., n, n)`` as ``(..., n²)`` real numbers of order 1, whatever the channel's scale."""
    check_shapes(covariance=(covariance, "antennas antennas"))
    mean = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    return ((covariance.real.triu() + covariance.imag.tril(-1)) / torch.where(mean > 0, mean, 1.0)).flatten(-2)


class Dense(nn.Linear):
    """A linear layer that works in its input's precision, so that a network follows its channel's."""

    def reset_parameters(self) -> None:
        # Until they are first written, the weights take no memory.
        check_array("a network's layer", self.weight.shape, "outputs, inputs", self.weight.itemsize, self.weight)
        super().reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        if self.weight.dtype == self.bias.dtype == input.dtype:
            return super().forward(input)
        return nn.functional.linear(input, self.weight.to(input.dtype), self.bias.to(input.dtype))

    def zeroed(self) -> Dense:
        """This layer, set to give zero until it is trained."""
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)
        return self
