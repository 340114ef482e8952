"""Alternating minimisation of ``Σ_k ‖F_opt[k] − F_RF F_BB[k]‖²`` (Yu, Shen, Zhang and Letaief, 2016)."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_choice, check_shapes
from torchbf.frontend import Frontend
from torchbf.functional.iteration import may_end
from torchbf.functional.linalg import orthonormalizer
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.tensors import made_once, safe_rsqrt, squared_magnitude, widen

ALTMIN_VARIANTS = ("manifold", "phase-extraction")

_CONJUGATE_STEPS = 10


@kernels.takes_backend
def alternating_minimization(
    target: Tensor,
    frontend: Frontend,
    variant: str = "manifold",
    max_iterations: int = 200,
    tolerance: float = 1e-5,
    *,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Factor a fully digital beamformer into an analog and a digital one. Not differentiable.

    The start is one fixed draw of random phases. Quantised phases are rounded at the end, and the digital
    factor is then fitted again.

    Args:
        target: ``(..., subcarriers, antennas, streams)`` with orthonormal or zero columns.
        frontend: The hardware. For subarrays the algorithm is SDR-AltMin, whatever the variant. Its relaxation
            is tight, and is solved here in closed form.
        variant: "manifold" is MO-AltMin: least squares, then Riemannian conjugate gradients.
            "phase-extraction" is PE-AltMin, with semi-unitary digital factors.
        max_iterations: The most alternations.
        tolerance: A sample stops once an alternation improves its fit by no more than this share.
        backend: "auto" uses a compiled kernel for PE-AltMin and SDR-AltMin; "torch" forces plain tensor operations.

    Returns:
        ``(..., antennas, chains)``, and ``(..., subcarriers, chains, streams)`` at any scale.
    """
    check_choice("variant", variant, ALTMIN_VARIANTS)
    check_shapes(target=(target, "subcarriers antennas streams"))
    frontend.check_antennas(target.shape[-2])
    target = widen(target.detach())
    if not ((partial := frontend.wiring.is_disjoint) or frontend.wiring.reaches_all):
        raise ValueError(
            f"alternating minimisation needs a fully connected array or separate subarrays, got {frontend}"
        )
    fit = _fixed_power_fit if partial else _least_squares_fit if variant == "manifold" else _semi_unitary_fit
    unquantised = frontend.unquantised()
    size = (target.shape[-2], frontend.rf_chains)
    start = made_once(_random_phases, size, target.dtype, target.device)
    analog = project_analog(start, unquantised).expand(*target.shape[:-3], *size)
    # Side by side, the subcarriers' matrices make every step one product.
    wide, streams = target.transpose(-3, -2).flatten(-2), target.shape[-1]
    if fit is not _least_squares_fit and (twin := kernels.find("extract_phases", backend, target)):
        analog = twin(target, analog, unquantised, max_iterations, tolerance)
    else:
        analog = _alternate(wide, streams, analog, unquantised, fit, max_iterations, tolerance)
    analog = project_analog(analog, frontend)
    return analog, fit(analog, wide, streams).unflatten(-1, (target.shape[-3], streams)).transpose(-3, -2)


def _alternate(
    wide: Tensor,
    streams: int,
    analog: Tensor,
    frontend: Frontend,
    fit: Callable[[Tensor, Tensor, int], Tensor],
    max_iterations: int,
    tolerance: float,
) -> Tensor:
    score = torch.zeros(wide.shape[:-2], dtype=wide.dtype.to_real(), device=wide.device)
    active = torch.ones_like(score, dtype=torch.bool)
    for _ in range(max_iterations):
        digital = fit(analog, wide, streams)
        pull = wide @ digital.mH
        previous, score = score, _inner(analog, pull)[..., 0, 0]
        active = active & (score - previous > tolerance * score)
        if may_end(active, analog):
            break
        if fit is _least_squares_fit:
            improved = _conjugate_gradients(analog, pull, digital @ digital.mH)
        else:
            improved = project_analog(pull, frontend)
        analog = torch.where(active[..., None, None], improved, analog)
    return analog


def _random_phases(size: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Tensor:
    turns = torch.rand(size, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    return (2j * math.pi * turns.to(device, dtype)).exp()


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)


def _least_squares_fit(analog: Tensor, wide: Tensor, streams: int) -> Tensor:
    whitener = orthonormalizer(analog)
    return whitener @ (analog @ whitener).mH @ wide


def _fixed_power_fit(analog: Tensor, wide: Tensor, streams: int) -> Tensor:
    sizes = squared_magnitude(analog).sum(-2).unsqueeze(-1)
    digital = (analog.mH @ wide / sizes).unflatten(-1, (-1, streams))
    powers = (squared_magnitude(digital) * sizes.unsqueeze(-1)).sum((-3, -1), keepdim=True)
    return (digital * safe_rsqrt(powers, powers > 0)).flatten(-2)


def _semi_unitary_fit(analog: Tensor, wide: Tensor, streams: int) -> Tensor:
    overlap = (analog.mH @ wide).unflatten(-1, (-1, streams)).transpose(-3, -2)
    whitener = orthonormalizer(overlap)
    norms = squared_magnitude(whitener).sum(-2, keepdim=True)
    polar = overlap @ whitener @ (whitener * safe_rsqrt(norms, norms > 0)).mH
    return polar.transpose(-3, -2).flatten(-2)


def _conjugate_gradients(analog: Tensor, pull: Tensor, curvature: Tensor) -> Tensor:
    """Lower ``tr(X C Xᴴ) − 2 Re tr(Xᴴ P)`` on the product of circles, with Polak-Ribière directions.

    A tangent vector is held as the real speed of each phase, which makes its transport trivial. A step that
    does not descend is dropped, and the next is half as long and restarts from the gradient.
    """

    def cost(point: Tensor) -> Tensor:
        return _inner(point, point @ curvature - 2 * pull)

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return torch.where(bottom > 0, top / bottom, 0.0)

    value, caution = cost(analog), torch.ones_like(analog.real[..., :1, :1])
    slope = direction = torch.zeros_like(analog.real)
    for _ in range(_CONJUGATE_STEPS):
        previous, slope = slope, (analog.conj() * (pull - analog @ curvature)).imag
        memory = ratio(_inner(slope, slope - previous), _inner(previous, previous)).clamp(min=0)
        direction = slope + memory * direction
        tangent = 1j * direction * analog
        length = ratio(_inner(slope, direction), _inner(tangent, tangent @ curvature))
        trial = unit_phase(analog + caution * length * tangent)
        trial_value = cost(trial)
        better = trial_value <= value
        analog, value = torch.where(better, trial, analog), torch.where(better, trial_value, value)
        caution = torch.where(better, 1.0, caution / 2)
    return analog
