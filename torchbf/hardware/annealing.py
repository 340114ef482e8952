"""Setting the switches of dynamic subarrays by annealing.

Around the present beams the rate is close to ``tr(Bᴴ R B)``, for orthonormal beams ``B`` and a covariance ``R`` in
which each stream is weighted by what it adds to the rate. On that cheap model, every antenna first belongs to all
chains in shares, which harden as a temperature falls. The true rate then judges the outcomes.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.linalg import leading_eigenpairs, orthonormal_basis
from torchbf.functional.phases import unit_phase
from torchbf.functional.switches import assign_switches
from torchbf.hardware.steps import keep_better
from torchbf.kinds.analog_rates import Objective
from torchbf.tensors import safe_rsqrt, wide_real, widen

_SUBARRAY_GAIN = 0.5  # about the share of a fully connected beam's power that subarrays keep
_MODE_TOLERANCE = 1e-5
_TINY = 1e-12


class _Cooling(NamedTuple):
    hottest: float
    steps: int
    disturbances: tuple[float, ...]


# Temperatures are shares of a chain's mean gain for one antenna. Above 0.3 the chains merge, and below 0.04 no
# antenna moves. Each disturbance is the share of a start that is replaced by an irregular pattern.
_FIRST = _Cooling(hottest=0.25, steps=24, disturbances=(0.0, 1.0, 1.0, 1.0))
_AGAIN = _Cooling(hottest=0.15, steps=14, disturbances=(0.0, 0.8))
_COLDEST = 0.045


def switches_from_beams(objective: Objective, beams: Tensor, frontend: Frontend) -> tuple[Tensor, Tensor]:
    """Dynamic subarrays that serve what fully connected ``beams`` ``(..., antennas, chains)`` do, and their rate."""
    covariance = _weighted_covariance(objective, orthonormal_basis(beams, _SUBARRAY_GAIN))
    outcomes = _anneal(covariance, beams / frontend.rf_chains, frontend, 0, _FIRST)
    return functools.reduce(keep_better, ((analog, objective(analog)[0]) for analog in outcomes))


def reswitch(objective: Objective, analog: Tensor, frontend: Frontend, turn: int) -> tuple[Tensor, Tensor]:
    """The best of feasible ``analog`` and its reannealed forms, and its rate. Each ``turn`` disturbs it differently."""
    covariance = _weighted_covariance(objective, orthonormal_basis(analog))
    outcomes = _anneal(covariance, analog, frontend, turn + 1, _AGAIN)
    return functools.reduce(keep_better, ((each, objective(each)[0]) for each in (analog, *outcomes)))


def _weighted_covariance(objective: Objective, basis: Tensor) -> Tensor:
    """``Σ_k H[k]ᴴ W[k] H[k]`` at unit trace, where ``W[k] E[k]`` is the rate's derivative at ``E[k] = H[k] B``.

    Its diagonal is then dropped. That adds the same to every assignment, and would only hold antennas in place.
    """
    view = objective.view
    white = widen(view @ basis.unsqueeze(-3))
    slope = objective.sensitivity(white)[1]
    inner = white.mH @ slope
    values, vectors = leading_eigenpairs((inner + inner.mH) / 2, inner.shape[-1])
    roots = slope @ (vectors * safe_rsqrt(values, values > _MODE_TOLERANCE * values[..., :1].abs()).unsqueeze(-2))
    rows = (roots.mH.to(view.dtype) @ view).flatten(-3, -2)
    covariance = rows.mH @ rows
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    trace = diagonal.real.sum(-1)[..., None, None]
    return (covariance - torch.diag_embed(diagonal)) / torch.where(trace > 0, trace, 1.0)


def _anneal(covariance: Tensor, start: Tensor, frontend: Frontend, turn: int, cooling: _Cooling) -> list[Tensor]:
    """One feasible matrix for each disturbance of ``start``.

    An antenna adds ``2 |R v|_n / N − vᴴ R v / N²`` to the model by joining a chain with the beam ``v`` on ``N``
    antennas. The state is real, ``(..., starts · chains, 2, antennas)``, which torch works on several times faster.
    """
    (antennas, chains), (hottest, steps, disturbances) = start.shape[-2:], cooling
    count = len(disturbances) * chains * antennas
    index = torch.arange(turn * count, (turn + 1) * count, dtype=wide_real(start.device), device=start.device)
    patterns = (1j * index.square()).exp().reshape(-1, chains, antennas).to(start.dtype) / chains
    beams = torch.stack(
        [start.mT * (1 - d) + d * pattern for d, pattern in zip(disturbances, patterns, strict=True)], -3
    )
    shares, state = beams.abs(), torch.stack([beams.real, beams.imag], -2)
    real, imaginary = covariance.mT.real, covariance.mT.imag
    matrix = torch.cat([torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)], -2)
    for step in range(steps):
        sizes = shares.sum(-1, keepdim=True) + 1e-3
        pulls = (state.flatten(-2).flatten(-3, -2) @ matrix).view_as(state)
        prices = (state * pulls).sum((-2, -1)).unsqueeze(-1) / sizes.square()
        phases, gains = _best_phases(pulls, frontend.phase_bits)
        temperature = hottest * (_COLDEST / hottest) ** (step / (steps - 1))
        scale = 1 / (temperature * prices.abs().mean(-2, keepdim=True) + _TINY)
        scores = torch.addcmul(prices * scale / -2, gains, scale / sizes)
        shares = scores.softmax(-2)
        state = phases * shares.unsqueeze(-2)
    settings = unit_phase(torch.complex(*phases.unbind(-2)).mT, frontend.phase_bits)
    return [each.contiguous() for each in torch.where(assign_switches(scores.mT), settings, 0.0).unbind(-3)]


def _best_phases(pulls: Tensor, phase_bits: int | None) -> tuple[Tensor, Tensor]:
    """The settings ``(..., 2, antennas)`` that follow the pulls best, and how far along the pulls they reach."""
    real, imaginary = pulls.unbind(-2)
    if phase_bits is None:
        gains = (real.square().addcmul_(imaginary, imaginary) + _TINY**2).sqrt_()
        return pulls / gains.unsqueeze(-2), gains
    spacing = 2 * math.pi / 2**phase_bits
    angles = (torch.atan2(imaginary, real) / spacing).round() * spacing
    phases = torch.stack([angles.cos(), angles.sin()], -2)
    return phases, (phases * pulls).sum(-2)
