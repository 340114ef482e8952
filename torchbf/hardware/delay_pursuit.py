"""A start for delay lines from the channel alone: no angles, no array geometry and no carrier frequency.

The chains are set one after another. What a chain receives from a beam is correlated with each antenna's own
channel, which gives the beam that the antenna should send on every subcarrier. A Fourier transform over the band
then shows, for each line, the one delay that fits its antennas best. A few such passes settle on the strongest path.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchbf.delay_lines import Band, apply_delays, bound_delays, line_indices, shortest_delays
from torchbf.frontend import Frontend
from torchbf.functional.phases import unit_phase
from torchbf.tensors import safe_rsqrt, squared_magnitude

_PASSES = 3
_GRID = 2  # delays tried in each unit of 1 / bandwidth; a parabola through the best three finds the rest
_TIE = 1e-4  # fits that are this close count as equal, so that rounding does not choose among them


def pursue_delays(view: Tensor, frontend: Frontend) -> tuple[Tensor, Tensor]:
    """Unquantised phases and delays that raise ``Σ_k log det(I + H[k] P[k] H[k]ᴴ / chains)`` chain by chain.

    ``P[k]`` projects onto the beams so far. A weak path may thus lose its chain to a second beam on a strong one.

    Args:
        view: ``(..., subcarriers, rows, antennas)`` on the whole band, at unit power and noise.
        frontend: Hardware with delay lines.

    Returns:
        ``(..., antennas, chains)`` and ``(..., lines, chains)``.
    """
    antennas, band = view.shape[-1], Band.whole(view.shape[-3])
    if view.numel() == 0:  # the FFT refuses an empty batch
        analog = view.new_zeros(*view.shape[:-3], antennas, frontend.rf_chains)
        return analog, analog[..., : frontend.delays, :].real
    residual = view / math.sqrt(frontend.rf_chains)
    columns, delays = [], []
    bases: list[Tensor] = []
    for start, stop in frontend.spans(antennas):
        phases, lines = _strongest_beam(residual[..., start:stop], frontend, band)
        columns.append(pad(phases, (0, 0, start, antennas - stop)))
        delays.append(lines)
        if len(columns) == frontend.rf_chains:
            break
        beam = apply_delays(columns[-1], lines, band).mT / math.sqrt(stop - start)
        for basis in bases:
            beam = beam - basis * (basis.conj() * beam).sum(-1, keepdim=True)
        energy = squared_magnitude(beam).sum(-1, keepdim=True)
        bases.append(beam * safe_rsqrt(energy, energy > _TIE))
        residual = _deflate(residual, bases[-1])
    return torch.cat(columns, -1), torch.cat(delays, -1)


def _deflate(residual: Tensor, basis: Tensor) -> Tensor:
    """The channel that is left for further beams: without this one, and with what it brings counted as noise."""
    received = residual @ basis.mT
    root = (1 + squared_magnitude(received).sum(-2, keepdim=True)).sqrt()
    return residual - received * (basis.conj() / root + received.mH @ residual / (root * (1 + root)))


def _strongest_beam(channel: Tensor, frontend: Frontend, band: Band) -> tuple[Tensor, Tensor]:
    """One chain's phases ``(..., antennas, 1)`` and delays ``(..., lines, 1)``."""
    assert frontend.delays is not None
    antennas, device = channel.shape[-1], channel.device
    lines = line_indices(torch.ones(antennas, 1, dtype=torch.bool, device=device), frontend.delays)
    feeds = (lines == torch.arange(frontend.delays, device=device)).to(channel.dtype.to_real())
    received = channel[..., antennas // 2, None]  # a single antenna reaches every path, and does not squint
    for _ in range(_PASSES):
        wanted = (received.mH @ channel).squeeze(-2)  # conjugated
        fits = torch.fft.fft(wanted.mT, _GRID * band.size).abs()
        delays = _best_delays(feeds.mT @ fits, frontend.max_delay).unsqueeze(-1)
        turns = band.responses(delays, channel.dtype)[..., lines[:, 0], 0]
        phases = unit_phase((wanted * turns).sum(-2).conj())
        received = channel @ (turns * phases.unsqueeze(-2)).unsqueeze(-1) / math.sqrt(antennas)
        received = received * (1 + squared_magnitude(received).sum(-2, keepdim=True)).rsqrt()
    return phases.unsqueeze(-1), bound_delays(shortest_delays(delays, band.size), frontend.max_delay)


def _best_delays(fits: Tensor, max_delay: float | None) -> Tensor:
    """Each line's delay ``(..., lines)`` from its fits ``(..., lines, grid)``, all within ``max_delay`` of another."""
    size = fits.shape[-1]
    grid, allowed = torch.arange(size, device=fits.device), fits
    if max_delay is not None and (width := math.floor(max_delay * _GRID) + 1) < size:
        wrapped = torch.cat([fits, fits[..., : width - 1]], -1)
        windows = max_pool1d(wrapped.reshape(-1, 1, size + width - 1), width, 1).view(fits.shape).sum(-2, keepdim=True)
        allowed = fits.masked_fill((grid - _first_peak(windows)) % size >= width, -1)
    peak = _first_peak(allowed)
    below, at, above = (fits.gather(-1, (peak + shift) % size) for shift in (-1, 0, 1))
    bend = 2 * at - below - above
    offset = torch.where(bend > _TIE * at, (above - below) / (2 * bend), 0.0).clamp(-0.5, 0.5)
    return ((peak + offset) / _GRID).squeeze(-1)


def _first_peak(values: Tensor) -> Tensor:
    return (values >= values.amax(-1, keepdim=True) * (1 - _TIE)).to(torch.uint8).argmax(-1, keepdim=True)
