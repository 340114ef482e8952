"""The analog design of Park, Alkhateeb and Heath (2017)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_shapes
from torchbf.frontend import Frontend
from torchbf.functional.linalg import leading_eigenpairs
from torchbf.functional.modes import LARGEST_EIGENPROBLEM
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.functional.switches import greedy_partition
from torchbf.kernels.thresholds import LOADING_EPSILONS
from torchbf.tensors import made_once, widen


@kernels.takes_backend
def eigen_phase(covariance: Tensor, frontend: Frontend, *, backend: str = "auto") -> Tensor:
    """The phases of the covariance's leading eigenvectors, or of each subarray's first. Not differentiable.

    Args:
        covariance: Hermitian ``(..., antennas, antennas)``.
        frontend: The hardware to design for. Quantised phases are rounded. Dynamic subarrays are those of
            :func:`greedy_partition`.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Returns:
        ``(..., antennas, chains)``.
    """
    check_shapes(covariance=(covariance, "antennas antennas"))
    covariance = covariance.detach()
    frontend.check_antennas(covariance.shape[-1])
    if not frontend.wiring.is_fixed:
        return _dynamic(covariance, frontend)
    antennas = covariance.shape[-1]
    if frontend.wiring.reaches_all:
        vectors = _leading(covariance, frontend.rf_chains)
    else:
        own = ((_leading(covariance[..., a:b, a:b], 1), (0, 0, a, antennas - b)) for a, b in frontend.spans(antennas))
        vectors = torch.cat([torch.nn.functional.pad(*vector) for vector in own], -1)
    return project_analog(vectors.to(covariance.dtype), frontend)


def _dynamic(covariance: Tensor, frontend: Frontend) -> Tensor:
    """The phases of each greedily chosen subarray's first eigenvector, which is real at the first of its antennas."""
    wired = greedy_partition(covariance, frontend.rf_chains).mT
    vectors = _leading(covariance.unsqueeze(-3) * (wired.unsqueeze(-1) & wired.unsqueeze(-2)), 1).squeeze(-1)
    first = vectors.gather(-1, wired.to(torch.uint8).argmax(-1, keepdim=True))
    phases = unit_phase((vectors * first.conj()).to(covariance.dtype), frontend.phase_bits)
    return torch.where(wired, phases, 0.0).mT.contiguous()


def _leading(covariance: Tensor, count: int) -> Tensor:
    """Eigenvectors that do not depend on rounding or on the routine that found them.

    Each has a real first entry. Beyond the rank they would be noise, so the first beam's neighbours stand in.
    """
    antennas, rounding = covariance.shape[-1], LOADING_EPSILONS * torch.finfo(covariance.dtype).eps
    if antennas <= LARGEST_EIGENPROBLEM and (twin := kernels.find("leading_eigenpairs", "auto", covariance)):
        values, vectors = twin(covariance, count)
    else:
        values, vectors = leading_eigenpairs(widen(covariance), count)
    neighbours = vectors[..., :1] * made_once(_beam_shifts, antennas, count, values.dtype, values.device)
    vectors = torch.where((values > rounding * values[..., :1]).unsqueeze(-2), vectors, neighbours)
    return vectors * unit_phase(vectors[..., :1, :]).conj()


def _beam_shifts(antennas: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    positions = torch.arange(antennas, dtype=dtype, device=device)
    return (2j * math.pi / antennas * positions[:, None] * positions[:count]).exp()
