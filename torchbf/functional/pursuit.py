"""Orthogonal matching pursuit (El Ayach et al., 2014), with one analog matrix for all subcarriers."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.checks import check_shapes
from torchbf.frontend import Frontend
from torchbf.functional.covariance import receive_covariance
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
    check_shapes(target=(target, "subcarriers antennas streams"), dictionary=(dictionary, "antennas atoms"))
    wide = _side_by_side(widen(target.detach()))

    def fit(analog: Tensor) -> Tensor:
        whitener = orthonormalizer(analog)
        return whitener @ (analog @ whitener).mH @ wide

    analog = _pursue(wide, dictionary, frontend, lambda chosen: wide - chosen @ fit(chosen))
    return analog, fit(analog).unflatten(-1, (target.shape[-3], target.shape[-1])).transpose(-3, -2)


def pursue_combiner(received: Tensor, dictionary: Tensor, frontend: Frontend, noise: float | Tensor = 1.0) -> Tensor:
    """Their Algorithm 2: fit the MMSE combiner, weighted by the received covariance.

    ``received`` is ``H[k] V_t[k]``, ``(..., subcarriers, antennas, streams)``. The result is the analog
    combiner, ``(..., antennas, chains)``; the digital one that goes with it is :func:`mmse_combiner`.
    """
    check_shapes(
        received=(received, "subcarriers antennas streams"),
        dictionary=(dictionary, "antennas atoms"),
        noise=(noise, ""),
    )
    white = widen(received.detach()) * per_sample(noise, received, 3).rsqrt()

    def weighted_residual(chosen: Tensor) -> Tensor:
        combiner = chosen.unsqueeze(-3) @ mmse_combiner(white, chosen)
        return _side_by_side(white - combiner - white @ (white.mH @ combiner))

    return _pursue(_side_by_side(white), dictionary, frontend, weighted_residual)


def _side_by_side(matrices: Tensor) -> Tensor:
    """The subcarriers' matrices as one: ``(..., antennas, subcarriers · streams)``."""
    return matrices.transpose(-3, -2).flatten(-2)


def _pursue(residual: Tensor, dictionary: Tensor, frontend: Frontend, remainder: Callable[[Tensor], Tensor]) -> Tensor:
    atoms = unit_phase(dictionary.detach().to(residual), frontend.phase_bits)
    columns: list[Tensor] = []
    masks = frontend.mask(atoms.shape[-2], atoms.device).split(1, -1)
    for connected, (start, stop) in zip(masks, frontend.spans(atoms.shape[-2]), strict=True):
        if columns:
            residual = remainder(torch.cat(columns, -1))
        best = _matches(residual[..., start:stop, :], atoms[..., start:stop, :]).argmax(-1)[..., None, None]
        columns.append(atoms.expand(*residual.shape[:-2], -1, -1).take_along_dim(best, -1) * connected)
    return torch.cat(columns, -1)


def _matches(residual: Tensor, atoms: Tensor) -> Tensor:
    """``‖aᴴ residual‖²`` for each atom ``a``."""
    if residual.shape[-1] <= residual.shape[-2]:
        return squared_magnitude(residual.mH @ atoms).sum(-2)
    gram = receive_covariance(residual.unsqueeze(-3))
    return torch.linalg.vecdot(atoms, gram @ atoms, dim=-2).real
