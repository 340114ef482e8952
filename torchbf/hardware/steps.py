"""Climbing the true rate on one analog matrix: gradient steps for free phases, tabu search for quantised ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_shapes
from torchbf.frontend import Frontend, shared_mask
from torchbf.functional.phases import phase_alphabet, phase_codes, project_analog, unit_phase
from torchbf.kernels.problem import Problem, check_problem
from torchbf.kernels.thresholds import COLUMN_FLOOR
from torchbf.kinds.analog_rates import Objective, unflatten
from torchbf.kinds.link import beats
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen


def ascent_step(
    analog: Tensor,
    previous: Tensor,
    gradient: Tensor,
    frontend: Frontend,
    step_size: float | Tensor,
    momentum: float | Tensor,
) -> Tensor:
    """One projected heavy-ball step, ``Π(V + momentum · (V − V_previous) + step_size · Ĝ)``. Differentiable.

    Each column of ``Ĝ`` is the gradient's at unit RMS, so a step size is an angle of roughly that many radians,
    whatever the SNR and however little the chain carries. The result is not quantised.

    Args:
        analog: ``(..., antennas, chains)``.
        previous: The matrix one step earlier; ``analog`` itself at the start.
        gradient: Of the rate by ``analog``.
        frontend: Gives the subarrays. Switches stay as they are in ``analog``.
        step_size: A float, or a tensor that broadcasts to ``analog``.
        momentum: Likewise.
    """
    mask = _wiring(analog, frontend)
    moved = analog + momentum * (analog - previous) + step_size * _direction(gradient, mask)
    return project_analog(moved, frontend.unquantised()) if frontend.is_plain else unit_phase(moved) * mask


def climb(
    objective: Objective, analog: Tensor, frontend: Frontend, step_sizes: Sequence[float], momentum: float
) -> tuple[Tensor, Tensor]:
    """Take an :func:`ascent_step` of each size. Returns the best matrix met, the start included, and its rate."""
    _check_chains(analog, frontend)
    backend = objective.backend if frontend.is_plain else "torch"
    if twin := kernels.find("climb", backend, objective.view, analog, reference=_climb_flat):
        return twin(_problem(objective, analog), analog, frontend, step_sizes, momentum)
    return _climb(objective, analog, frontend, step_sizes, momentum)


def compiled_steps(
    objective: Objective, analog: Tensor, frontend: Frontend, step_sizes: Tensor, momenta: Tensor
) -> Tensor | None:
    """The matrix after an :func:`ascent_step` of each size and momentum, ``(..., steps)``; None if no twin applies."""
    _check_chains(analog, frontend)
    check_shapes(analog=(analog, "antennas chains"), step_sizes=(step_sizes, "steps"), momenta=(momenta, "steps"))
    tensors = objective.view, analog, step_sizes, momenta
    if frontend.is_plain and (twin := kernels.find("take_steps", objective.backend, *tensors)):
        return twin(_problem(objective, analog), analog, frontend, step_sizes, momenta)
    return None


def _check_chains(analog: Tensor, frontend: Frontend) -> None:
    if analog.ndim < 2 or analog.shape[-1] != frontend.rf_chains:
        raise ValueError(
            f"analog must be (..., antennas, {frontend.rf_chains}) for {frontend}, got {tuple(analog.shape)}"
        )


def _problem(objective: Objective, analog: Tensor) -> Any:
    """The objective for a twin, which does not call it, and so would pass by its checks."""
    problem: Any = objective.flatten()
    check_problem(problem, analog)
    return problem


def _climb_flat(problem: Problem, *arguments: Any) -> tuple[Tensor, Tensor]:
    return _climb(unflatten(problem), *arguments)


def _climb(
    objective: Objective, analog: Tensor, frontend: Frontend, step_sizes: Sequence[float], momentum: float
) -> tuple[Tensor, Tensor]:
    rate, gradient = objective(analog)
    best, previous = (analog, rate), analog
    for step_size in step_sizes:
        analog, previous = ascent_step(analog, previous, gradient, frontend, step_size, momentum), analog
        rate, gradient = objective(analog)
        best = keep_better(best, (analog, rate))
    return best


def tabu_search(
    objective: Objective, analog: Tensor, frontend: Frontend, moves: int, tenure: int = 10
) -> tuple[Tensor, Tensor]:
    """Search the quantised matrices, one phase shifter and one setting at a time.

    Each move is the one that the gradient favours most, even if it loses, and that phase shifter then rests for
    ``tenure`` moves (at most a quarter of their number), so the search leaves local optima. Every matrix on the
    way is scored by its true rate.

    Returns:
        The best matrix met, the rounded start included, and its rate.
    """
    if frontend.phase_bits is None:
        raise ValueError("tabu_search needs a frontend with phase_bits")
    _check_chains(analog, frontend)
    tenure = min(tenure, frontend.num_phase_shifters(analog.shape[-2]) // 4)
    backend = objective.backend if frontend.is_plain else "torch"
    if twin := kernels.find("tabu_search", backend, objective.view, analog, reference=_tabu_search_flat):
        return twin(_problem(objective, analog), analog, frontend, moves, tenure)
    return _tabu_search(objective, analog, frontend, moves, tenure)


def _tabu_search_flat(problem: Problem, *arguments: Any) -> tuple[Tensor, Tensor]:
    return _tabu_search(unflatten(problem), *arguments)


def _tabu_search(
    objective: Objective, analog: Tensor, frontend: Frontend, moves: int, tenure: int
) -> tuple[Tensor, Tensor]:
    assert frontend.phase_bits is not None
    alphabet, mask = phase_alphabet(frontend.phase_bits, analog), _wiring(analog, frontend)
    codes = phase_codes(analog, frontend.phase_bits)
    free_at = torch.where(mask, 0, moves + 1).expand_as(codes)
    positions = torch.arange(mask.shape[-2:].numel(), device=mask.device).reshape(mask.shape[-2:])
    best = None
    for move in range(moves + 1):
        analog = alphabet[codes] * mask
        rate, gradient = objective(analog)
        best = (analog, rate) if best is None else keep_better(best, (analog, rate))
        pull = analog.conj() * _direction(gradient, mask)
        gain = pull.real * (alphabet[1].real - 1) + pull.imag.abs() * alphabet[1].imag
        chosen = torch.where(free_at <= move, gain, -torch.inf).flatten(-2).argmax(-1)[..., None, None] == positions
        codes = (codes + chosen * torch.where(pull.imag > 0, 1, -1)) % len(alphabet)
        free_at = torch.where(chosen, move + 1 + tenure, free_at)
    assert best is not None
    return best


def keep_better(holder: tuple[Tensor, Tensor], challenger: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """For each sample, the better of two ``(analog, rate)`` pairs. Rounding error does not unseat the holder."""
    wins = beats(challenger[1], holder[1])
    return torch.where(wins[..., None, None], challenger[0], holder[0]), torch.where(wins, challenger[1], holder[1])


def _wiring(analog: Tensor, frontend: Frontend) -> Tensor:
    """Where the phase shifters are. With switches or delay lines, the matrix itself shows it."""
    return shared_mask(frontend, analog.shape[-2], analog.device) if frontend.is_plain else analog != 0


def _direction(gradient: Tensor, mask: Tensor) -> Tensor:
    wide = widen(gradient) * mask
    energy = squared_magnitude(wide).sum(-2, keepdim=True) / mask.sum(-2, keepdim=True)
    energy = energy + COLUMN_FLOOR * energy.mean(-1, keepdim=True)
    return (wide * safe_rsqrt(energy, energy > 0)).to(gradient.dtype)
