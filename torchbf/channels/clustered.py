"""The paper's clustered channel model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbf.channels.arrays import steering_vectors
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count, check_number
from torchbf.memory import check_fits

_SAMPLES_AT_ONCE = 16


@dataclass(frozen=True)
class ClusteredChannel:
    """Clusters of rays between two uniform linear arrays (eq. 7), with ``E|H[k]_ij|² = 1``.

    A cluster's mean angles are uniform on the circle and its rays are Laplacian around them. Ray gains
    are ``CN(0, num_tx·num_rx / (num_clusters·num_rays))``.

    Args:
        num_tx: Transmit antennas.
        num_rx: Receive antennas.
        num_subcarriers: Subcarriers; 1 is the narrowband case.
        num_clusters: Scattering clusters.
        num_rays: Rays in each cluster.
        angular_spread_deg: Standard deviation of the ray angles within a cluster, in degrees.
        delays: Each cluster's delay ``ψ_c`` in taps. The default is 0, 1, …, ``num_clusters − 1``.
    """

    num_tx: int = 64
    num_rx: int = 32
    num_subcarriers: int = 64
    num_clusters: int = 5
    num_rays: int = 10
    angular_spread_deg: float = 10.0
    delays: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in ("num_tx", "num_rx", "num_subcarriers", "num_clusters", "num_rays"):
            check_count(name, getattr(self, name))
        check_number("angular_spread_deg", self.angular_spread_deg, allow_zero=True)
        if self.delays is not None:
            delays = tuple(check_number("delays", float(d), allow_zero=True) for d in self.delays)
            if len(delays) != self.num_clusters:
                raise ValueError(f"delays has {len(delays)} entries for num_clusters={self.num_clusters}")
            object.__setattr__(self, "delays", delays)

    def sample(
        self,
        num_samples: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Draw ``(num_samples, subcarriers, rx, tx)``: the dense form of :meth:`sample_paths`."""
        entries = check_count("num_samples", num_samples, minimum=0) * self.num_subcarriers * self.num_rx * self.num_tx
        if torch.device(device or "cpu").type == "cpu":
            check_fits(entries * dtype.itemsize, f"num_samples={num_samples}", "draw fewer, or use sample_paths")
        paths = self.sample_paths(num_samples, generator, dtype=dtype, device=device)
        channel = torch.empty(paths.shape, dtype=dtype, device=paths.device)
        for start in range(0, num_samples, _SAMPLES_AT_ONCE):
            part = slice(start, start + _SAMPLES_AT_ONCE)
            channel[part] = paths[part].dense()
        return channel

    def sample_paths(
        self,
        num_samples: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Multipath:
        """Draw channels as their paths, cluster after cluster.

        The draw is made on the generator's device in double precision, so a seed gives the same channels
        for every ``dtype`` and ``device``.
        """
        check_count("num_samples", num_samples, minimum=0)
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        source = torch.device("cpu") if generator is None else generator.device
        shape = (num_samples, self.num_clusters, self.num_rays)
        arrival = cluster_angles(shape, self.angular_spread_deg, generator).flatten(1)
        departure = cluster_angles(shape, self.angular_spread_deg, generator).flatten(1)
        gains = torch.randn(arrival.shape, dtype=torch.complex128, device=source, generator=generator)
        taps = torch.tensor(self.delays or range(self.num_clusters), dtype=torch.float64, device=source)
        paths = Multipath(
            gains * math.sqrt(self.num_tx * self.num_rx / (self.num_clusters * self.num_rays)),
            taps.repeat_interleave(self.num_rays).expand(gains.shape),
            steering_vectors(self.num_rx, arrival),
            steering_vectors(self.num_tx, departure),
            torch.arange(self.num_subcarriers, dtype=torch.float64, device=source) / self.num_subcarriers,
        )
        return paths.to(device=device or source, dtype=dtype)


def cluster_angles(shape: Sequence[int], spread_deg: float, generator: torch.Generator | None) -> Tensor:
    """Ray angles ``(..., clusters, rays)`` in radians: Laplacian around uniform cluster means."""
    device = torch.device("cpu") if generator is None else generator.device

    def uniform(*size: int) -> Tensor:
        return torch.rand(size, dtype=torch.float64, device=device, generator=generator)

    means = 2 * math.pi * uniform(*shape[:-1], 1)
    # The difference of two unit exponentials is Laplacian with standard deviation √2.
    offsets = torch.log1p(-uniform(*shape)) - torch.log1p(-uniform(*shape))
    return means + offsets * math.radians(spread_deg) / math.sqrt(2)
