"""WMMSE without matrix inverses, unfolded into layers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.beamformer import MultiUserBeamformer
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_count
from torchbf.design import Design
from torchbf.functional.linalg import orthonormalizer
from torchbf.functional.multi_user import weighted_rate, wmmse_weights
from torchbf.kinds import MULTI_USER
from torchbf.tensors import safe_rsqrt, squared_magnitude, widen
from torchbf.traits import Traits, keywords_of, traits_of

_PUBLISHED_POWER, _PUBLISHED_SNR = 10, 40  # the second is a user's mean with the full array gain


class UnfoldedWmmse(MultiUserBeamformer):
    """WMMSE in which projected gradient steps of learned sizes take the place of the matrix inverse.

        $v_u ← v_u − 2γ (Σ_i β_i t_i |w_i|² h_iᴴ h_i v_u − β_u t_u w_u h_uᴴ)$

    L. Pellaco, M. Bengtsson and J. Jaldén, "Matrix-inverse-free deep unfolding of the weighted MMSE beamforming
    algorithm", IEEE Open Journal of the Communications Society, vol. 3, 2022. It starts from matched filters at full
    power. Each layer updates the receivers $w_u$ and the MSE weights $t_u$, and then takes its steps, after each of
    which the precoder is scaled down to the power if need be. $h_u$ is user $u$'s row and $β_u$ its priority. The
    result is sent at full power.

    The publication learns one number $γ$ for each step, at one SNR. Here that is the size at the publication's SNR, and
    it falls with a learned power of the users' mean SNR, so that units do not matter.

    It takes any number of antennas, users and subcarriers. Train it with ``loss="network"``, which adds up the layers'
    sum rates.

    Args:
        layers: Updates of the receivers and weights.
        steps: Gradient steps in each layer. Their sizes start at 1.
        base: None is fully digital. Otherwise it works behind this multi-user beamformer's analog precoder, which is
            not trained.
    """

    digital_scheme = "learned"
    _wrapped = ("base",)

    def __init__(self, layers: int = 3, steps: int = 4, base: nn.Module | None = None) -> None:
        super().__init__()
        self.layers, self.steps = check_count("layers", layers), check_count("steps", steps)
        if base is not None and not isinstance(base, nn.Module):
            raise TypeError(f"base must be a beamformer, such as MultiUserHybrid(Frontend(4)), got {base!r}")
        traits = Traits(name="") if base is None else traits_of(base)
        if traits.kind not in (None, self.link_kind) or traits.sounding is not None:
            raise ValueError(f"base must design on the channel of single-antenna users, and {traits.name} does not")
        if traits.budget.name != "subcarrier":
            raise ValueError(f"UnfoldedWmmse bounds each subcarrier's power, and base has {traits.budget.name!r}")
        self.base, self.tx, self.needs_paths = base, traits.tx, traits.needs_paths
        self.sizes, self.exponents = (nn.Parameter(torch.ones(layers, steps)) for _ in range(2))

    def _traits(self) -> Traits:
        if self.base is None:
            return replace(super()._traits(), is_digital=True)
        own: dict[str, Any] = {"name": type(self).__name__, "keywords": keywords_of(self), "kind": self.link_kind}
        scheme: dict[str, Any] = {"digital_scheme": self.digital_scheme, "digital_options": {}}
        return replace(traits_of(self.base), **own, **scheme, refine_digital=self._again)

    def check_sizes(self, rx: int, tx: int) -> None:
        if self.base is not None:
            traits_of(self.base).check_sizes(rx, tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return self._behind(self._analog(channel, power, noise, weights), channel, power, noise, weights)[0]

    def forward_with_loss(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> tuple[Design, Tensor]:
        """The design, and for each sample minus the sum of all layers' weighted sum rates."""
        terms = (*self._prepare(channel, power, noise), self._prepare_weights(channel, weights))
        with self._solving(channel):
            design, received = self._behind(self._analog(*terms), *terms)
        rates = weighted_rate(torch.stack(received), terms[-1].unsqueeze(-2)).sum(0)
        return self._finish(design, channel), -rates.reshape(channel.shape[:-3])

    def _analog(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design | None:
        if self.base is None:
            return None
        options = {"weights": weights} if "weights" in keywords_of(self.base) else {}
        with torch.no_grad():
            return self.base(channel, power, noise, **options).detach().to(channel.dtype)

    def _again(self, design: Design, channel: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return self._behind(design, channel, power, noise, weights)[0]

    def _behind(
        self, base: Design | None, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor
    ) -> tuple[Design, list[Tensor]]:
        """The design behind any analog stage, and the amplitudes at the users after each layer, over the noise."""
        rows = widen(dense(channel)) * (power / noise).sqrt()[:, None, None, None]
        analog = None if base is None else base.delayed_precoder
        whitener = None if analog is None else orthonormalizer(analog)
        if analog is not None and whitener is not None:
            rows = rows @ (widen(analog) @ whitener)
        precoder, received = self._layers(rows, weights.unsqueeze(-2))
        precoder = precoder * power.sqrt()[:, None, None, None]
        digital = (precoder if whitener is None else whitener @ precoder).to(channel.dtype)
        design = Design(None, digital) if base is None else replace(base, digital_precoder=digital)
        return replace(design, kind=MULTI_USER.name), received

    def _layers(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        """At unit power and unit noise."""
        weights = weights * safe_rsqrt(mean := weights.mean(-1, keepdim=True), mean > 0).square()
        snr = _energy(rows) / (rows.shape[-2] * _PUBLISHED_SNR)
        sizes, exponents = (values.to(snr)[..., None, None, None, None] for values in (self.sizes, self.exponents))
        precoder, received = _at_full_power(rows.mH * (weights > 0).unsqueeze(-2)), []
        amplitudes = rows @ precoder
        for layer in 2 / _PUBLISHED_POWER * sizes * torch.where(snr > 0, snr, 1.0) ** -exponents:
            emphasis, loads, heard = wmmse_weights(amplitudes, weights)
            target = torch.diag_embed(emphasis * amplitudes.diagonal(dim1=-2, dim2=-1) / heard)
            for size in layer:
                precoder = precoder - size * (rows.mH @ (loads.unsqueeze(-1) * amplitudes - target))
                precoder = precoder * _energy(precoder).clamp(min=1).rsqrt()
                amplitudes = rows @ precoder
            received.append(amplitudes)
        return _at_full_power(precoder), received


def _energy(matrices: Tensor) -> Tensor:
    return squared_magnitude(matrices).sum((-2, -1), keepdim=True)


def _at_full_power(precoder: Tensor) -> Tensor:
    return precoder * safe_rsqrt(energy := _energy(precoder), energy > 0)
