"""The analog design of Park, Alkhateeb and Heath (2017)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.linalg import leading_eigenpairs
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.tensors import widen


def eigen_phase(covariance: Tensor, frontend: Frontend) -> Tensor:
    """The phases of the covariance's leading eigenvectors, or of each subarray's first. Not differentiable.

    Args:
        covariance: Hermitian ``(..., antennas, antennas)``.
        frontend: The hardware to design for. Quantised phases are rounded.

    Returns:
        ``(..., antennas, chains)``.
    """
    wide = widen(covariance.detach())
    spans = frontend.spans(wide.shape[-1])
    if frontend.connection == "full":
        vectors = _leading(wide, frontend.rf_chains)
    else:
        firsts = torch.cat([_leading(wide[..., start:stop, start:stop], 1) for start, stop in spans], -2)
        vectors = firsts.expand(*firsts.shape[:-1], frontend.rf_chains)
    return project_analog(vectors.to(covariance.dtype), frontend)


def _leading(covariance: Tensor, count: int) -> Tensor:
    """Eigenvectors with a real first entry, so that rounding does not depend on the routine that found them."""
    vectors = leading_eigenpairs(covariance, count)[1]
    return vectors * unit_phase(vectors[..., :1, :]).conj()
