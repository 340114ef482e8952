"""A network that learns the sounding and the beams together."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchbf.ascent.turns import SKETCH_SUBCARRIERS, alternate
from torchbf.checks import check_count
from torchbf.functional.detection import atom_evidence, shrunk
from torchbf.functional.gradients import sum_rate_gradient
from torchbf.functional.linalg import inverse_cholesky
from torchbf.functional.phases import project_analog
from torchbf.functional.recovery import Responses, as_real_vector, at_unit_power, direction_atoms, divide_by
from torchbf.functional.sounding import Measurements, strongest_taps
from torchbf.functional.user_beams import user_beams
from torchbf.hardware import Ends
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule
from torchbf.networks.layers import AnalogOutput
from torchbf.pilots.beamformers import MultiUserPilotBeamformer
from torchbf.pilots.sounding import Sounding
from torchbf.tensors import per_sample, safe_rsqrt, squared_magnitude

_OVERSAMPLING = 2
_UNTRAINED_SPREAD = 0.12  # the scale of a profile's Laplacian, in radians
_UNTRAINED_MISFIT = 0.03  # the share of a tap's power that a profile is allowed not to explain


class _ProfileMixture(nn.Module):
    """A first angular spectrum: learned profiles, each weighted by how likely it makes the tap's measurements."""

    def __init__(self, profiles: int, atoms: int) -> None:
        super().__init__()
        sines = 2 * torch.arange(atoms) / atoms - 1
        centres = ((torch.arange(profiles) + 0.5) / profiles - 0.5) * math.pi
        widths = (sines + 1 / atoms).asin() - (sines - 1 / atoms).clamp(min=-1).asin()
        self.log_amplitudes = nn.Parameter(
            (widths.log() - (sines.asin() - centres[:, None]).abs() / _UNTRAINED_SPREAD) / 2
        )
        self.preferences = nn.Parameter(torch.zeros(2, profiles))
        self.sharpness, self.misfit = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, taps: Tensor, shares: Tensor, responses: Responses) -> Tensor:
        """``(..., atoms)`` for ``(..., 1, measurements)`` at unit power, and the log of each tap's relative power."""
        profiles = responses.normalized((2 * self.log_amplitudes.to(shares)).softmax(-1))
        covariances = responses.covariance(profiles, _UNTRAINED_MISFIT * (3 * self.misfit.to(shares)).exp())
        whiteners = inverse_cholesky(covariances)
        distances = as_real_vector(taps.mH * taps) @ as_real_vector(whiteners.mH @ whiteners).T
        log_determinants = -2 * whiteners.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        # The Gaussian log-likelihood, at the power that fits each profile best.
        likelihood = -taps.shape[-1] * distances.clamp(min=1e-6).log() - log_determinants
        bias, slope = 2 * self.preferences.to(shares)
        return _distribution(likelihood * self.sharpness.to(shares).exp() + bias + slope * shares) @ profiles


class _BayesianLayer(nn.Module):
    """An iteration of sparse Bayesian learning, with exponents and a smoothing that are learned for each direction."""

    def __init__(self, atoms: int) -> None:
        super().__init__()
        self.exponents = nn.Parameter(torch.tensor([[1.0], [0.5]]).repeat(1, atoms))
        self.smoothing = nn.Parameter(torch.zeros(2, atoms))

    def forward(self, spectrum: Tensor, matches: Tensor) -> Tensor:
        (kept, gained), (share, width) = self.exponents.to(spectrum), 3 * self.smoothing.to(spectrum)
        spectrum = _distribution(kept * (spectrum + 1e-6).log() + gained * (matches + 1e-3).log())
        index = torch.arange(len(share), device=spectrum.device)
        distances = ((index[:, None] - index + len(index) // 2) % len(index) - len(index) // 2).abs()
        kernel = _distribution(-distances / (2 * width[:, None].exp()))
        return spectrum @ (torch.diag(1 - share.sigmoid()) + share.sigmoid()[:, None] * kernel)


def _distribution(logits: Tensor) -> Tensor:
    """A softmax without the denormal numbers that would slow every later product."""
    return (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=-18).softmax(-1)


class PilotNetwork(MultiUserPilotBeamformer):
    """Unfolded Bayesian estimation of each user's strongest delay taps, and then a few ascent steps on the estimate.

    All users and all taps share the weights, so it takes any number of users and of subcarriers. The array is
    linear. With ``Sounding(..., learned=True)`` the sounding is trained too.

    Args:
        sounding: The pilots, and the base station's hardware.
        digital: "rzf", "wmmse", "zf" or "mrt".
        taps: The delay taps that are estimated for each user.
        profiles: Learned angular profiles, whose mixture is a tap's first spectrum.
        layers: Bayesian iterations that refine it.
        steps: Ascent steps on the estimate, from one beam for each user. In evaluation mode it takes half as many
            again, which adds a little rate and would only slow the training.
    """

    def __init__(
        self,
        sounding: Sounding,
        digital: str = "rzf",
        taps: int = 4,
        profiles: int = 64,
        layers: int = 1,
        steps: int = 16,
    ) -> None:
        super().__init__(sounding, digital)
        self.taps, self.profiles = check_count("taps", taps), check_count("profiles", profiles)
        self.layers, self.steps = check_count("layers", layers, minimum=0), check_count("steps", steps, minimum=0)
        atoms = _OVERSAMPLING * sounding.antennas
        self.mixture = _ProfileMixture(profiles, atoms)
        self.refinements = nn.ModuleList(_BayesianLayer(atoms) for _ in range(layers))
        self.noise_gains = nn.Parameter(torch.zeros(layers + 1))
        self.output = AnalogOutput(self.tx)

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        taps, to_subcarriers = self._estimate(measurements)
        start = project_analog(user_beams(taps, self.tx.rf_chains, weights), self.tx.unquantised())
        if self.steps == 0:
            return self.output(start)
        estimate, snr = (to_subcarriers @ taps).transpose(1, 2), measurements.noise * power / noise
        link = Link(estimate, snr, 0, weights)
        steps = self.steps if self.training else 1.5 * self.steps
        stage = Schedule(rounds=2, steps=math.ceil(steps / 2), first_step=1.0, last_step=0.15, momentum=0.6)
        with torch.no_grad():
            origin = Candidate(start.detach(), None, snr)
            analog = alternate(link, Ends(self.tx.unquantised(), None), origin, stage, sketched=True).precoder
        if estimate.requires_grad:
            # The ascent ends near a fixed point of its step. Differentiating one step there, instead of them all,
            # tells the estimate how to turn the beams, at a small share of the cost.
            _, pull = sum_rate_gradient(link.sketch(SKETCH_SUBCARRIERS // 2).normalized(), analog, weights, 1)
            energy = squared_magnitude(pull.detach()).mean((-2, -1), keepdim=True)
            pull = pull * safe_rsqrt(energy, energy > 1e-12)
            analog = analog + (pull - pull.detach())
        return self.output(analog)

    def estimate_channel(self, measurements: Measurements) -> Tensor:
        """The estimate that the beams are chosen on, ``(batch, subcarriers, users, tx)`` in the channel's unit.

        Training rewards the rate that it leads to, and not its closeness to the channel. Like a classical estimate, it
        is shrunk where the pilots show little but noise; see ``Measurements.shrink``.
        """
        taps, to_subcarriers = self._estimate(measurements, measurements.shrink)
        unit = per_sample(measurements.noise, taps, 3).sqrt().to(taps.dtype.to_real())
        return (to_subcarriers @ taps).transpose(1, 2) * unit

    def _estimate(self, measurements: Measurements, shrink: bool = False) -> tuple[Tensor, Tensor]:
        """The taps ``(batch, users, taps, antennas)`` of ``channel / √noise``, and the map to the subcarriers."""
        values, sensing = measurements.whitened()
        heard, to_subcarriers = strongest_taps(values, self.taps)
        heard = heard.unsqueeze(-2)
        taps, scale, noise = at_unit_power(heard)
        atoms = direction_atoms(self.sounding.antennas, 1, _OVERSAMPLING, taps)
        responses = Responses(sensing.responses(atoms.new_ones(1, 1), atoms))
        power = scale.squeeze(-1).square()
        spectrum = self.mixture(taps, (power / power.mean(-2, keepdim=True)).log(), responses)

        def correlate(spectrum: Tensor, noise_gain: Tensor) -> Tensor:
            covariance = responses.covariance(spectrum, noise * (3 * noise_gain.to(noise)).exp())
            return divide_by(taps, covariance).squeeze(-2) @ responses.matrix.mH

        for layer, noise_gain in zip(self.refinements, self.noise_gains, strict=False):
            matches = squared_magnitude(correlate(spectrum, noise_gain))
            spectrum = responses.normalized(layer(spectrum, matches))
        found = (correlate(spectrum, self.noise_gains[-1]) * spectrum) @ atoms * scale.squeeze(-1)
        if shrink:
            evidence = atom_evidence(heard, responses)
            found = shrunk(found[..., None, None, :], evidence, heard, values.flatten(2), sensing).flatten(-3)
        return found, to_subcarriers
