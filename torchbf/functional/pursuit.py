"""Orthogonal matching pursuit (El Ayach et al., 2014), with one analog matrix for all subcarriers."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.frontend import Frontend
from torchbf.functional.digital import mmse_combiner
from torchbf.functional.linalg import orthonormalizer
from torchbf.functional.phases import unit_phase
from torchbf.tensors import per_sample, squared_magnitude, wide_real, widen


def beam_dictionary(antennas: int, oversampling: int = 4, device: torch.device | str = "cpu") -> Tensor:
    """A half-wavelength linear array's beams, uniform in ``sin φ``: ``(antennas, oversampling · antennas)``."""
    atoms = oversampling * antennas
    sines = 2 * torch.arange(atoms, dtype=wide_real(torch.device(device)), device=device) / atoms - 1
    return UniformArray(antennas).steering(sines.asin())


def pursue_precoder(target: Tensor, dictionary: Tensor, frontend: Frontend) -> tuple[Tensor, Tensor]:
    """Their Algorithm 1: choose the atoms whose least-squares fit best explains a precoder.

    Args:
        target: ``(..., subcarriers, antennas, streams)``.
        dictionary: ``(..., antennas, atoms)``. Only its phases are used, rounded to the hardware's.
        frontend: With subarrays, each chain chooses an atom cut to its own antennas.

    Returns:
        ``(..., antennas, chains)``, and the fit ``(..., subcarriers, chains, streams)``.
    """
    target = widen(target.detach())

    def fit(analog: Tensor) -> Tensor:
        whitener = orthonormalizer(analog)
        return (whitener @ (analog @ whitener).mH).unsqueeze(-3) @ target

    analog = _pursue(target, dictionary, frontend, lambda chosen: target - chosen.unsqueeze(-3) @ fit(chosen))
    return analog, fit(analog)


def pursue_combiner(received: Tensor, dictionary: Tensor, frontend: Frontend, noise: float | Tensor = 1.0) -> Tensor:
    """Their Algorithm 2: fit the MMSE combiner, weighted by the received covariance.

    ``received`` is ``H[k] V_t[k]``, ``(..., subcarriers, antennas, streams)``. The result is the analog
    combiner, ``(..., antennas, chains)``; the digital one that goes with it is :func:`mmse_combiner`.
    """
    white = widen(received.detach()) * per_sample(noise, received, 3).rsqrt()

    def weighted_residual(chosen: Tensor) -> Tensor:
        combiner = chosen.unsqueeze(-3) @ mmse_combiner(white, chosen, backend="torch")
        return white - combiner - white @ (white.mH @ combiner)

    return _pursue(white, dictionary, frontend, weighted_residual)


def _pursue(residual: Tensor, dictionary: Tensor, frontend: Frontend, remainder: Callable[[Tensor], Tensor]) -> Tensor:
    atoms = unit_phase(dictionary.detach().to(residual), frontend.phase_bits)
    atoms = atoms.expand(*residual.shape[:-3], *atoms.shape[-2:])
    columns: list[Tensor] = []
    for connected in frontend.mask(atoms.shape[-2], atoms.device).split(1, -1):
        if columns:
            residual = remainder(torch.cat(columns, -1))
        candidates = atoms * connected
        match = squared_magnitude(candidates.mH @ residual.transpose(-3, -2).flatten(-2)).sum(-1)
        columns.append(candidates.take_along_dim(match.argmax(-1)[..., None, None], -1))
    return torch.cat(columns, -1)
