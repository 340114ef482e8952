"""The rate ascent, cut to a few steps whose coefficients are learned."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbf.ascent.scouting import set_up
from torchbf.beamformer import HybridBeamformer, MultiUserBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.linalg import eigvalsh
from torchbf.hardware import Ends, stage_of
from torchbf.hardware.steps import ascent_step, compiled_steps
from torchbf.kinds import MULTI_USER, SINGLE_USER
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.starts import attenuated, equalize_users, strongest_beams
from torchbf.networks.layers import AnalogOutput, Dense, DigitalStage, MultiUserDigitalStage

_UNTRAINED_STEP = 0.3
_UNTRAINED_MOMENTUM = 0.5
_FLAT = 0.02  # the start leaves up to half of this on a single path, and clustered channels have four times as much


class _LearnedSteps(nn.Module):
    """Ascent steps on one end. A small network sets their sizes and momenta from the rate at the start.

    The rate measures the SNR after beamforming, whatever the channel's units and the array's size.
    """

    def __init__(self, frontend: Frontend, steps: int) -> None:
        super().__init__()
        self.frontend, self.steps = frontend, steps
        self.coefficients = nn.Sequential(Dense(1, 8), nn.Tanh(), Dense(8, 2 * steps).zeroed())

    def forward(self, objective: Objective, analog: Tensor, streams: float | Tensor) -> Tensor:
        rate, gradient = objective(analog)
        # Bounded, so that an SNR far from the training's gets the coefficients of the nearest one seen.
        level = ((rate.detach() / (streams + 1e-30) - 6) / 6).tanh().to(analog.dtype.to_real())
        learned = self.coefficients(level[:, None])
        sizes, momenta = _UNTRAINED_STEP * learned[:, 0::2].exp(), _UNTRAINED_MOMENTUM + learned[:, 1::2]
        sizes = sizes * _has_slope(gradient, analog, rate.clamp(max=streams))[:, None]
        if (moved := compiled_steps(objective, analog, self.frontend, sizes, momenta)) is not None:
            return moved
        previous = analog
        each = zip(sizes.T[..., None, None].unbind(), momenta.T[..., None, None].unbind(), strict=True)
        for step, (size, momentum) in enumerate(each):
            if step:
                _, gradient = objective(analog)
            gradient = _detached_where_singular(gradient, analog, rate)
            analog, previous = ascent_step(analog, previous, gradient, self.frontend, size, momentum), analog
        return analog


@torch.no_grad()
def _has_slope(gradient: Tensor, analog: Tensor, rate: Tensor) -> Tensor:
    """Whether moving every phase shifter by a radian promises a share of ``rate``, which is at most a bit a stream.

    A step has its full size however small the gradient is, so from an optimum it would follow rounding errors.
    """
    return torch.linalg.vector_norm(gradient * analog, 1, (-2, -1)) > _FLAT * rate


def _detached_where_singular(gradient: Tensor, analog: Tensor, rate: Tensor) -> Tensor:
    """The same gradient, held constant in training on the samples where its own derivative has no bound.

    That is where columns nearly coincide or nothing is left to gain, as with line of sight or at low SNR.
    """
    if not gradient.requires_grad:
        return gradient
    with torch.no_grad():
        spread = eigvalsh(analog.mH @ analog)
        regular = (spread[:, 0] > 1e-3 * spread[:, -1]) & (gradient.abs().sum(-2).amin(-1) > 1e-4 * rate)
    return torch.where(regular[:, None, None], gradient, gradient.detach())


class UnfoldedAscent(HybridBeamformer):
    """``RateAscent``'s step with learned coefficients that depend on the SNR, for any array size.

    It starts from three sweeps of coordinate descent. The ends then take turns, each turn on other subcarriers.
    Quantised phases are rounded at the end. Switches and delays are set as the ascent first sets them, and the steps
    then move only the phases.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        rounds: Turns of each end.
        steps: Steps in a turn.
        subcarriers: The most subcarriers that a turn looks at.
    """

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        rounds: int = 4,
        steps: int = 3,
        subcarriers: int = 8,
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.rounds, self.steps = check_count("rounds", rounds), check_count("steps", steps)
        self.subcarriers = check_count("subcarriers", subcarriers)
        self.tx_turns = nn.ModuleList(_LearnedSteps(tx, steps) for _ in range(rounds))
        self.rx_turns = nn.ModuleList(_LearnedSteps(rx, steps) for _ in range(rounds)) if rx else None
        self.tx_output, self.rx_output = AnalogOutput(tx), AnalogOutput(rx) if rx else None
        self.digital = DigitalStage(num_streams)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        link = Link(channel, power / noise, self.num_streams, kind=SINGLE_USER)
        streams = link.kind.weighted_streams(link)
        ends = Ends(self.tx, self.rx).map(Frontend.unquantised)
        seen = attenuated(link) if self.tx.wiring.is_fixed and self.tx.wiring.is_disjoint else link
        precoder, combiner, _, tx_delays, rx_delays = _start(seen, link, ends)
        for turn, tx_turn in enumerate(self.tx_turns):
            part = link.sketch(self.subcarriers, turn)
            objective = stage_of(self.tx).behind(part.transmitter(combiner, rx_delays), tx_delays, part.band)
            precoder = tx_turn(objective, precoder, streams)
            if self.rx is not None and self.rx_turns is not None:
                objective = stage_of(self.rx).behind(part.receiver(precoder, tx_delays), rx_delays, part.band)
                combiner = self.rx_turns[turn](objective, combiner, streams)
        combiner = None if self.rx_output is None else self.rx_output(combiner)
        return self.digital(
            channel,
            self.tx_output(precoder),
            combiner,
            power,
            noise,
            precoder_delays=tx_delays,
            combiner_delays=rx_delays,
        )


class MultiUserUnfoldedAscent(MultiUserBeamformer):
    """``MultiUserRateAscent``'s step with learned coefficients, for any array size and number of users.

    Args:
        tx: The base station's hardware.
        steps: Ascent steps.
        subcarriers: The most subcarriers that the steps look at.
    """

    digital_scheme = "wmmse"

    def __init__(self, tx: Frontend, steps: int = 8, subcarriers: int = 8) -> None:
        super().__init__()
        self.tx = check_frontend("tx", tx)
        self.steps, self.subcarriers = check_count("steps", steps), check_count("subcarriers", subcarriers)
        self.turn = _LearnedSteps(tx, steps)
        self.output, self.digital = AnalogOutput(tx), MultiUserDigitalStage()

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        link = Link(channel, power / noise, 1, weights, kind=MULTI_USER)
        part = link.sketch(self.subcarriers)
        with torch.no_grad():
            start = _start(equalize_users(part), link, Ends(self.tx.unquantised(), None))
        objective = stage_of(self.tx).behind(part.transmitter(None), start.precoder_delays, part.band)
        precoder = self.output(self.turn(objective, start.precoder, link.kind.weighted_streams(link)))
        return self.digital(channel, precoder, power, noise, weights, precoder_delays=start.precoder_delays)


def _start(seen: Link, link: Link, ends: Ends) -> Candidate:
    """The strongest beams of ``seen``, with any switches and delays then set for ``link``. It is not scored."""
    beams = Candidate(*strongest_beams(seen, *ends.free()), link.snr)
    if ends == ends.map(Frontend.plain):
        return beams
    with torch.no_grad():
        return set_up(link, ends, beams)
