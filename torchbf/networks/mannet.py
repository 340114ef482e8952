"""ManNet, the unfolded network of Nguyen, Ma, Lavi, Shlezinger, Eldar, Swindlehurst and Juntti (2023)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.linalg import orthonormalizer
from torchbf.networks.batch_norm import BatchNorm
from torchbf.networks.layers import AnalogOutput, DigitalStage
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen

_KNEE = 0.5  # the activation is linear between -0.5 and 0.5, and ±1 beyond


class _Layer(nn.Module):
    """``ψ(BN(w_x ⊙ x + w_u ⊙ u))`` on the real and imaginary parts of a matrix ``x`` and its gradient ``u``."""

    def __init__(self, antennas: int, chains: int) -> None:
        super().__init__()
        self.point_weight = nn.Parameter(torch.ones(antennas, chains, 2))
        self.gradient_weight = nn.Parameter(-torch.ones(antennas, chains, 2))
        self.norm = BatchNorm(2 * antennas * chains, momentum=0.2)
        # Both parts of a unit-modulus entry have the variance 1/2, which the untrained layer then keeps.
        nn.init.constant_(self.norm.weight, _KNEE * math.sqrt(0.5))

    def forward(self, point: Tensor, gradient: Tensor) -> Tensor:
        x, u = torch.view_as_real(point), torch.view_as_real(gradient)
        step = self.point_weight.to(x.dtype) * x + self.gradient_weight.to(x.dtype) * u
        return torch.view_as_complex((self.norm(step.flatten(-3)).view_as(step) / _KNEE).clamp(-1, 1))


class _End(nn.Module):
    """Alternates between the least-squares digital factor and the network's analog factor, at one end."""

    def __init__(self, frontend: Frontend, antennas: int, layers: int) -> None:
        super().__init__()
        self.frontend = frontend
        self.layers = nn.ModuleList(_Layer(antennas, frontend.rf_chains) for _ in range(layers))
        self.output = AnalogOutput(frontend)

    def forward(self, target: Tensor, iterations: int, scored: bool) -> tuple[Tensor, Tensor]:
        """The analog matrix for ``(batch, subcarriers, antennas, streams)``, and the loss if ``scored``, or 0."""
        antennas = target.shape[-2]
        free, mask = self.frontend.unquantised(), self.frontend.mask(antennas, target.device)
        point, _ = functional.pursue_precoder(target, functional.beam_dictionary(antennas, device=target.device), free)
        # The curvature is about the inverse of a chain's number of antennas, so that a step of 1 suits any array.
        scale = mask * mask.sum(0)
        energy = squared_magnitude(target).sum((-2, -1)).mean(-1)
        loss = torch.zeros_like(energy)
        curvature, pull, _ = _fit(point, target)
        best, record = point, torch.full_like(energy, -1)
        for _ in range(iterations):
            point = torch.zeros_like(pull)
            for depth, layer in enumerate(self.layers, 1):
                point = layer(point, (point @ curvature - pull) * scale) * mask
                if scored:
                    error = energy + (point.conj() * (point @ curvature - 2 * pull)).real.sum((-2, -1))
                    loss = loss + math.log(depth) * error
            # Fixed step sizes overshoot where columns nearly coincide, so a later iteration can be far worse.
            curvature, pull, captured = _fit(functional.project_analog(point.detach(), free), target)
            best, record = torch.where((captured > record)[:, None, None], point, best), record.maximum(captured)
        return self.output(best), loss / iterations


def _fit(analog: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``mean_k F_BB F_BBᴴ`` and ``mean_k F_opt F_BBᴴ``, for least-squares ``F_BB[k]`` with unit power a stream.

    The third result is the share of the target's energy that lies in the analog matrix's range.
    """
    subcarriers, _, streams = target.shape[-3:]
    whitener = orthonormalizer(analog)
    basis, wide = (widen(analog) @ whitener).to(target.dtype), target.transpose(-3, -2).flatten(-2)
    inside = (basis.mH @ wide).unflatten(-1, (subcarriers, streams))
    used = squared_magnitude(inside).sum((-3, -1), keepdim=True) / streams
    digital = whitener.to(target.dtype) @ (inside * safe_rsqrt(used, used > 0)).flatten(-2)
    return digital @ digital.mH / subcarriers, wide @ digital.mH / subcarriers, used.mean((-3, -2, -1))


class ManNet(HybridBeamformer):
    """Factors the channel's singular vectors by alternating least squares with unfolded projected gradient descent.

    The aim is a small ``mean_k ‖F_opt[k] − X F_BB[k]‖²``. From the beams of orthogonal matching pursuit, each
    iteration fits ``F_BB[k]`` by least squares and then runs the network from ``X = 0``. A layer is
    ``X ← ψ(BN(w_x ⊙ X + w_u ⊙ U))``, where ``U = mean_k (X F_BB[k] − F_opt[k]) F_BB[k]ᴴ`` and ``ψ`` clips twice
    its input to ±1, all on real and imaginary parts. A hybrid receiver has a second network for the left singular
    vectors. Each end keeps the iteration that fits best. The final digital stages are the optimal ones, with
    ``‖V_RF V_D[k]‖² = power``.

    Every phase shifter has its own weights, so the network fits one array size and any number of subcarriers. It
    has batch normalisation, so call ``eval()`` before you use it. Quantised phases are rounded at the end.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware. With subarrays this is the authors' subManNet on fixed connections.
        rx: The receiver's hardware; None is a fully digital receiver.
        num_tx: Transmit antennas.
        num_rx: Receive antennas, which a fully digital receiver leaves free.
        layers: Gradient steps in the network; at least 2, because the loss gives the first no weight.
        iterations: Runs of the network for one design.
        training_iterations: Runs of the network in :meth:`forward_with_loss`.
    """

    sets_switches = sets_delays = False

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        num_tx: int = 64,
        num_rx: int = 32,
        layers: int = 6,
        iterations: int = 10,
        training_iterations: int = 4,
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.num_tx, self.num_rx = check_count("num_tx", num_tx), check_count("num_rx", num_rx)
        self.layers, self.iterations = check_count("layers", layers, minimum=2), check_count("iterations", iterations)
        self.training_iterations = check_count("training_iterations", training_iterations)
        self.transmitter = _End(tx, num_tx, layers)
        self.receiver = None if rx is None else _End(rx, num_rx, layers)
        self.digital = DigitalStage(num_streams)

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        if tx != self.num_tx:
            raise ValueError(f"channel has {tx} tx antennas, but this network has num_tx={self.num_tx}")
        if self.rx is not None and rx != self.num_rx:
            raise ValueError(f"channel has {rx} rx antennas, but this network has num_rx={self.num_rx}")

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        return self._run(channel, power, noise, self.iterations, scored=False)[0]

    def forward_with_loss(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0
    ) -> tuple[Design, Tensor]:
        """The design after ``training_iterations``, and the authors' unsupervised loss, ``(...)``.

        The loss is ``Σ_l log(l) · mean_k ‖F_opt[k] − X_l F_BB[k]‖²`` over the layers' outputs ``X_l``, averaged over
        the iterations and summed over the ends. ``torchbf-train`` minimises it with ``loss: network``.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        with self._solving(channel):
            design, loss = self._run(flat, power, noise, self.training_iterations, scored=True)
        return self._finish(design, channel), loss.reshape(channel.shape[:-3])

    def _run(
        self, channel: Channel, power: Tensor, noise: Tensor, iterations: int, scored: bool
    ) -> tuple[Design, Tensor]:
        left, right = (
            part.to(channel.dtype) for part in functional.singular_vectors(channel.detach(), self.num_streams)
        )
        (precoder, loss), combiner = self.transmitter(right, iterations, scored), None
        if self.receiver is not None:
            combiner, receiver_loss = self.receiver(left, iterations, scored)
            loss = loss + receiver_loss
        return self.digital(channel, precoder, combiner, power, noise), loss
