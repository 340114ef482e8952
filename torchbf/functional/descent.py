"""Coordinate descent on an analog beamformer (Section IV-A2)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_complex, check_count, check_number, check_shapes
from torchbf.frontend import Frontend
from torchbf.functional.linalg import identity_like, shifted_cholesky, shifted_log2det, solve_triangular
from torchbf.functional.phases import phase_alphabet, phase_codes
from torchbf.kernels.thresholds import LOADING_EPSILONS, NEGLIGIBLE_PULL
from torchbf.tensors import has_values, widen


def analog_objective(covariance: Tensor, analog: Tensor) -> Tensor:
    """``log2 det(I + Vᴴ F V)`` (eq. 19), with ``γ²/σ²`` folded into ``F``: ``(...)``. Differentiable."""
    check_shapes(covariance=(covariance, "antennas antennas"), analog=(analog, "antennas chains"))
    wide = widen(analog)
    return shifted_log2det(wide.mH @ widen(covariance) @ wide).to(covariance.dtype.to_real())


@kernels.takes_backend
def coordinate_descent(
    covariance: Tensor, frontend: Frontend, *, max_sweeps: int = 100, tolerance: float = 1e-4, backend: str = "auto"
) -> Tensor:
    """Maximise :func:`analog_objective` one phase shifter at a time (eqs. 20, 21), starting from all ones.

    Quantised phases are chosen inside the iteration. The diagonal of ``F`` is raised by 32 machine epsilons
    of its trace, which keeps it positive semi-definite despite rounding. Not differentiable.

    Args:
        covariance: Hermitian positive semi-definite ``(..., antennas, antennas)``: ``(γ²/σ²) F1`` for a
            precoder, ``F2 / (σ² τ)`` for a combiner.
        frontend: The hardware to design for.
        max_sweeps: The most passes over all phase shifters.
        tolerance: A sample stops once a sweep gains no more than this share of its objective.
        backend: "auto" or "torch".

    Returns:
        ``(..., antennas, chains)``.
    """
    return coordinate_descent_history(covariance, frontend, max_sweeps=max_sweeps, tolerance=tolerance)[0]


@kernels.takes_backend
def coordinate_descent_history(
    covariance: Tensor, frontend: Frontend, *, max_sweeps: int = 100, tolerance: float = 1e-4, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """:func:`coordinate_descent`, and its objective at the start and after each sweep.

    Returns:
        The analog matrix, and ``(..., max_sweeps + 1)`` in which a sample that stopped repeats its last value.
    """
    check_complex("covariance", covariance, ("antennas", "antennas"))
    if covariance.shape[-1] != covariance.shape[-2]:
        raise ValueError(f"covariance must be square, got shape {tuple(covariance.shape)}")
    frontend.check_antennas(covariance.shape[-1])
    check_count("max_sweeps", max_sweeps, minimum=0)
    check_number("tolerance", tolerance, allow_zero=True)
    covariance = covariance.detach()
    descend = kernels.find("coordinate_descent", backend, covariance, reference=_descend) or _descend
    return descend(covariance, frontend, max_sweeps, tolerance)


def _descend(covariance: Tensor, frontend: Frontend, max_sweeps: int, tolerance: float) -> tuple[Tensor, Tensor]:
    batch, antennas = covariance.shape[:-2], covariance.shape[-1]
    loaded = widen(covariance).reshape(-1, antennas, antennas)
    trace = loaded.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None]
    loaded = loaded + LOADING_EPSILONS * torch.finfo(covariance.dtype).eps * trace * identity_like(loaded)
    analog = frontend.mask(antennas, loaded.device).to(loaded.dtype).repeat(len(loaded), 1, 1)
    history = analog_objective(loaded, analog)[:, None].repeat(1, max_sweeps + 1)
    live = torch.arange(len(loaded), device=loaded.device)  # the samples that have not stopped
    for sweep in range(1, max_sweeps + 1):
        if len(live) == 0:
            break
        swept = _sweep(loaded, analog[live], frontend, _phase_rule(frontend, loaded, NEGLIGIBLE_PULL * trace[live]))
        previous, objective = history[live, sweep], analog_objective(loaded, swept)
        # Only rounding can make a sweep lose. Such a sweep is undone.
        kept = objective >= previous
        analog[live] = torch.where(kept[:, None, None], swept, analog[live])
        history[live, sweep:] = torch.where(kept, objective, previous)[:, None]
        if has_values(loaded):
            going = (objective - previous > tolerance * objective).nonzero().squeeze(1)
            live, loaded = live[going], loaded[going]
    analog = analog.to(covariance.dtype).reshape(*batch, antennas, frontend.rf_chains)
    return analog, history.to(covariance.dtype.to_real()).reshape(*batch, max_sweeps + 1)


def _phase_rule(frontend: Frontend, like: Tensor, negligible: Tensor) -> Callable[[Tensor], Tensor]:
    """Eq. (21): the best setting of a phase shifter, given its ``η``."""
    bits = frontend.phase_bits
    alphabet = phase_alphabet(bits or 1, like)
    one = alphabet[0]

    def choose(pull: Tensor) -> Tensor:
        pull = torch.where(pull.abs() > negligible, pull, one)
        return pull.sgn() if bits is None else alphabet[phase_codes(pull, bits)]

    return choose


def _sweep(covariance: Tensor, analog: Tensor, frontend: Frontend, choose: Callable[[Tensor], Tensor]) -> Tensor:
    analog = analog.clone(memory_format=torch.contiguous_format)
    for chain, (start, stop) in enumerate(frontend.spans(covariance.shape[-1])):
        others = analog.clone()
        others[..., chain] = 0
        image = covariance @ others
        factor = shifted_cholesky(others.mH @ image)
        explained = solve_triangular(factor, image[..., start:stop, :].mH, upper=False)
        coupling = covariance[..., start:stop, start:stop] - explained.mH @ explained  # G_j
        coupling.diagonal(dim1=-2, dim2=-1).zero_()
        column = analog[..., start:stop, chain].unsqueeze(-2).clone(memory_format=torch.contiguous_format)
        for row, entry in zip(coupling.split(1, -2), column.split(1, -1), strict=True):
            entry.copy_(choose((row * column).sum(-1, keepdim=True)))
        analog[..., start:stop, chain] = column.squeeze(-2)
    return analog
