"""The singular values and vectors of a channel's subcarriers."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel, Multipath, factored
from torchbf.checks import check_at_most, check_shapes
from torchbf.functional.linalg import aligning_phases, inverse_cholesky, leading_eigenpairs, leading_eigenvalues
from torchbf.functional.products import apply_digital
from torchbf.kernels.thresholds import GAIN_TOLERANCE, LOADING_EPSILONS
from torchbf.tensors import safe_rsqrt, widen

LARGEST_EIGENPROBLEM = 128
"""The CPU kernel holds eight matrices at once. Larger ones overflow the cache, and go to LAPACK."""

_ENTRIES_AT_ONCE = 2**22


@kernels.takes_backend
def mode_gains(channel: Channel, count: int, *, backend: str = "auto") -> Tensor:
    """The ``count`` largest squared singular values, falling: float64 ``(..., subcarriers, count)``."""
    channel = _checked(channel, count)
    core = _core(channel, count)[0] if isinstance(channel, Multipath) else channel
    if twin := kernels.find("mode_gains", backend, core):
        return twin(core, count)
    core = widen(core if core.shape[-1] <= core.shape[-2] else core.mT)
    return leading_eigenvalues(core.mH @ core, count)


@kernels.takes_backend
def singular_modes(channel: Channel, count: int, *, backend: str = "auto") -> tuple[Tensor, Tensor]:
    """:func:`mode_gains`, and the right singular vectors ``(..., subcarriers, tx, count)``.

    A vector whose value is zero up to rounding is arbitrary. Differentiable, up to each vector's phase.
    """
    channel = _checked(channel, count)
    if channel.ndim != 4 or _twin(channel):
        return _modes(channel, count)
    gains, vectors = zip(*(_modes(part, count) for part in _parts(channel)), strict=True)
    return torch.cat(gains), torch.cat(vectors)


@kernels.takes_backend
def singular_vectors(channel: Channel, count: int, *, backend: str = "auto") -> tuple[Tensor, Tensor]:
    """The leading left and right singular vectors in double precision, zero beyond the channel's rank.

    Their phases are the same on every backend.
    """
    channel = _checked(channel, count)
    if twin := _twin(channel):
        gains, left, right = twin(channel, count)
    else:
        gains, right = singular_modes(channel, count)
        left = widen(apply_digital(channel, right.to(channel.dtype)))
        left = left * safe_rsqrt(gains, gains > 0).unsqueeze(-2)
    factors = aligning_phases(right) * (gains > GAIN_TOLERANCE * gains[..., :1]).unsqueeze(-2)
    return left * factors, right * factors


def _checked(channel: Channel, count: int) -> Channel:
    check_shapes(channel=(channel, "rx tx"))
    check_at_most("count", count, min(channel.shape[-2:]), f"modes of a channel of shape {tuple(channel.shape)}")
    return factored(channel)


def _twin(channel: Channel) -> Callable[..., tuple[Tensor, Tensor, Tensor]] | None:
    if isinstance(channel, Multipath) or min(channel.shape[-2:]) > LARGEST_EIGENPROBLEM:
        return None
    return kernels.find("singular_triplets", "auto", channel)


def _parts(channel: Channel) -> Iterator[Channel]:
    """The decomposition copies its input in double precision, so a large batch goes in parts."""
    batch, subcarriers, rx, tx = channel.shape
    if isinstance(channel, Multipath):
        rx = min(rx, channel.gains.shape[-1])
    size = max(1, _ENTRIES_AT_ONCE // (subcarriers * rx * tx))
    return (channel[start : start + size] for start in range(0, max(batch, 1), size))


def _modes(channel: Channel, count: int) -> tuple[Tensor, Tensor]:
    if isinstance(channel, Multipath):
        core, tx_basis = _core(channel, count)
        gains, directions = _modes(core, count)
        return gains, directions if tx_basis is None else tx_basis.unsqueeze(-3) @ directions
    if twin := _twin(channel):
        gains, _, right = twin(channel, count)
        return gains, right
    channel = widen(channel)
    if channel.shape[-1] <= channel.shape[-2]:
        return leading_eigenpairs(channel.mH @ channel, count)
    gains, left = leading_eigenpairs(channel @ channel.mH, count)
    return gains, channel.mH @ left * safe_rsqrt(gains, gains > 0).unsqueeze(-2)


def _core(channel: Multipath, least: int) -> tuple[Tensor, Tensor | None]:
    """The channel between bases of its steering vectors, and the transmitter's basis."""
    tx_basis, tx_factor = _span(channel.tx_steering, least)
    _, rx_factor = _span(channel.rx_steering, least)
    return channel.to(tx_factor.dtype).sum_paths(rx_factor, tx_factor.mH), tx_basis


def _span(steering: Tensor, least: int) -> tuple[Tensor | None, Tensor]:
    """``steering = basis @ factor``, where ``basis`` keeps lengths in that range and has at least ``least`` columns.

    None stands for the identity, where a basis would be no smaller. CUDA's QR loops over the batch, so this is a
    Cholesky QR, loaded to exist at any rank. The second pass restores the weak directions that the loading shrinks.
    """
    steering, (antennas, paths) = widen(steering), steering.shape[-2:]
    if antennas <= max(paths, least):
        return None, steering
    basis, limits = steering.detach(), torch.finfo(steering.dtype)
    if paths < least:
        basis = torch.nn.functional.pad(basis, (0, least - paths))
    loading = LOADING_EPSILONS * paths * limits.eps
    # Steering vectors may have any lengths, while the columns of the first basis have at most 1.
    for factor, shift in ((1 + loading, limits.tiny**0.5), (1.0, loading)):
        gram = basis.mH @ basis
        gram.diagonal(dim1=-2, dim2=-1).mul_(factor).add_(shift)
        basis = basis @ inverse_cholesky(gram).mH
    return basis, basis.mH @ steering
