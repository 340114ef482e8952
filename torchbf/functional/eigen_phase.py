"""The analog design of Park, Alkhateeb and Heath (2017)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.linalg import leading_eigenpairs
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.kernels.thresholds import LOADING_EPSILONS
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
    rounding = LOADING_EPSILONS * torch.finfo(covariance.dtype).eps
    spans = frontend.spans(wide.shape[-1])
    if frontend.connection == "full":
        vectors = _leading(wide, frontend.rf_chains, rounding)
    else:
        firsts = torch.cat([_leading(wide[..., start:stop, start:stop], 1, rounding) for start, stop in spans], -2)
        vectors = firsts.expand(*firsts.shape[:-1], frontend.rf_chains)
    return project_analog(vectors.to(covariance.dtype), frontend)


def _leading(covariance: Tensor, count: int, rounding: float) -> Tensor:
    """Eigenvectors that do not depend on rounding or on the routine that found them.

    Each has a real first entry. Beyond the rank they would be noise, so the first beam's neighbours stand in.
    """
    values, vectors = leading_eigenpairs(covariance, count)
    antennas = covariance.shape[-1]
    positions = torch.arange(antennas, dtype=values.dtype, device=values.device)
    neighbours = vectors[..., :1] * (2j * math.pi / antennas * positions[:, None] * positions[:count]).exp()
    vectors = torch.where((values > rounding * values[..., :1]).unsqueeze(-2), vectors, neighbours)
    return vectors * unit_phase(vectors[..., :1, :]).conj()
