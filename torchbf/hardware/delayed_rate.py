"""The true rate behind delay lines, and climbing the delays together with the phases.

Subcarrier ``k`` passes through ``A[k] = V ⊙ D[k]``. That matrix is never formed: a run of phase shifters shares its
entry of ``D[k]``, so the channel is multiplied by ``V`` run by run, and only the small products are delayed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbf.delay_lines import Band, bound_delays, shortest_delays
from torchbf.frontend import Frontend
from torchbf.functional.linalg import identity_like, inverse_cholesky
from torchbf.hardware.steps import climb
from torchbf.kinds.analog_rates import Objective
from torchbf.tensors import constant, widen

_RIDGE = 1e-5  # of a column's energy: it keeps coinciding columns apart, and is well above single precision's error
_RADIANS_PER_DELAY = 2 * math.pi / math.sqrt(12)  # the RMS angle by which a delay of 1 turns the band


class DelayedObjective:
    """An objective with fixed delay lines behind the phase shifters.

    Args:
        objective: The rate without delay lines.
        frontend: Hardware with delay lines.
        delays: ``(..., lines, chains)``.
        band: The subcarriers of ``objective.view``.
    """

    backend = "torch"

    def __init__(self, objective: Objective, frontend: Frontend, delays: Tensor, band: Band) -> None:
        self.objective, self.view, self.delays, self.band = objective, objective.view, delays, band
        antennas = self.view.shape[-1]
        runs = frontend.runs(antennas)
        longest = max(stop - start for start, stop in runs)
        # Short runs are filled up with an extra antenna that is zero.
        members = tuple((*range(start, stop), *(antennas,) * (longest - stop + start)) for start, stop in runs)
        places = tuple(run * longest + i for run, (start, stop) in enumerate(runs) for i in range(stop - start))
        self._members, self._places = (constant(x, torch.long, self.view.device) for x in (members, places))
        self._channel = pad(self.view.flatten(-3, -2), (0, 1))[..., self._members].transpose(-3, -2).contiguous()
        self._energy = frontend.num_phase_shifters(antennas) / frontend.rf_chains

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        return self.evaluate(analog, self.delays)[:2]

    def evaluate(self, analog: Tensor, delays: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rate at any delays, and its gradients by the analog matrix and by the delays."""
        runs, lines = len(self._members), delays.shape[-2]
        shifters = pad(analog, (0, 0, 0, 1))[..., self._members, :]
        # From here on the axes are (..., runs, subcarriers, rows or chains, chains).
        turns = self.band.responses(delays, analog.dtype).transpose(-3, -2).unsqueeze(-2).tile(runs // lines, 1, 1, 1)
        pair_turns = turns.mH * turns
        products = (self._channel @ shifters).unflatten(-2, self.view.shape[-3:-1]) * turns
        grams = (shifters.mH @ shifters).unsqueeze(-3) * pair_turns

        gram = widen(grams.sum(-4))
        whitener = inverse_cholesky(gram + _RIDGE * self._energy * identity_like(gram)).mH
        white = widen(products.sum(-4)) @ whitener
        rate, slope = self.objective.sensitivity(white)

        # The gradient by A[k] is H[k]ᴴ · by_product − A[k] · by_gram.
        by_product = slope @ whitener.mH * (2 / (math.log(2) * self.view.shape[-3]))
        by_gram = (whitener @ (white.mH @ by_product)).to(analog.dtype).unsqueeze(-4)
        by_product = by_product.to(analog.dtype).unsqueeze(-4)
        gradient = ((by_product.conj() * turns).flatten(-3, -2).mT @ self._channel).mH
        gradient = gradient - shifters @ (by_gram * pair_turns.conj()).sum(-3)
        pull = ((products.conj() * by_product).sum(-2) - (grams * by_gram.mT).sum(-1)).imag
        by_delay = (pull * self.band.phase_slopes(pull.device).to(pull.dtype)[:, None]).sum(-2)
        return rate, gradient.flatten(-3, -2)[..., self._places, :], by_delay.unflatten(-2, (-1, lines)).sum(-3)

    def sensitivity(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The rate behind orthonormal beams, and its derivative. Delays change only the beams, and not this."""
        return self.objective.sensitivity(white)

    def flatten(self) -> Any:
        """No compiled twin takes delays, which ``backend`` tells the steps."""
        raise NotImplementedError("no compiled twin takes delay lines")


class _FreeDelays:
    """The rate of a matrix that has, below the phase shifters, one more phase for each line: its change of delay."""

    backend = "torch"

    def __init__(self, objective: DelayedObjective, frontend: Frontend) -> None:
        self.objective, self.view, self.limit = objective, objective.view, frontend.max_delay
        self.sensitivity, self.flatten = objective.sensitivity, objective.flatten
        self.origin, antennas = objective.delays, objective.view.shape[-1]
        if self.limit is not None:  # leave as much room above as below
            self.origin = self.origin + (self.limit - self.origin.amax(-2, keepdim=True)) / 2
        self.run_length = frontend.num_phase_shifters(antennas) / self.origin.shape[-2:].numel()

    def split(self, joint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The phase shifters, the delays that the other rows ask for, and those rows."""
        analog, changes = joint.split([self.view.shape[-1], self.origin.shape[-2]], -2)
        return analog, self.origin + changes.angle() / _RADIANS_PER_DELAY, changes

    def clamp(self, delays: Tensor) -> Tensor:
        """What the lines can set."""
        return delays if self.limit is None else delays.clamp(0, self.limit)

    def __call__(self, analog: Tensor) -> tuple[Tensor, Tensor]:
        analog, asked, changes = self.split(analog)
        delays = self.clamp(asked)
        rate, gradient, by_delay = self.objective.evaluate(analog, delays)
        # A line moves as far as the mean of its phase shifters would, and not further beyond its bound.
        by_change = by_delay * ((asked - delays) * by_delay <= 0) / (_RADIANS_PER_DELAY * self.run_length)
        return rate, torch.cat([gradient, 1j * changes * by_change], -2)


def climb_delays(
    objective: DelayedObjective, analog: Tensor, frontend: Frontend, step_sizes: Sequence[float], momentum: float
) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`~torchbf.ascent.climb` on phases and delays together. Returns both, and their rate."""
    free = _FreeDelays(objective, frontend)
    start = torch.cat([analog, torch.ones_like(objective.delays, dtype=analog.dtype)], -2)
    joint, rate = climb(free, start, frontend, step_sizes, momentum)
    analog, delays, _ = free.split(joint)
    delays = shortest_delays(free.clamp(delays), objective.band.size)
    return analog.contiguous(), bound_delays(delays, frontend.max_delay), rate
