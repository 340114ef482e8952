"""Which phases each pilot frame sets: for every end a tensor ``(frames, antennas, chains)``, in radians."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.codebooks import ONE_BIT_OFFSET, distinct_beams


def random_phases(frames: int, ends: list[tuple[Frontend, int]], seed: int) -> list[Tensor]:
    """Each end has a stream of its own, so that more frames keep the first ones."""
    return [
        2 * math.pi * torch.rand(frames, antennas, end.rf_chains, generator=torch.Generator().manual_seed(2 * seed + i))
        for i, (end, antennas) in enumerate(ends)
    ]


def spread_phases(frames: int, ends: list[tuple[Frontend, int]]) -> list[Tensor]:
    """Each frame fills the widest gap, so that more frames keep the beams of fewer, and with two ends their pairs.

    Where only one fully connected array needs several frames, even spacing does better up to its orthogonal DFT.
    """
    sizes = [math.ceil(antennas / end.rf_chains) for end, antennas in ends]
    if frames <= math.prod(sizes) == max(sizes) and all(end.connection == "full" for end, _ in ends):
        shifts = torch.arange(frames, dtype=torch.float64)[:, None] / frames * (torch.tensor(sizes) > 1)
    else:
        shifts = _fill_gaps(frames, sizes)
    return [_dft_phases(own, *end) for own, end in zip(shifts.T, ends, strict=True)]


def swept_beams(frames: int, beams: list[Tensor], frontends: list[Frontend]) -> list[Tensor]:
    """Pass through the ``chain_beams`` of both ends together, and then with the receiver one setting further on.

    That meets every pair before any repeats, and more frames keep the first ones. The result is complex, since
    a beam may have zeros.
    """
    settings = [_settings(own, frontend) for own, frontend in zip(beams, frontends, strict=True)]
    frame, period = torch.arange(frames), math.lcm(*map(len, settings))
    return [own[(frame + end * (frame // period)) % len(own)] for end, own in enumerate(settings)]


def _settings(beams: Tensor, frontend: Frontend) -> Tensor:
    """The fewest analog matrices in which every chain's beams occur: ``(settings, antennas, chains)``."""
    chains, owned = frontend.rf_chains, [_scattered(own[distinct_beams(own)]) for own in beams.unbind(-1)]
    if frontend.wiring.reaches_all:
        places = torch.arange(math.ceil(len(owned[0]) / chains) * chains).reshape(-1, chains)
    else:
        starts = torch.tensor([chain * len(own) // chains for chain, own in enumerate(owned)])
        places = torch.arange(max(map(len, owned)))[:, None] + starts
    return torch.stack([own[place % len(own)] for own, place in zip(owned, places.T, strict=True)], -1)


def _scattered(beams: Tensor) -> Tensor:
    """In steps of the golden section, any first few lie all over the codebook, along both sides of a planar one too."""
    count = len(beams)
    coprime = (step for step in range(1, count + 1) if math.gcd(step, count) == 1)
    return beams[torch.arange(count) * min(coprime, key=lambda step: abs(step - 0.618 * count)) % count]


def _fill_gaps(count: int, sizes: list[int]) -> Tensor:
    """Points ``(count, ends)`` of the unit torus, each as far as it can be from those before it.

    They use up the grid of ``sizes`` points, which holds the orthogonal beams, before that grid is halved.
    """
    periods, points = torch.tensor(sizes), torch.zeros(0, len(sizes), dtype=torch.int64)

    def distances(point: Tensor) -> Tensor:
        steps = (grid - point).abs()
        return steps.minimum(periods - steps).square().sum(-1)

    while True:
        grid = torch.cartesian_prod(*map(torch.arange, periods.tolist())).reshape(-1, len(sizes))
        nearest = functools.reduce(torch.minimum, map(distances, points), periods.square().sum().expand(len(grid)))
        while len(points) < min(count, len(grid)):
            points = torch.cat([points, grid[nearest.argmax()][None]])
            nearest = nearest.minimum(distances(points[-1]))
        if len(points) == count:
            return points.double() / periods
        periods, points = 2 * periods, 2 * points


def _dft_phases(shifts: Tensor, frontend: Frontend, antennas: int) -> Tensor:
    """A frame for each shift, with beams that are evenly spaced in the sine of their angle.

    Fully connected chains share the directions out among them, while each subarray has to pass through them all.
    """
    chain = torch.arange(frontend.rf_chains)
    steps = shifts[:, None] * (1 if frontend.connection == "full" else frontend.rf_chains)
    turns = (chain + steps) / frontend.rf_chains - 0.5
    offset = ONE_BIT_OFFSET if frontend.phase_bits == 1 else 0
    return 2 * math.pi * (turns.unsqueeze(1) * torch.arange(antennas)[:, None] + offset).remainder(1)
