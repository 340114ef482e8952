"""Recovering ``X`` from ``Y = X B + N``, where the noise ``N`` is white with variance 1.

A row of ``B``, ``(atoms, measurements)``, is what one atom looks like in the measurements: an antenna, an eigenvector
or a path from one direction. The rows of ``Y``, ``(..., snapshots, measurements)``, are snapshots that share their
atoms, such as subcarriers. Each function returns ``X``, ``(..., snapshots, atoms)``.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.functional.linalg import eigh, identity_like, in_parts, orthonormalizer, positive_inverse
from torchbf.functional.pursuit import beam_dictionary
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

SBL_UPDATES = ("mackay", "em")

_TABLE_ENTRIES = 2**20  # above this, the table of outer products leaves the cache and saves nothing
_NOISE_FLOOR_EPSILONS = 1e4  # of the measured power; with less noise, rounding would decide a covariance's inverse
_UNSEEN = 1e-6  # an atom whose response has less than this share of the largest energy counts as invisible


def direction_atoms(antennas: int, rows: int, oversampling: int, like: Tensor) -> Tensor:
    """The channels of single paths, on an oversampled DFT grid of a uniform array: ``(atoms, antennas)``, of norm 1."""
    if antennas % rows:
        raise ValueError(f"an array of {antennas} antennas cannot have {rows} rows")
    vertical, horizontal = (
        beam_dictionary(size, oversampling if size > 1 else 1, like.device).mH.resolve_conj().contiguous()
        for size in (rows, antennas // rows)
    )
    return torch.kron(vertical, horizontal).to(like.dtype)


class Responses:
    """The matrix ``B``, with the products that Bayesian methods repeat. All are differentiable.

    With few measurements each product is one real matrix product with a table of the outer products ``bᴴ b``.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.energies = squared_magnitude(matrix).sum(-1)
        self._tabled = matrix.numel() * matrix.shape[-1] <= _TABLE_ENTRIES

    @functools.cached_property
    def _table(self) -> Tensor:
        return as_real_vector(self.matrix.conj().unsqueeze(-1) * self.matrix.unsqueeze(-2))

    def covariance(self, powers: Tensor, noise: Tensor) -> Tensor:
        """``Bᴴ diag(powers) B + noise · I`` for ``(..., atoms)`` and ``(..., 1)``."""
        size = self.matrix.shape[-1]
        if self._tabled:
            signal = torch.view_as_complex((powers @ self._table).unflatten(-1, (size, size, 2)))
        else:
            signal = (self.matrix.mH * powers.unsqueeze(-2)) @ self.matrix
        signal.diagonal(dim1=-2, dim2=-1).add_(noise)
        return signal

    def quadratic_forms(self, hermitian: Tensor) -> Tensor:
        """``b A bᴴ`` for every atom: ``(..., atoms)``."""
        if self._tabled:
            return as_real_vector(hermitian) @ self._table.T
        return ((self.matrix @ hermitian) * self.matrix.conj()).real.sum(-1)

    def matches(self, snapshots: Tensor) -> Tensor:
        """The mean over the snapshots of ``|y bᴴ|²`` for every atom: ``(..., atoms)``."""
        count, size = snapshots.shape[-2:]
        if 2 * count > size:
            return self.quadratic_forms(snapshots.mH @ snapshots / count).clamp(min=0)
        return squared_magnitude(snapshots @ self.matrix.mH).mean(-2)

    def normalized(self, powers: Tensor) -> Tensor:
        """The atoms' powers, scaled so that a measurement has a mean power of 1."""
        return powers * (self.matrix.shape[-1] / (powers @ self.energies).unsqueeze(-1))


def as_real_vector(matrix: Tensor) -> Tensor:
    """A complex matrix as real numbers, so that ``Re tr(Aᴴ B)`` is a dot product."""
    return torch.view_as_real(matrix.resolve_conj()).flatten(-3)


def at_unit_power(snapshots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The snapshots at a mean power of 1, the divisor ``(..., 1, 1)``, and their noise variance ``(..., 1)``.

    The variance has a floor, so that covariances can be inverted in the snapshots' precision at any SNR.
    """
    precision = torch.finfo(snapshots.dtype)
    power = squared_magnitude(snapshots).mean((-2, -1), keepdim=True).clamp(min=precision.eps)
    return snapshots * power.rsqrt(), power.sqrt(), 1 / power.squeeze(-1) + _NOISE_FLOOR_EPSILONS * precision.eps


def divide_by(snapshots: Tensor, covariance: Tensor) -> Tensor:
    """``Y R⁻¹`` for a positive definite ``R``. On a CPU, solving for few snapshots is faster than inverting."""
    if kernels.gpu_backend("auto", covariance):
        return snapshots @ positive_inverse(covariance)
    return in_parts(lambda left, right: torch.linalg.solve_ex(left, right).result, covariance.mT, snapshots.mT).mT


def least_squares(snapshots: Tensor, responses: Tensor, floor: float = 0.0) -> Tensor:
    """The least-squares solution of least norm.

    A positive ``floor`` keeps the pseudo-inverse from amplifying noise. The squared singular values of ``B`` are then
    raised to that share of their mean, but never beyond the value at which a direction holds as much signal as noise.
    The signal's power is taken from the snapshots' own.
    """
    wide, values = widen(responses), widen(snapshots)
    whitener = orthonormalizer(wide, _UNSEEN)
    noise_gains, energy = squared_magnitude(whitener).sum(0), squared_magnitude(wide).sum()
    coordinates = values @ whitener
    if floor > 0:
        signal = (squared_magnitude(values).mean((-2, -1), keepdim=True) - 1) * wide.shape[-1] / energy
        most_gain = torch.maximum(signal, (noise_gains > 0).sum() / (floor * energy))
        coordinates = coordinates / (noise_gains / most_gain).clamp(min=1)
    return coordinates.to(snapshots.dtype) @ (wide @ whitener).mH.to(snapshots.dtype)


def linear_mmse(snapshots: Tensor, responses: Tensor) -> Tensor:
    """The linear MMSE estimate for atoms of equal power. That power is taken from the snapshots' own."""
    values, vectors = eigh(widen(responses).mH @ widen(responses))
    signal = (squared_magnitude(widen(snapshots)).mean((-2, -1), keepdim=True) - 1).clamp(min=_UNSEEN)
    gains = (values > _UNSEEN**2 * values[-1]) / (values.clamp(min=0) + values.mean() / signal)
    filtered = (widen(snapshots) @ vectors * gains) @ vectors.mH
    return filtered.to(snapshots.dtype) @ responses.mH


def simultaneous_omp(snapshots: Tensor, responses: Tensor, paths: int) -> Tensor:
    """Orthogonal matching pursuit with one support for all snapshots.

    It takes at most ``paths`` atoms and at least one, and stops on a sample once its residual is as weak as noise.
    """
    size, dictionary = responses.shape[-1], Responses(responses)
    scales = safe_rsqrt(dictionary.energies, dictionary.energies > _UNSEEN * dictionary.energies.max())
    units, values = widen(responses * scales.unsqueeze(-1)), widen(snapshots)
    residual, needed = values, torch.ones_like(values[..., :1, 0], dtype=torch.bool)
    support, used = [], []
    for count in range(1, min(paths, size) + 1):
        support.append((dictionary.matches(residual.to(snapshots.dtype)) * scales.square()).argmax(-1, keepdim=True))
        used.append(needed)
        chosen = units[torch.cat(support, -1)] * torch.cat(used, -1).unsqueeze(-1)
        gram = chosen @ chosen.mH
        gains = divide_by(values @ chosen.mH, gram + identity_like(gram) * (1e3 * torch.finfo(gram.dtype).eps))
        residual = values - gains @ chosen
        needed = needed & (squared_magnitude(residual).sum(-1).mean(-1, keepdim=True) > size - count)
    selected = torch.cat(support, -1).unsqueeze(-1) == torch.arange(len(responses), device=responses.device)
    return gains.to(snapshots.dtype) @ (selected * scales).to(snapshots.dtype)


def sparse_bayesian(snapshots: Tensor, responses: Tensor, iterations: int, update: str = "mackay") -> Tensor:
    """The posterior mean under atom powers ``γ`` that are fitted to the snapshots' likelihood.

    With ``R = Bᴴ diag(γ) B + I``, ``q = mean |y R⁻¹ bᴴ|²`` and ``s = b R⁻¹ bᴴ``, the update "em" is
    ``γ ← γ + γ² (q − s)``, and "mackay" is ``γ ← γ q / s``, which has the same fixed points and is faster.
    """
    dictionary, (values, scale, noise) = Responses(responses), at_unit_power(snapshots)
    seen = dictionary.energies > _UNSEEN * dictionary.energies.max()
    powers = dictionary.normalized(seen.to(noise.dtype)).expand(*noise.shape[:-1], -1)
    tiny = torch.finfo(noise.dtype).eps ** 2  # keeps powers away from denormal numbers, which are slow
    for _ in range(iterations):
        inverse = positive_inverse(dictionary.covariance(powers, noise))
        measured, expected = dictionary.matches(values @ inverse), dictionary.quadratic_forms(inverse)
        if update == "em":
            powers = (powers + powers.square() * (measured - expected)).clamp(min=tiny)
        else:
            powers = (powers * measured / torch.where(seen, expected, torch.inf)).clamp(min=tiny)
    return (divide_by(values, dictionary.covariance(powers, noise)) @ responses.mH) * (scale * powers.unsqueeze(-2))
