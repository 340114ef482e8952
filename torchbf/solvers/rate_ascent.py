"""Solvers that climb the true rate instead of the paper's bound."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import (
    HybridBeamformer,
    MultiUserBeamformer,
    MultiUserMimoBeamformer,
    check_frontend,
    scaled_covariance,
)
from torchbf.channels.multipath import Channel
from torchbf.checks import POWER_CONSTRAINTS, check_choice, check_finite, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.ascent import Link, ascend
from torchbf.functional.ascent.link import Candidate
from torchbf.functional.ascent.starts import exact_beams
from torchbf.functional.multi_user import weighted_rate
from torchbf.kinds import MULTI_USER, MULTI_USER_MIMO, SINGLE_USER
from torchbf.solvers.coordinate_descent import CoordinateDescent
from torchbf.solvers.eigen_phase import EigenPhase
from torchbf.solvers.hardware import best_design, improve_on_plain, warm_candidate
from torchbf.solvers.multi_user import MultiUserHybrid
from torchbf.solvers.multi_user_mimo import BlockDiagonalization
from torchbf.tensors import per_sample, widen


class RateAscent(HybridBeamformer):
    """Maximise the spectral efficiency over both ends together, from the better of two published designs.

    No channel ends below ``CoordinateDescent`` or ``EigenPhase``. It also sets switches and delay lines, and then no
    channel ends below its own result on fixed subarrays without delay lines. Gradients flow through the digital
    stages, with the analog ones held constant.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        effort: Trades time for rate: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    scans_channel = False

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        effort: float = 1.0,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS)
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, *, start: Design | None = None
    ) -> Design:
        """As every beamformer's. ``start`` is a warm start, such as the design for a moment earlier.

        The search climbs from it as well as from its own starts. The result is at least as good as its analog
        matrices are on this channel.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        warm = _warm_start(start, self.tx, self.rx, channel, self.sample_axes)
        with self._solving(channel):
            return self.solve(flat, power, noise, warm).reshape_batch(channel.shape[:-3])

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, warm: Candidate | None = None) -> Design:
        snr = (power / noise).detach()
        link = Link(channel.detach(), snr, self.num_streams, None, self.power_constraint, self.backend, SINGLE_USER)
        if self.tx.is_plain and (self.rx is None or self.rx.is_plain):
            return self._solve_plain(link, channel, power, noise, warm)
        plain = self._solve_plain(link, channel, power, noise, None)
        return improve_on_plain(link, self.tx, self.rx, plain, channel, power, noise, self.effort, warm)

    def _solve_plain(
        self, link: Link, channel: Channel, power: Tensor, noise: Tensor, warm: Candidate | None
    ) -> Design:
        tx, rx, constraint, backend = self.tx.plain(), self.rx and self.rx.plain(), self.power_constraint, self.backend
        paper = CoordinateDescent(self.num_streams, tx, rx, power_constraint=constraint, backend=backend)
        eigen_phase = EigenPhase(self.num_streams, tx, rx, backend=backend)
        with torch.no_grad():
            covariance = scaled_covariance(channel, tx, power, noise, backend)
            first, second = (solver.solve(channel, power, noise, covariance) for solver in (paper, eigen_phase))
            del covariance
            assert first.analog_precoder is not None and second.analog_precoder is not None
            others = [(second.analog_precoder, second.analog_combiner), *exact_beams(link, tx, rx)]
            warm_start = None if warm is None else link.score(*warm[:2])
            best = ascend(
                link, tx, rx, first.analog_precoder, first.analog_combiner, self.effort, warm_start, alternatives=others
            )
        return functional.complete_design(
            channel,
            best.precoder,
            best.combiner,
            self.num_streams,
            power,
            noise,
            power_constraint=constraint,
            backend=backend,
        )


class MultiUserRateAscent(MultiUserBeamformer):
    """Maximise the weighted sum rate over the analog precoder too, with interference and weights in view.

    No channel ends below ``MultiUserHybrid``. Switches and delay lines are as in ``RateAscent``. Gradients flow through
    the digital stage, with the analog one held constant.

    Args:
        tx: The base station's hardware.
        effort: Trades time for rate: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    scans_channel, digital_scheme = False, "wmmse"

    def __init__(
        self, tx: Frontend, *, effort: float = 1.0, power_constraint: str = "subcarrier", backend: str = "auto"
    ) -> None:
        super().__init__()
        self.tx = check_frontend("tx", tx)
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS)
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        start: Design | None = None,
    ) -> Design:
        """As every multi-user beamformer's. ``start`` is a warm start, as in :meth:`RateAscent.forward`."""
        flat, power, noise = self._prepare(channel, power, noise)
        warm = _warm_start(start, self.tx, None, channel, self.sample_axes)
        with self._solving(channel):
            design = self.solve(flat, power, noise, self._prepare_weights(channel, weights), warm)
        return self._finish(design, channel)

    def solve(
        self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor, warm: Candidate | None = None
    ) -> Design:
        snr = (power / noise).detach()
        link = Link(channel.detach(), snr, 1, weights.detach(), self.power_constraint, self.backend, MULTI_USER)
        if self.tx.is_plain:
            return self._solve_plain(link, channel, power, noise, weights, None if warm is None else warm.precoder)
        plain = self._solve_plain(link, channel, power, noise, weights, None)
        return improve_on_plain(link, self.tx, None, plain, channel, power, noise, self.effort, warm)

    def _solve_plain(
        self, link: Link, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor, warm: Tensor | None
    ) -> Design:
        paper = MultiUserHybrid(self.tx.plain(), power_constraint=self.power_constraint, backend=self.backend)
        designs = [paper.solve(channel, power, noise, weights)]
        assert designs[0].analog_precoder is not None
        with torch.no_grad():
            warm_start = None if warm is None else link.score(warm, None)
            best = ascend(link, paper.tx, None, designs[0].analog_precoder, None, self.effort, warm_start)
        # The ascent ranks by a short WMMSE. The converged one has the last word.
        designs += [
            paper.behind(analog, channel, power, noise, weights)
            for analog in (best.precoder, warm)
            if analog is not None
        ]
        with torch.no_grad():
            amplitude = per_sample(noise, noise, 3).rsqrt()
            received = (
                functional.precoded_channel(channel, d.analog_precoder, d.digital_precoder, backend=self.backend)
                for d in designs
            )
            rates = [weighted_rate(widen(r) * amplitude, weights.unsqueeze(-2)) for r in received]
        return best_design(designs, rates)


class MultiUserMimoAscent(MultiUserMimoBeamformer):
    """Maximise the weighted sum rate of users with several antennas, over every analog stage at once.

    It starts from hybrid ``BlockDiagonalization``, and no channel ends below that. It also serves more streams than
    block diagonalisation can. Not differentiable.

    Args:
        num_streams: Data streams for each user.
        tx: The base station's hardware.
        rx: Each user's hardware; None is fully digital.
        effort: Trades time for rate: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    tx: Frontend

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        effort: float = 1.0,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams, check_frontend("tx", tx), rx)
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = check_choice("power_constraint", power_constraint, POWER_CONSTRAINTS)
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        start: Design | None = None,
    ) -> Design:
        """As every such beamformer's. ``start`` is a warm start, as in :meth:`RateAscent.forward`."""
        flat, power, noise = self._prepare(channel, power, noise)
        warm = _warm_start(start, self.tx, self.rx, channel, self.sample_axes)
        with self._solving(channel):
            design = self.solve(flat, power, noise, self._prepare_weights(channel, weights), warm)
        return self._finish(design, channel)

    def solve(
        self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor, warm: Candidate | None = None
    ) -> Design:
        tx, rx, streams, constraint = (
            self.tx.plain(),
            self.rx and self.rx.plain(),
            self.num_streams,
            self.power_constraint,
        )
        with torch.no_grad():
            link = Link(channel, power / noise, streams, weights, constraint, self.backend, MULTI_USER_MIMO)
            baseline = BlockDiagonalization(streams, tx, rx, power_constraint=constraint)
            first = baseline.solve(channel, power, noise, weights, "bd-where-possible")
            assert first.analog_precoder is not None
            is_plain = (tx, rx) == (self.tx, self.rx)
            warm_start = link.score(*warm[:2]) if warm is not None and is_plain else None
            best = ascend(link, tx, rx, first.analog_precoder, first.analog_combiner, self.effort, warm_start)
            # The ascent ranks by a short WMMSE. The converged one has the last word.
            designs = [
                functional.mimo_design(channel, *found[:2], streams, power, noise, weights, power_constraint=constraint)
                for found in (best, warm_start)
                if found is not None
            ] + [first]
            plain = best_design(designs, [link.kind.rate(channel, design, noise, weights) for design in designs])
            if is_plain:
                return plain
            return improve_on_plain(link, self.tx, self.rx, plain, channel, power, noise, self.effort, warm)


def _warm_start(
    start: Design | None, tx: Frontend, rx: Frontend | None, channel: Channel, sample_axes: int
) -> Candidate | None:
    """A caller's ``start`` as a candidate that this hardware can set."""
    if start is None:
        return None
    combiner = None if rx is None else _warm_matrix(start, "analog_combiner", rx, channel, sample_axes)
    precoder = _warm_matrix(start, "analog_precoder", tx, channel, sample_axes)
    return warm_candidate(start, precoder, combiner, tx, rx)


def _warm_matrix(start: Design, name: str, frontend: Frontend, channel: Channel, sample_axes: int) -> Tensor:
    """A warm start's analog matrix, made feasible for this hardware, as a flat batch."""
    if not isinstance(start, Design):
        raise TypeError(f"start must be a Design, got {type(start).__name__}")
    matrix, batch = getattr(start, name), channel.shape[:-sample_axes]
    antennas = channel.shape[-1:] if name == "analog_precoder" else (*channel.shape[-sample_axes:-3], channel.shape[-2])
    sample = (*antennas, frontend.rf_chains)
    if matrix is None or matrix.shape not in (sample, (*batch, *sample)):
        raise ValueError(
            f"start.{name} must have shape {(*batch, *sample)}, got {None if matrix is None else tuple(matrix.shape)}"
        )
    check_finite(f"start.{name}", matrix, len(sample))
    feasible = functional.project_analog(matrix.detach().to(channel.device, channel.dtype), frontend)
    return feasible.expand(*batch, *sample).reshape(-1, *sample)
