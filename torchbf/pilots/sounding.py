"""The pilot frames, and the analog matrices through which they are heard."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel
from torchbf.checks import broadcast_positive, check_choice, check_count
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.phases import project_analog
from torchbf.functional.products import effective_channel
from torchbf.functional.sounding import Generators, Measurements, add_pilot_noise, pilot_beams

PATTERNS = ("random", "codebook")

_PHASE_UNIT = 5.0  # radians in a stored unit, so that a learning rate that suits weights also moves the phases
# Rounded to one bit, the beams towards opposite angles would be the same. An eighth of a turn tells them apart, and
# slightly less keeps the phases off the borders between the two settings.
_ONE_BIT_OFFSET = 0.124


class Sounding(nn.Module):
    """Uplink pilots in time division, which the base station hears through another analog matrix in each frame.

    Frame ``l`` shows ``(H[k] + N[k, l]) @ matrices[l]``, where the entries of ``N`` are
    ``CN(0, noise / pilot power)``. Within a frame the users, or the antennas of a fully digital receiver, send in turn,
    so their pilots are orthogonal. A hybrid receiver sends from each chain in turn, and ``H[k]`` then stands for
    ``Cᴴ H[k]``, where ``C`` is ``rx_matrices[l]`` with columns of norm 1.

    Args:
        frames: Pilot frames before the analog stage is chosen.
        frontend: The base station's hardware.
        antennas: The base station's antennas.
        pattern: "random" phases, or a "codebook" of DFT beams that are spread over all directions. Frames beyond
            the orthogonal DFT add beams between its own. With a hybrid receiver each frame adds the pair of settings
            that lies farthest from those before it.
        learned: Train the phases, starting from ``pattern``.
        rx: The hardware of a single hybrid receiver.
        rx_antennas: Its antennas.
        seed: Decides the random phases.
    """

    def __init__(
        self,
        frames: int,
        frontend: Frontend,
        antennas: int,
        pattern: str = "random",
        learned: bool = False,
        rx: Frontend | None = None,
        rx_antennas: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.frames, self.antennas = check_count("frames", frames), check_count("antennas", antennas)
        self.frontend, self.pattern = check_frontend("frontend", frontend), check_choice("pattern", pattern, PATTERNS)
        self.learned, self.seed = learned, check_count("seed", seed, minimum=0)
        self.rx, self.rx_antennas = rx, rx_antennas
        if (rx is None) != (rx_antennas is None):
            raise ValueError("rx and rx_antennas describe a hybrid receiver, so give both or neither")
        frontend.check_antennas(antennas)
        frontend.check_plain("a pilot-limited beamformer", "tx")
        ends = [(frontend, antennas)]
        if rx is not None and rx_antennas is not None:
            check_frontend("rx", rx).check_antennas(check_count("rx_antennas", rx_antennas), "rx")
            rx.check_plain("a pilot-limited beamformer", "rx")
            ends.append((rx, rx_antennas))
        phases = _random_phases(frames, ends, seed) if pattern == "random" else _codebook_phases(frames, ends)
        self.phases: Tensor
        self.rx_phases: Tensor
        for name, angles in zip(("phases", "rx_phases"), phases, strict=False):
            stored = (angles / _PHASE_UNIT).float()
            if learned:
                self.register_parameter(name, nn.Parameter(stored))
            else:
                self.register_buffer(name, stored)

    @property
    def matrices(self) -> Tensor:
        """The base station's analog matrices, ``(frames, antennas, chains)``, which its front end can set."""
        return _analog(self.phases, self.frontend)

    @property
    def rx_matrices(self) -> Tensor | None:
        """A hybrid receiver's analog matrices, ``(frames, rx_antennas, rx chains)``, or None."""
        return None if self.rx is None else _analog(self.rx_phases, self.rx)

    def symbols(self, rows: int) -> int:
        """The OFDM symbols that pilots take on a channel with so many rows, with the frame for the digital stage."""
        return (self.frames + 1) * (rows if self.rx is None else self.rx.rf_chains)

    def check_sizes(self, rx: int, tx: int) -> None:
        """Raise unless this sounding is for a channel with ``rx`` rows and ``tx`` columns."""
        self.frontend.check_antennas(tx, "tx")
        for end, own, given in (("tx", self.antennas, tx), ("rx", self.rx_antennas, rx)):
            if own not in (None, given):
                raise ValueError(f"the sounding is for {own} {end} antennas, but the channel has {given}")

    def forward(self, channel: Channel, noise: float | Tensor, generator: Generators = None) -> Measurements:
        """Sound a flat batch.

        Args:
            channel: ``(batch, subcarriers, rows, antennas)``, or a Multipath.
            noise: The noise variance divided by the pilot power: a float or ``(batch,)``.
            generator: For the noise: one generator, a list with one for each sample, or None.
        """
        if channel.ndim != 4:
            raise ValueError(f"channel must be (batch, subcarriers, rows, antennas), got {tuple(channel.shape)}")
        self.check_sizes(*channel.shape[-2:])
        real, rx_matrices = channel.dtype.to_real(), None
        matrices = _analog(self.phases.to(channel.device, real), self.frontend)
        heard = effective_channel(channel, matrices.transpose(0, 1).flatten(1), backend="torch")
        heard = heard.unflatten(-1, (self.frames, self.frontend.rf_chains)).movedim(-2, 1)
        if self.rx is not None:
            rx_matrices = _analog(self.rx_phases.to(channel.device, real), self.rx)
            heard = pilot_beams(rx_matrices).mH.unsqueeze(1) @ heard
        variance = broadcast_positive("noise", noise, channel.shape[:1], channel.device)
        return Measurements(add_pilot_noise(heard, matrices, variance, generator), matrices, variance, rx_matrices)

    def extra_repr(self) -> str:
        return f"frames={self.frames}, antennas={self.antennas}, pattern={self.pattern!r}, learned={self.learned}"


def _analog(stored: Tensor, frontend: Frontend) -> Tensor:
    """Feasible matrices. The gradient passes straight through the rounding of quantised phases."""
    phases = _PHASE_UNIT * stored.to(torch.promote_types(stored.dtype, torch.float32))
    free = project_analog(torch.complex(phases.cos(), phases.sin()), frontend.unquantised())
    return project_analog(free.detach(), frontend) + (free - free.detach())


def _random_phases(frames: int, ends: list[tuple[Frontend, int]], seed: int) -> list[Tensor]:
    """Each end has a stream of its own, so that more frames keep the first ones."""
    return [
        2 * math.pi * torch.rand(frames, antennas, end.rf_chains, generator=torch.Generator().manual_seed(2 * seed + i))
        for i, (end, antennas) in enumerate(ends)
    ]


def _codebook_phases(frames: int, ends: list[tuple[Frontend, int]]) -> list[Tensor]:
    """Each frame fills the widest gap, so that more frames keep the beams of fewer, and with two ends their pairs.

    Where only one fully connected array needs several frames, even spacing does better up to its orthogonal DFT.
    """
    sizes = [math.ceil(antennas / end.rf_chains) for end, antennas in ends]
    if frames <= math.prod(sizes) == max(sizes) and all(end.connection == "full" for end, _ in ends):
        shifts = torch.arange(frames, dtype=torch.float64)[:, None] / frames * (torch.tensor(sizes) > 1)
    else:
        shifts = _fill_gaps(frames, sizes)
    return [_dft_phases(own, *end) for own, end in zip(shifts.T, ends, strict=True)]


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
    offset = _ONE_BIT_OFFSET if frontend.phase_bits == 1 else 0
    return 2 * math.pi * (turns.unsqueeze(1) * torch.arange(antennas)[:, None] + offset).remainder(1)
