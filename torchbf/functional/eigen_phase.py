"""The analog design of Park, Alkhateeb and Heath (2017)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.linalg import align_phases, leading_eigenpairs
from torchbf.functional.phases import project_analog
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
        vectors = leading_eigenpairs(wide, frontend.rf_chains)[1]
    else:
        firsts = [leading_eigenpairs(wide[..., start:stop, start:stop], 1)[1] for start, stop in spans]
        vectors = torch.cat(firsts, -2) * frontend.mask(wide.shape[-1], wide.device)
    return project_analog(align_phases(vectors).to(covariance.dtype), frontend)
