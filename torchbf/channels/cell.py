"""The multi-user cell of Section VI-C."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbf.channels.arrays import STEERING_COPIES, UniformArray
from torchbf.channels.model import ChannelModel, check_draw, cluster_angles, gaussian, subcarrier_fractions, uniform
from torchbf.channels.multipath import Multipath
from torchbf.channels.users import as_rows
from torchbf.checks import check_count, check_number
from torchbf.tensors import squared_magnitude

_DRAWS_FOR_EXPECTATION = 256


@dataclass(frozen=True)
class Cell(ChannelModel):
    """A base station with a linear array, and users spread uniformly over a disc.

    Each user belongs to one cluster of $L$ rays. With one antenna, user $u$ has on subcarrier $k$ of $K$ the channel

        $H_u[k] = (g_u N_t / L)^{1/2} Σ_l α_ul exp(−2πj ψ_l k / K) a_t(φ_l)ᴴ$

        $10 log10 g_u = −128.1 − 37.6 log10 r_u$

    $g_u$ is the path gain at a distance of $r_u$ km, so power and noise are physical. $a_t(φ_l)$ is the response, of
    norm 1, of the $N_t$ antennas to ray $l$. The gains $α_ul$ are complex Gaussian with variance 1, and fade anew in
    every slot. The paper gives no delays $ψ_l$; here the rays take turns on the taps 0, 1, …, ``num_taps − 1``.

    ``sample`` gives one slot from each of many independent cells, ``(slots, subcarriers, users, tx)``.
    :meth:`populate` keeps the users in place, for priorities and rates over many slots.

    Args:
        num_tx: Antennas of the base station.
        num_users: Users scheduled at random in each slot.
        num_subcarriers: Subcarriers.
        num_clusters: Scattering clusters.
        num_rays: Rays in each cluster.
        angular_spread_deg: Standard deviation of the ray angles within a cluster, in degrees.
        num_taps: Distinct delays; 1 is a flat channel.
        population: Users in the cell.
        radius_km: The cell's radius.
        min_distance_km: A nearer user counts as this far away.
        num_rx: Each user's antennas, in a linear array that faces a new way in every slot. Above 1, ``sample`` gives
            ``(slots, users, subcarriers, rx, tx)``.

    Examples:
        If every user is 1 km away, the channel's mean power is −128 dB.

        >>> import torchbf
        >>> cell = torchbf.Cell(8, num_users=3, num_subcarriers=2, min_distance_km=1.0)
        >>> h = cell.sample(200, seed=0)
        >>> h.shape
        torch.Size([200, 2, 3, 8])
        >>> round(10 * h.abs().square().mean().log10().item())
        -128
    """

    num_tx: int = 64
    num_users: int = 4
    num_subcarriers: int = 32
    num_clusters: int = 10
    num_rays: int = 10
    angular_spread_deg: float = 10.0
    num_taps: int = 5
    population: int = 100
    radius_km: float = 0.2
    min_distance_km: float = 0.01
    num_rx: int = 1

    def __post_init__(self) -> None:
        for name in ("num_tx", "num_rx", "num_users", "num_subcarriers", "num_clusters", "num_rays", "num_taps"):
            check_count(name, getattr(self, name))
        check_count("population", self.population, minimum=self.num_users)
        check_number("angular_spread_deg", self.angular_spread_deg, allow_zero=True)
        check_number("radius_km", self.radius_km)
        check_number("min_distance_km", self.min_distance_km)

    @property
    def link_kind(self) -> str:
        return "multi-user" if self.num_rx == 1 else "multi-user-mimo"

    def populate(self, num_cells: int, generator: torch.Generator | None = None) -> Population:
        """Place the clusters and users of independent cells."""
        users = (check_count("num_cells", num_cells, minimum=0), self.population)
        check_draw("the population", users, "users", 24, generator)
        angles = cluster_angles((num_cells, self.num_clusters, self.num_rays), self.angular_spread_deg, generator)
        distance = (self.radius_km * uniform(users, generator).sqrt()).clamp(min=self.min_distance_km)
        return Population(self, angles, (uniform(users, generator) * self.num_clusters).long(), distance)

    def draw(self, num_samples: int, generator: torch.Generator | None) -> Multipath:
        """Paths come user after user."""
        sizes = (num_samples, self.num_users, max(self.num_tx, self.num_rx), self.num_rays)
        check_draw("the paths", sizes, "users, antennas, rays", 8 * STEERING_COPIES, generator)
        population = self.populate(num_samples, generator)
        return population.channels(population.schedule(generator), generator)


@dataclass(frozen=True, eq=False)
class Population:
    """The users of several cells, in place.

    Attributes:
        cell: The model.
        angles: ``(cells, clusters, rays)``, in radians.
        clusters: Each user's cluster, ``(cells, population)``.
        distance_km: ``(cells, population)``.
    """

    cell: Cell
    angles: Tensor
    clusters: Tensor
    distance_km: Tensor

    @property
    def path_gain(self) -> Tensor:
        """Linear, ``(cells, population)``."""
        return 10 ** (-(128.1 + 37.6 * self.distance_km.log10()) / 10)

    def schedule(self, generator: torch.Generator | None = None) -> Tensor:
        """One slot's users, drawn without replacement: ``(cells, num_users)``."""
        return uniform(self.clusters.shape, generator).argsort(-1)[:, : self.cell.num_users]

    def channels(self, users: Tensor, generator: torch.Generator | None = None) -> Multipath:
        """One slot's fading for the users ``(cells, n)``, in complex128 and with the axes of ``Cell.sample``."""
        stacked = self.user_channels(users, generator)
        return as_rows(stacked) if self.cell.num_rx == 1 else stacked

    def user_channels(self, users: Tensor, generator: torch.Generator | None = None) -> Multipath:
        """One slot's fading as one single-user channel for each user, ``(cells, n, subcarriers, rx, tx)``."""
        cell = self.cell
        angles = self.angles.take_along_dim(self.clusters.gather(1, users).unsqueeze(-1), 1)
        amplitude = (self.path_gain.gather(1, users) * cell.num_tx * cell.num_rx / cell.num_rays).sqrt()
        gains = gaussian(angles.shape, generator) * amplitude.unsqueeze(-1)
        arrival = angles if cell.num_rx == 1 else cluster_angles(angles.shape, cell.angular_spread_deg, generator)
        return Multipath(
            gains,
            angles.new_tensor(range(cell.num_rays)).remainder(cell.num_taps).expand(gains.shape),
            UniformArray(cell.num_rx).steering(arrival),
            UniformArray(cell.num_tx).steering(angles),
            subcarrier_fractions(cell.num_subcarriers, angles),
        )

    def expected_rates(self, power: float, noise: float, generator: torch.Generator | None = None) -> Tensor:
        """Each user's mean rate over fading with an equal share of the power and no interference."""
        cell = self.cell
        fading = gaussian((cell.num_rays, _DRAWS_FOR_EXPECTATION), generator) * math.sqrt(cell.num_tx / cell.num_rays)
        beam_gain = squared_magnitude(UniformArray(cell.num_tx).steering(self.angles) @ fading).sum(-2)
        snr = (
            self.path_gain
            * cell.num_rx
            * check_number("power", power)
            / (check_number("noise", noise) * cell.num_users)
        )
        return torch.log2(1 + snr.unsqueeze(-1) * beam_gain.take_along_dim(self.clusters.unsqueeze(-1), 1)).mean(-1)

    def fixed_weights(self, power: float, noise: float, generator: torch.Generator | None = None) -> Tensor:
        """Priorities inverse to :meth:`expected_rates`, with mean 1 in each cell: ``(cells, population)``."""
        return _inverse_weights(self.expected_rates(power, noise, generator))


class ProportionalFair:
    """Priorities inverse to each user's average rate in the slots that it was scheduled in.

    Args:
        prior: Positive ``(cells, population)`` rates that count as one earlier slot, so that a user who has
            had nothing yet has a finite weight.
    """

    def __init__(self, prior: Tensor) -> None:
        self._prior = prior
        self._total, self._slots = torch.zeros_like(prior), torch.zeros_like(prior)

    @property
    def weights(self) -> Tensor:
        """``(cells, population)``, with mean 1 in each cell."""
        return _inverse_weights((self._total + self._prior) / (self._slots + 1))

    @property
    def average_rates(self) -> Tensor:
        """``(cells, population)``, without the prior; 0 for a user who was never scheduled."""
        return self._total / self._slots.clamp(min=1)

    def update(self, users: Tensor, rates: Tensor) -> None:
        """Record one slot's ``(cells, n)`` users and rates."""
        self._total.scatter_add_(1, users, rates.to(self._total))
        self._slots.scatter_add_(1, users, self._slots.new_ones(users.shape))


def _inverse_weights(rates: Tensor) -> Tensor:
    """Weights of mean 1. A blocked user, whose rate is 0 whatever its weight, gets none and does not count."""
    inverse = torch.where(rates > 0, rates.reciprocal(), 0.0)
    total = inverse.sum(-1, keepdim=True).clamp(min=torch.finfo(rates.dtype).tiny)
    return inverse / total * (rates > 0).sum(-1, keepdim=True)
