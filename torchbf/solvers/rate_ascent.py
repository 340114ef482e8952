"""Solvers that climb the true rate instead of the paper's bound."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchbf import ascent, kernels
from torchbf.ascent.driver import Entry, warm_candidate
from torchbf.beamformer import HybridBeamformer, MultiUserBeamformer, MultiUserMimoBeamformer, scaled_covariance
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.linalg import orthonormal_basis
from torchbf.functional.products import combined_channel
from torchbf.functional.subspace_rate import subspace_rate
from torchbf.hardware import Ends
from torchbf.kernels import work
from torchbf.kinds.link import Candidate, Link, link_of
from torchbf.kinds.starts import exact_beams
from torchbf.solvers.coordinate_descent import CoordinateDescent
from torchbf.solvers.eigen_phase import EigenPhase
from torchbf.solvers.multi_user import MultiUserHybrid
from torchbf.solvers.multi_user_mimo import BlockDiagonalization
from torchbf.tensors import widen
from torchbf.traits import ends_of, traits_of


class _Ascent(nn.Module):
    """What the ascents share. Each adds only its ``_starts``."""

    def _configure(self, effort: float, power_constraint: str, backend: str) -> None:
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def _starts(self, link: Link, channel: Channel, power: Tensor, noise: Tensor, ends: Ends) -> list[Entry]:
        raise NotImplementedError

    def _climb(self, channel: Channel, power: Tensor, noise: Tensor, weights: Any, warm: Candidate | None) -> Design:
        link = link_of(traits_of(self), channel, power, noise, weights, self.backend)
        starts = functools.partial(self._starts, link, channel, power, noise)
        return ascent.solve(link, self._ends(), starts, channel, power, noise, self.effort, warm)

    def _warm(self, start: Design | None, channel: Channel, sample_axes: int) -> Candidate | None:
        return None if start is None else warm_candidate(start, self._ends(), channel, sample_axes)

    def _ends(self) -> Ends:
        return Ends(**ends_of(self))  # type: ignore[arg-type]


class RateAscent(_Ascent, HybridBeamformer):
    """Maximise the spectral efficiency over both ends together, from the better of two published designs.

    The ends take turns. A step of the analog precoder $V_RF$, and likewise of the analog combiner, is

        $V_RF ← Π(V_RF + ν (V_RF − V_old) + η D)$

    $D$ is the gradient of the :func:`spectral_efficiency` with the best digital stages, with each column scaled to a
    root mean square of 1. $V_old$ is the matrix one step earlier, $ν$ is the momentum, and $η$ is a step size that
    shrinks. $Π$ keeps the phase of each connected entry and sets the others to 0. Quantised phases get a tabu search.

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

    Examples:
        >>> import torchbf
        >>> h = torchbf.ClusteredChannel(8, 4, 4).sample(2, seed=0)
        >>> tx = torchbf.Frontend(2, "partial")
        >>> paper = torchbf.CoordinateDescent(1, tx)(h)
        >>> ascent = torchbf.RateAscent(1, tx, effort=0.1)(h)
        >>> torchbf.spectral_efficiency(h, ascent) > torchbf.spectral_efficiency(h, paper)
        tensor([True, True])
    """

    workload = work.ASCENT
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
        self._configure(effort, power_constraint, backend)

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, *, start: Design | None = None
    ) -> Design:
        """Design a link for each channel, ``(..., subcarriers, rx, tx)``, with ``power`` on each subcarrier.

        ``power`` and the variance ``noise`` are linear. ``start`` is a warm start, such as the design for a moment
        earlier. The search climbs from it as well as from its own starts. The result is at least as good as its
        analog matrices are on this channel.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        warm = self._warm(start, channel, self.sample_axes)
        with self._solving(channel):
            return self.solve(flat, power, noise, warm).reshape_batch(channel.shape[:-3])

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, warm: Candidate | None = None) -> Design:
        return self._climb(channel, power, noise, None, warm)

    @torch.no_grad()
    def _starts(self, link: Link, channel: Channel, power: Tensor, noise: Tensor, ends: Ends) -> list[Entry]:
        paper = CoordinateDescent(self.num_streams, *ends, power_constraint=self.power_constraint)
        covariance = scaled_covariance(channel, ends.tx, power, noise)
        solvers = paper, EigenPhase(self.num_streams, *ends)
        designs, received = zip(*(one._run(channel, power, noise, covariance)[:2] for one in solvers), strict=True)
        seen = torch.stack(received)
        if ends.rx is not None:
            seen = combined_channel(seen, orthonormal_basis(torch.stack([one.analog_combiner for one in designs])))
        rates = subspace_rate(widen(seen) * noise.rsqrt()[:, None, None, None], None).mean(-1)
        published = [
            Candidate(one.analog_precoder, one.analog_combiner, rate) for one, rate in zip(designs, rates, strict=True)
        ]
        return [*published, *exact_beams(link, *ends)]


class _MultiUserAscent(_Ascent, MultiUserBeamformer):
    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        start: Design | None = None,
    ) -> Design:
        """Design the downlink for the users' ``weights``, ``(..., users)``, with ``power`` on each subcarrier.

        ``power`` and the variance ``noise`` are linear. ``start`` is a warm start, such as the design for a moment
        earlier. The search climbs from it as well as from its own starts.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        warm = self._warm(start, channel, self.sample_axes)
        with self._solving(channel):
            design = self.solve(flat, power, noise, self._prepare_weights(channel, weights), warm)
        return self._finish(design, channel)

    def solve(
        self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor, warm: Candidate | None = None
    ) -> Design:
        return self._climb(channel, power, noise, weights, warm)


class MultiUserRateAscent(_MultiUserAscent):
    """Maximise the weighted sum rate over the analog precoder too, with interference and weights in view.

        $max_{V_RF, V_D} Σ_u β_u R_u   subject to   ‖V_RF V_D[k]‖² ≤ P$

    $R_u$ are the :func:`user_rates`, $β_u$ are the ``weights``, and $P$ is ``power``. The analog precoder $V_RF$ takes
    the steps of :class:`RateAscent`, and WMMSE gives the digital one, $V_D[k]$, on each subcarrier $k$. Call it as
    ``solver(channel, power, noise, weights, start=None)``, on ``(..., subcarriers, users, tx)``.

    It also sets switches and delay lines. No channel ends below ``MultiUserHybrid``. Gradients flow through the digital
    stage, with the analog one held constant.

    Args:
        tx: The base station's hardware.
        effort: Trades time for rate: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Examples:
        >>> import torch, torchbf
        >>> h = torchbf.IndependentUsers(torchbf.ClusteredChannel(8, 1, 2), 2).sample(1, seed=0)
        >>> tx, weights = torchbf.Frontend(2), torch.tensor([3.0, 1.0])
        >>> paper = torchbf.MultiUserHybrid(tx)(h, weights=weights)
        >>> ascent = torchbf.MultiUserRateAscent(tx, effort=0.1)(h, weights=weights)
        >>> torchbf.user_rates(h, ascent) @ weights > torchbf.user_rates(h, paper) @ weights
        tensor([True])
    """

    workload = work.MULTI_USER_ASCENT
    scans_channel, digital_scheme = False, "wmmse"

    def __init__(
        self, tx: Frontend, *, effort: float = 1.0, power_constraint: str = "subcarrier", backend: str = "auto"
    ) -> None:
        super().__init__()
        self.tx = check_frontend("tx", tx)
        self._configure(effort, power_constraint, backend)

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")

    def _starts(self, link: Link, channel: Channel, power: Tensor, noise: Tensor, ends: Ends) -> list[Entry]:
        assert link.weights is not None
        return [
            MultiUserHybrid(ends.tx, power_constraint=self.power_constraint).solve(channel, power, noise, link.weights)
        ]


class MultiUserMimoAscent(_MultiUserAscent, MultiUserMimoBeamformer):
    """Maximise the weighted sum rate of users with several antennas, over every analog stage at once.

        $max_{V, W_u} Σ_u β_u R_u   subject to   ‖V[k]‖² ≤ P$

    $R_u$ are the :func:`user_rates`, $β_u$ are the ``weights``, and $P$ is ``power``. The analog stages of the precoder
    $V[k]$ and of each user's combiner $W_u[k]$ take the steps of :class:`RateAscent`, and WMMSE gives the digital ones.
    Call it as ``solver(channel, power, noise, weights, start=None)``, on ``(..., users, subcarriers, rx, tx)``.

    It starts from hybrid ``BlockDiagonalization``, and no channel ends below that. It also serves more streams than
    block diagonalisation can. Not differentiable.

    Args:
        num_streams: Data streams for each user.
        tx: The base station's hardware.
        rx: Each user's hardware; None is fully digital.
        effort: Trades time for rate: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Examples:
        >>> import torchbf
        >>> h = torchbf.IndependentUsers(torchbf.ClusteredChannel(4, 2, 1), 2).sample(1, seed=0)
        >>> hardware = 1, torchbf.Frontend(2), torchbf.Frontend(1)
        >>> baseline = torchbf.BlockDiagonalization(*hardware)(h)
        >>> ascent = torchbf.MultiUserMimoAscent(*hardware, effort=0.05)(h)
        >>> bool(torchbf.user_rates(h, ascent).sum() > torchbf.user_rates(h, baseline).sum())
        True
    """

    workload = work.MIMO_ASCENT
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
        self._configure(effort, power_constraint, backend)

    def _starts(self, link: Link, channel: Channel, power: Tensor, noise: Tensor, ends: Ends) -> list[Entry]:
        assert link.weights is not None
        baseline = BlockDiagonalization(self.num_streams, *ends, power_constraint=self.power_constraint)
        return [baseline.solve(channel, power, noise, link.weights, "bd-where-possible")]
