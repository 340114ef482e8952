"""Block diagonalisation (Spencer, Swindlehurst and Haardt, 2004), and Ni and Dong's analog stages for it (2016)."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torchbf.budget import PowerBudget
from torchbf.checks import describe_sample, first_index
from torchbf.frontend import Frontend
from torchbf.functional.covariance import receive_covariance
from torchbf.functional.linalg import identity_like, inverse_cholesky, leading_eigenpairs
from torchbf.functional.modes import singular_modes
from torchbf.functional.multi_user import ZeroForcingWarning
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.functional.products import combined_channel
from torchbf.functional.waterfilling import allocate_power
from torchbf.kernels.subsets import ZERO_FORCING_RIDGE
from torchbf.tensors import has_values, safe_rsqrt, safe_sqrt, squared_magnitude, wide_real, widen

_WMMSE = "MultiUserMimoAscent (--solver rate-ascent) or MultiUserMimoDigital (--solver fully-digital)"
_NULLED = 1e-10  # a mode with less than this share of its user's energy is rounding error


def block_diagonal_precoder(
    white: Tensor, streams: int, weights: Tensor, budget: PowerBudget, *, strict: bool = False
) -> Tensor:
    """Send each user's streams in the null space of all other users' rows, with weighted water-filling.

    Blocked users and users of weight zero get nothing, and are not protected. A stream for which the others leave no
    room is switched off; if ``strict``, that is an error where dimensions are lacking, and else a warning.
    """
    energy = squared_magnitude(white).sum((-2, -1), keepdim=True)
    served = (energy > 0) & (weights > 0)[..., None, :, None, None]
    unit = white * safe_rsqrt(energy, served)
    others = (unit.unsqueeze(-4) * (1 - identity_like(weights))[:, :, None, None]).flatten(-3, -2)
    gram = others @ others.mH
    basis = inverse_cholesky(gram + ZERO_FORCING_RIDGE * identity_like(gram)) @ others
    private = unit
    for _ in range(2):  # the second pass removes what the ridge lets through
        private = private - private @ basis.mH @ basis
    shares, vectors = leading_eigenpairs(private @ private.mH, streams)
    usable = shares > _NULLED
    if strict and has_values(white):
        _check_room(unit, usable, served[..., 0, 0])
    gains = (shares * usable * energy[..., 0]).flatten(-2)
    stream_weights = (weights[..., None, :, None] * usable).flatten(-2)
    directions = (vectors.mH @ private * safe_rsqrt(shares, usable).unsqueeze(-1)).flatten(-3, -2).mH
    return directions * safe_sqrt(allocate_power(gains, budget, stream_weights)).unsqueeze(-2)


def _check_room(unit: Tensor, usable: Tensor, served: Tensor) -> None:
    (rows, dimensions), streams = unit.shape[-2:], usable.shape[-1]
    lacking = ((leading_eigenpairs(unit @ unit.mH, streams)[0] > 100 * _NULLED) & ~usable).any(-1).any(-1)
    if not lacking.any():
        return
    needed = (served.sum(-1) - 1) * rows + streams
    too_few = lacking & (needed > dimensions)
    index = first_index(too_few if too_few.any() else lacking)
    where = f"block diagonalisation does not exist{describe_sample(index[:-1])}"
    if too_few[index]:
        raise ValueError(
            f"{where}: {served[index].sum()} users with {rows} receive chains and {streams} streams each need "
            f"{needed[index]} transmit chains, and there are {dimensions}; schedule fewer users, or use {_WMMSE}"
        )
    warnings.warn(
        f"{where} for all streams: the users' effective channels are linearly dependent, so some are switched off; "
        f"to serve such users, use {_WMMSE}",
        ZeroForcingWarning,
        stacklevel=4,
    )


def dft_combiners(channel: Tensor, frontend: Frontend) -> Tensor:
    """Each user's DFT beams with the largest ``Σ_k ‖dᴴ H[k]‖₁²``: ``(..., users, rx, chains)``.

    ``channel`` is ``(..., users, subcarriers, rx, tx)``. With subarrays, each beam is cut to its chain's antennas.
    """
    antennas = channel.shape[-2]
    index = torch.arange(antennas, dtype=wide_real(channel.device), device=channel.device)
    beams = (2j * math.pi / antennas * index[:, None] * index).exp().to(channel.dtype)
    strength = widen(combined_channel(channel, beams).abs().sum(-1)).square().sum(-2)
    chosen = strength.argsort(dim=-1, descending=True, stable=True)[..., : frontend.rf_chains]
    return project_analog(beams.mT[chosen].mT, frontend)


def equal_gain_precoder(
    channel: Tensor, analog_combiner: Tensor | None, streams: int, weights: Tensor, frontend: Frontend
) -> Tensor:
    """For each receive chain, the phases of its channel's strongest direction over the band: ``(..., tx, chains)``.

    On one subcarrier that is equal-gain transmission. A fully digital receiver counts as its ``streams`` strongest
    modes. The chains go to the served users in turn, and spare ones take the next strongest directions.
    """
    peak = channel.abs().amax((-3, -2, -1), keepdim=True)
    channel = channel / torch.where(peak > 0, peak, 1.0)
    if analog_combiner is None:
        analog_combiner = leading_eigenpairs(widen(receive_covariance(channel)), min(streams, channel.shape[-2]))[1]
    over_band = combined_channel(channel, analog_combiner.to(channel.dtype)).transpose(-3, -2)
    depth = min(math.ceil(frontend.rf_chains / over_band.shape[-3]), *over_band.shape[-2:])
    gains, directions = singular_modes(over_band.flatten(0, -4), depth)
    directions = directions * (gains > _NULLED * gains[..., :1, :1]).unsqueeze(-2)
    # From (..., users, rows, tx, depth) to columns that count users fastest, then rows, then depth.
    columns = (
        directions.reshape(*over_band.shape[:-2], channel.shape[-1], depth).movedim((-4, -3), (-1, -2)).flatten(-3)
    )
    idle = (columns == 0).all(-2) | (weights <= 0).tile(columns.shape[-1] // weights.shape[-1])
    order = idle.to(torch.uint8).argsort(dim=-1, stable=True)
    chosen = order[..., torch.arange(frontend.rf_chains, device=order.device) % order.shape[-1]]
    columns = columns.take_along_dim(chosen.unsqueeze(-2), -1)
    return project_analog((columns * unit_phase(columns[..., :1, :]).conj()).to(channel.dtype), frontend)
