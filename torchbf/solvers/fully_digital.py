"""The single-user upper bound."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchbf import functional, kernels
from torchbf.beamformer import Beamformer, check_streams
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice, check_count
from torchbf.design import Design
from torchbf.traits import Traits


class FullyDigital(Beamformer):
    """Eigen-beamforming with water-filling and an RF chain for every antenna. Differentiable.

    Its rate is the highest that any design with as many streams can reach:

        $R = (1/K) Σ_k Σ_i log2(1 + {p_i[k] λ_i[k]²} / {σ²})$

        $p_i[k] = max(0, μ − σ² / λ_i[k]²)$

    $λ_i[k]$ are the ``num_streams`` largest singular values of the channel on subcarrier $k$ of $K$, and $σ²$ is
    ``noise``. The level $μ$ makes the streams' powers $p_i[k]$ add up to ``power``, on each subcarrier or on average.

    Args:
        num_streams: Data streams on each subcarrier.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Examples:
        With singular values of 2 and 1, the level is 1.125.

        >>> import torch, torchbf
        >>> h = torch.tensor([[[2, 0], [0, 1]]], dtype=torch.complex64)
        >>> design = torchbf.FullyDigital(num_streams=2)(h, power=1.0, noise=1.0)
        >>> design.precoder.abs().square().sum(-2)  # each stream's power
        tensor([[0.8750, 0.1250]])
    """

    def __init__(self, num_streams: int, *, power_constraint: str = "subcarrier", backend: str = "auto") -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    def _traits(self) -> Traits:
        return replace(super()._traits(), is_digital=type(self).solve is FullyDigital.solve)

    def check_sizes(self, rx: int, tx: int) -> None:
        check_streams(self.num_streams, rx, tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        precoder = functional.eigen_precoder(
            channel, self.num_streams, power, noise, power_constraint=self.power_constraint
        )
        received = functional.apply_digital(channel, precoder)
        return Design(None, precoder, None, functional.mmse_combiner(received, None, noise))
