"""The multi-user precoders of Section V."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import MultiUserBeamformer, scaled_covariance
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_count, check_number
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.multi_user import MULTI_USER_SCHEMES
from torchbf.kernels import work
from torchbf.traits import Traits


class MultiUserDigital(MultiUserBeamformer):
    """A fully digital precoder for single-antenna users. Differentiable.

    Args:
        digital: "wmmse", "zf", "rzf" or "mrt"; see ``functional.multi_user_precoder``.
        max_iterations: Of WMMSE.
        tolerance: WMMSE stops on a sample once an iteration gains no more than this share of its rate.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    workload = work.WMMSE

    def __init__(
        self,
        digital: str = "wmmse",
        *,
        max_iterations: int = 200,
        tolerance: float = 1e-5,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.digital = check_choice("digital", digital, MULTI_USER_SCHEMES)
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=0)
        self.tolerance = check_number("tolerance", tolerance, allow_zero=True)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def _traits(self) -> Traits:
        limits = {"max_iterations": self.max_iterations, "tolerance": self.tolerance}
        return replace(super()._traits(), digital_options=limits, is_digital=type(self).solve is MultiUserDigital.solve)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return self.behind(None, channel, power, noise, weights)

    def behind(self, analog: Tensor | None, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        """The design with this digital stage behind a given analog precoder."""
        effective = (
            dense(channel) if analog is None else functional.effective_channel(channel, analog, backend=self.backend)
        )
        precoder = functional.multi_user_precoder(
            effective,
            analog,
            power,
            noise,
            weights,
            scheme=self.digital,
            power_constraint=self.power_constraint,
            max_iterations=self.max_iterations,
            tolerance=self.tolerance,
            backend=self.backend,
            channel=channel,
        )
        return Design(analog, precoder, kind=self.link_kind)


class MultiUserHybrid(MultiUserDigital):
    """The paper's multi-user design: an analog stage as if the users cooperated, then a digital precoder.

    The analog precoder $V_RF$ is that of :class:`CoordinateDescent`, with the users as the antennas of one receiver.
    It ignores interference and weights. With $V_RF$ fixed, WMMSE then finds a local optimum of

        $max_{V_D} Σ_u β_u R_u   subject to   ‖V_RF V_D[k]‖² ≤ P$

    $V_D[k]$ is the digital precoder on subcarrier $k$, $R_u$ are the :func:`user_rates`, $β_u$ are the ``weights``, and
    $P$ is ``power``. Gradients flow through the digital stage, with the analog one held constant.

    Args:
        tx: The base station's hardware.
        digital: "wmmse", "zf", "rzf" or "mrt"; see ``functional.multi_user_precoder``.
        max_sweeps: The most passes over the phase shifters.
        max_iterations: Of WMMSE.
        tolerance: WMMSE stops on a sample once an iteration gains no more than this share of its rate.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Examples:
        Zero forcing removes all interference, but WMMSE gives more rate.

        >>> import torchbf
        >>> h = torchbf.IndependentUsers(torchbf.ClusteredChannel(8, 1, 2), 3).sample(1, seed=0)
        >>> wmmse = torchbf.MultiUserHybrid(torchbf.Frontend(3))(h)
        >>> zf = torchbf.MultiUserHybrid(torchbf.Frontend(3), "zf")(h)
        >>> bool(torchbf.user_rates(h, wmmse).sum() > torchbf.user_rates(h, zf).sum())
        True
    """

    scans_channel = False

    def __init__(
        self,
        tx: Frontend,
        digital: str = "wmmse",
        *,
        max_sweeps: int = 100,
        max_iterations: int = 200,
        tolerance: float = 1e-5,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(
            digital,
            max_iterations=max_iterations,
            tolerance=tolerance,
            power_constraint=power_constraint,
            backend=backend,
        )
        self.tx = check_frontend("tx", tx)
        tx.check_plain(type(self).__name__, "tx")
        self.max_sweeps = check_count("max_sweeps", max_sweeps, minimum=0)

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        covariance = scaled_covariance(channel, self.tx, power, noise)
        analog = functional.coordinate_descent(covariance, self.tx, max_sweeps=self.max_sweeps)
        return self.behind(analog, channel, power, noise, weights)
