"""Precoders and combiners for users with several antennas."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import MultiUserMimoBeamformer
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_count, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.mimo.block_diagonal import dft_combiners, equal_gain_precoder
from torchbf.kernels import work
from torchbf.traits import Traits


class MultiUserMimoDigital(MultiUserMimoBeamformer):
    """Fully digital WMMSE with matrix weights: the reference for users with several antennas. Not differentiable.

    It starts in four ways, and no subcarrier ends below block diagonalisation.

    Args:
        num_streams: Data streams for each user.
        max_iterations: Of WMMSE.
        tolerance: WMMSE stops on a sample once an iteration gains no more than this share of its rate.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    workload = work.MIMO_WMMSE

    def __init__(
        self,
        num_streams: int,
        *,
        max_iterations: int = 200,
        tolerance: float = 1e-6,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams)
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=0)
        self.tolerance = check_number("tolerance", tolerance, allow_zero=True)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def _traits(self) -> Traits:
        return replace(super()._traits(), is_digital=type(self).solve is MultiUserMimoDigital.solve)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return functional.mimo_design(
            channel,
            None,
            None,
            self.num_streams,
            power,
            noise,
            weights,
            power_constraint=self.power_constraint,
            max_iterations=self.max_iterations,
            tolerance=self.tolerance,
        )


class BlockDiagonalization(MultiUserMimoBeamformer):
    """Send each user's streams where no other user's receive chains can hear them. Not differentiable.

    The analog stages are Ni and Dong's (IEEE Transactions on Communications, 2016), made common to the band: each user
    takes its strongest DFT beams, and the base station points one chain at each of them.

    It needs ``(users − 1) · receive chains + num_streams`` transmit chains, where a fully digital end has a chain for
    each antenna. With fewer it raises an error, unless the channels' low rank leaves room. Streams of linearly
    dependent users are switched off, with a ``ZeroForcingWarning``. Blocked users and users of weight zero get nothing.

    Args:
        num_streams: Data streams for each user.
        tx: The base station's hardware; None is fully digital.
        rx: Each user's hardware; None is fully digital.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
    """

    digital_scheme = "bd"

    def __init__(
        self,
        num_streams: int,
        tx: Frontend | None = None,
        rx: Frontend | None = None,
        *,
        power_constraint: str = "subcarrier",
    ) -> None:
        super().__init__(num_streams, tx, rx)
        for name, frontend in (("tx", tx), ("rx", rx)):
            if frontend is not None:
                frontend.check_plain(type(self).__name__, name)
        self.power_constraint = budget_of(power_constraint).name

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor, scheme: str = "bd") -> Design:
        channel = dense(channel).detach()
        combiner = None if self.rx is None else dft_combiners(channel, self.rx)
        precoder = (
            None if self.tx is None else equal_gain_precoder(channel, combiner, self.num_streams, weights, self.tx)
        )
        return functional.mimo_design(
            channel,
            precoder,
            combiner,
            self.num_streams,
            power,
            noise,
            weights,
            scheme=scheme,
            power_constraint=self.power_constraint,
        )
