"""The paper's clustered channel model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbf.channels.arrays import STEERING_COPIES, UniformArray
from torchbf.channels.model import ChannelModel, check_draw, cluster_angles, gaussian, subcarrier_fractions, uniform
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count, check_number


@dataclass(frozen=True)
class ClusteredChannel(ChannelModel):
    """Clusters of rays between two uniform arrays (eq. 7).

    With $N_t$ transmit and $N_r$ receive antennas, and $L$ rays in all, the channel on subcarrier $k$ of $K$ is

        $H[k] = Σ_l α_l exp(−2πj ψ_l k / K) a_r(θ_l) a_t(φ_l)ᴴ$

    $a_r$ and $a_t$ are the arrays' responses, of norm 1. By default, entry $n$ of either is proportional to
    $exp(jπ n sin θ)$ at the angle $θ$. The gains $α_l$ are complex Gaussian with variance $N_t N_r / L$, so each entry
    of $H[k]$ has a mean power of 1. A cluster's rays share the delay $ψ_l$. Their angles $θ_l$ and $φ_l$ are Laplacian
    around the cluster's, which are uniform on the circle. A planar array sees an elevation drawn in the same way.

    Args:
        num_tx: Transmit antennas.
        num_rx: Receive antennas.
        num_subcarriers: Subcarriers; 1 is the narrowband case.
        num_clusters: Scattering clusters.
        num_rays: Rays in each cluster.
        angular_spread_deg: Standard deviation of the ray angles within a cluster, in degrees.
        delays: Each cluster's delay in taps. The default is 0, 1, …, ``num_clusters − 1``.
        tx_rows: Rows of the transmit array; more than 1 makes it planar.
        rx_rows: Rows of the receive array.
        spacing: Distance between elements, in wavelengths of the carrier.
        fractional_bandwidth: Bandwidth over carrier frequency. Above 0, the beams squint.
        distance: From each array to the clusters, in wavelengths of the carrier, which makes the wavefronts
            spherical. With a pair ``(nearest, farthest)``, each cluster's distance from each end is uniform between
            the two. None gives plane waves.

    Examples:
        >>> import torchbf
        >>> model = torchbf.ClusteredChannel(num_tx=8, num_rx=4, num_subcarriers=2)
        >>> h = model.sample(500, seed=0)
        >>> h.shape
        torch.Size([500, 2, 4, 8])
        >>> round(h.abs().square().mean().item(), 1)
        1.0
    """

    num_tx: int = 64
    num_rx: int = 32
    num_subcarriers: int = 64
    num_clusters: int = 5
    num_rays: int = 10
    angular_spread_deg: float = 10.0
    delays: Sequence[float] | None = None
    tx_rows: int = 1
    rx_rows: int = 1
    spacing: float = 0.5
    fractional_bandwidth: float = 0.0
    distance: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in ("num_tx", "num_rx", "num_subcarriers", "num_clusters", "num_rays", "tx_rows", "rx_rows"):
            check_count(name, getattr(self, name))
        for end, antennas, rows in (("tx", self.num_tx, self.tx_rows), ("rx", self.num_rx, self.rx_rows)):
            if antennas % rows:
                raise ValueError(f"{end}_rows={rows} does not divide num_{end}={antennas}")
        check_number("angular_spread_deg", self.angular_spread_deg, allow_zero=True)
        check_number("spacing", self.spacing)
        if check_number("fractional_bandwidth", self.fractional_bandwidth, allow_zero=True) >= 2:
            raise ValueError(f"fractional_bandwidth must be below 2, got {self.fractional_bandwidth}")
        if self.delays is not None:
            delays = tuple(check_number("delays", float(d), allow_zero=True) for d in self.delays)
            if len(delays) != self.num_clusters:
                raise ValueError(f"delays has {len(delays)} entries for num_clusters={self.num_clusters}")
            object.__setattr__(self, "delays", delays)
        if isinstance(self.distance, Sequence):
            bounds = tuple(check_number("distance", bound) for bound in self.distance)
            if len(bounds) != 2 or bounds[0] > bounds[1]:
                raise ValueError(f"distance must be a number or a pair (nearest, farthest), got {self.distance}")
            object.__setattr__(self, "distance", bounds)
        elif self.distance is not None:
            check_number("distance", self.distance)

    @property
    def tx_array(self) -> UniformArray:
        """The transmitter's antennas."""
        return UniformArray(self.num_tx // self.tx_rows, self.tx_rows, self.spacing)

    @property
    def rx_array(self) -> UniformArray:
        """The receiver's antennas."""
        return UniformArray(self.num_rx // self.rx_rows, self.rx_rows, self.spacing)

    def draw(self, num_samples: int, generator: torch.Generator | None) -> Multipath:
        """Paths come cluster after cluster."""

        def angles() -> Tensor:
            shape = (num_samples, self.num_clusters, self.num_rays)
            return cluster_angles(shape, self.angular_spread_deg, generator).flatten(1)

        def distances() -> float | Tensor | None:
            if not isinstance(self.distance, Sequence):
                return self.distance
            nearest, farthest = self.distance
            shares = uniform((num_samples, self.num_clusters), generator).repeat_interleave(self.num_rays, 1)
            return nearest + (farthest - nearest) * shares

        ends = (self.num_subcarriers if self.fractional_bandwidth else 1, max(self.num_tx, self.num_rx))
        sizes = (num_samples, *ends, self.num_clusters, self.num_rays)
        check_draw("the paths", sizes, "subcarriers, antennas, clusters, rays", 8 * STEERING_COPIES, generator)
        arrival, departure = angles(), angles()
        gains = gaussian(arrival.shape, generator) * math.sqrt(self.num_tx * self.num_rx / arrival.shape[1])
        taps = arrival.new_tensor(self.delays or range(self.num_clusters))
        frequencies = subcarrier_fractions(self.num_subcarriers, arrival)
        offsets = frequencies - frequencies[self.num_subcarriers // 2]
        squint = 1 + self.fractional_bandwidth * offsets if self.fractional_bandwidth else None
        rx_elevation, tx_elevation = (angles() if rows > 1 else None for rows in (self.rx_rows, self.tx_rows))
        return Multipath(
            gains,
            taps.repeat_interleave(self.num_rays).expand(gains.shape),
            self.rx_array.steering(arrival, rx_elevation, squint, distances()),
            self.tx_array.steering(departure, tx_elevation, squint, distances()),
            frequencies,
        )
