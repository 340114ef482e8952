"""Mixtures of Gaussians over the antennas of an array: fitting one, and the conditional mean under it.

A channel is a row ``x``. Component ``k`` says that it is ``CN(0, s C[k])``, where the power ``s`` is the channel's own
and ``C[k] = Aᴴ diag(p[k]) A + floor · I``. The rows of ``A`` are the directions of a grid, so ``p[k]`` is an angular
spectrum, and ``C[k]`` is Toeplitz for a linear array and block Toeplitz for a planar one. An array that is not
uniform, or not calibrated, needs full covariances instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbf.functional.linalg import cholesky, eigh, identity_like, inverse_cholesky, positive_inverse
from torchbf.functional.recovery import at_unit_power, direction_atoms
from torchbf.functional.sounding import Sensing
from torchbf.tensors import squared_magnitude, widen

FLOOR = 1e-2
"""The white part of every covariance, at a mean power of about 1. It bounds their condition, whatever the channels."""

_OVERSAMPLING = 2  # with which the spectra reach every lag of a Toeplitz matrix
_SPECTRUM_STEPS = 3  # in each M step; they cost little beside the pass over the channels
_POWER_STEPS = 3  # towards a component's most likely power
_NEGLIGIBLE = 1e-12  # of a component's largest responsibility; most channels have less, and the M step skips them
_WORKING_ENTRIES = 2**20  # of the snapshots in every component's eigenbasis, that are held at once
_PRIOR_CHANNELS = 0.5  # a full covariance leans towards the mean of all as if it had so many more members
_FAINTEST = 1e-12  # keeps weights and powers positive, and away from denormal numbers


class Mixture(NamedTuple):
    """The components of one array.

    Attributes:
        weights: Their probabilities, ``(components,)``.
        spectra: Their powers in the directions of the grid, ``(components, directions)``.
        antennas: The array's antennas.
        rows: The rows that they form.
    """

    weights: Tensor
    spectra: Tensor
    antennas: int
    rows: int = 1

    def atoms(self) -> Tensor:
        """``A``, ``(directions, antennas)``."""
        like = self.spectra.new_empty(0, dtype=self.spectra.dtype.to_complex())
        return direction_atoms(self.antennas, self.rows, _OVERSAMPLING, like)

    def covariances(self) -> Tensor:
        """``C``, ``(components, antennas, antennas)``."""
        waves, lags = self._lags()
        signal = (self.spectra.to(waves.dtype) @ waves)[:, lags]
        return signal + FLOOR * identity_like(signal)

    def along_atoms(self, hermitian: Tensor) -> Tensor:
        """``a M aᴴ`` for every direction: ``(components, antennas, antennas)`` becomes ``(components, directions)``."""
        waves, lags = self._lags()
        sums = hermitian.new_zeros(len(hermitian), len(waves)).index_add(1, lags.flatten(), hermitian.flatten(1))
        return (sums @ waves.mH).real

    def times(self, matrix: Tensor) -> Tensor:
        """``matrix @ C`` for ``(n, antennas)``, without forming ``C``: ``(components, n, antennas)``."""
        atoms = self.atoms()
        return (matrix @ atoms.mH * self.spectra.unsqueeze(1)) @ atoms + FLOOR * matrix

    def _lags(self) -> tuple[Tensor, Tensor]:
        """An entry of ``aᴴ a`` depends only on the lag between two antennas: its values, and each pair's lag."""
        columns, index = self.antennas // self.rows, torch.arange(self.antennas, device=self.spectra.device)
        high, wide = (_OVERSAMPLING * size if size > 1 else 1 for size in (self.rows, columns))
        up, across = (place - place.unsqueeze(-1) for place in (index // columns, index % columns))
        waves = direction_atoms(high * wide, high, 1, self.spectra.new_empty(0, dtype=self.spectra.dtype.to_complex()))
        return waves * (math.sqrt(high * wide) / self.antennas), up % high * wide + across % wide


class FullMixture(NamedTuple):
    """Components without structure: ``C[k] = roots[k]ᴴ roots[k]``, where ``roots`` is ``(components, n, n)``."""

    weights: Tensor
    roots: Tensor

    @property
    def antennas(self) -> int:
        return self.roots.shape[-1]

    def covariances(self) -> Tensor:
        """``C``, ``(components, antennas, antennas)``."""
        return self.roots.mH @ self.roots

    def times(self, matrix: Tensor) -> Tensor:
        """``matrix @ C`` for ``(n, antennas)``: ``(components, n, antennas)``."""
        return matrix @ self.roots.mH @ self.roots


def first_mixture(channels: Tensor, components: int, rows: int = 1) -> Mixture:
    """A start for :func:`improve_mixture` that draws nothing: equal groups of channels with like mean directions.

    Each group's spectrum is its mean periodogram.

    Args:
        channels: ``(count, antennas)``, none of them zero.
        components: At most ``count``.
        rows: Of the array.
    """
    count, antennas = channels.shape
    atoms, units = direction_atoms(antennas, rows, _OVERSAMPLING, channels), _unit_power(channels)
    grid = units.unflatten(-1, (rows, -1))
    up, across = ((g[..., 1:].conj() * g[..., :-1]).sum((1, 2)).angle() for g in (grid.mT, grid))
    bands = components if rows == antennas else min(rows, max(1, round(rows * math.sqrt(components / antennas))))
    band = up.argsort(stable=True).argsort() * bands // count
    group = (band * 8 + across).argsort(stable=True).argsort() * components // count  # angles span less than 8
    spectra = squared_magnitude(units @ atoms.mH)
    spectra = spectra.new_zeros(components, len(atoms)).index_add(0, group, spectra)
    spectra = spectra * (antennas / spectra.sum(-1, keepdim=True))
    return Mixture(spectra.new_full((components,), 1 / components), spectra.clamp(min=_FAINTEST), antennas, rows)


def improve_mixture(channels: Tensor, mixture: Mixture) -> tuple[Mixture, Tensor]:
    """One iteration of expectation maximisation, which never lowers the likelihood.

    Each channel is scaled to a mean power of 1 and counts as ``G = xᴴ x + floor · I``. Without that floor of their own,
    a few narrow channels would make the spectra grow without end. Under each component it has its most likely power
    ``s = tr(C⁻¹ G) / antennas``. With ``S`` the responsibility-weighted mean of ``G / s``, the M step repeats
    ``p ← p √(a C⁻¹ S C⁻¹ aᴴ / a C⁻¹ aᴴ)``, which maximises a lower bound that touches the likelihood.

    Args:
        channels: ``(count, antennas)``, none of them zero.
        mixture: The present one.

    Returns:
        The next mixture, and the mean log-likelihood of the present one, up to a constant.
    """
    units, whiteners = _unit_power(channels), inverse_cholesky(mixture.covariances())
    joint, powers = _joint(units, mixture.weights, whiteners)
    responsibilities = joint.log_softmax(0)
    scatter, inverses = _scatter(units, responsibilities.softmax(-1), powers), whiteners.mH @ whiteners
    for step in range(_SPECTRUM_STEPS):
        inverses = positive_inverse(mixture.covariances()) if step else inverses
        ratios = mixture.along_atoms(inverses @ scatter @ inverses) / mixture.along_atoms(inverses)
        mixture = mixture._replace(spectra=(mixture.spectra * ratios.sqrt()).clamp(min=_FAINTEST))
    weights = responsibilities.exp().mean(-1).clamp(min=_FAINTEST)
    return mixture._replace(weights=weights), joint.logsumexp(0).mean()


def fit_full_mixture(channels: Tensor, components: int, iterations: int) -> FullMixture:
    """Expectation maximisation as in :func:`improve_mixture`, where the M step takes ``S`` itself.

    At the start, the first ``components`` channels each gather those that are most like them.
    """
    units = _unit_power(channels)
    likeness = squared_magnitude(units[:components] @ units.mH)
    members = (likeness == likeness.amax(0)).to(likeness.dtype)
    mixture = _from_members(units, members.clamp(min=_FAINTEST**2).log(), torch.ones_like(members))
    for _ in range(iterations):
        joint, powers = _joint(units, mixture.weights, inverse_cholesky(mixture.covariances()))
        mixture = _from_members(units, joint.log_softmax(0), powers)
    return mixture


def _from_members(units: Tensor, responsibilities: Tensor, powers: Tensor) -> FullMixture:
    """``responsibilities`` are logarithms, ``(components, count)``."""
    counts, scatter = responsibilities.exp().sum(-1), _scatter(units, responsibilities.softmax(-1), powers)
    scatter *= (counts / scatter.diagonal(dim1=-2, dim2=-1).real.mean(-1))[:, None, None]
    scatter += _PRIOR_CHANNELS * scatter.sum(0) / counts.sum()
    scatter /= (counts + _PRIOR_CHANNELS)[:, None, None]
    return FullMixture((counts / counts.sum()).clamp(min=_FAINTEST), cholesky(scatter).mH.resolve_conj())


def log_likelihood(channels: Tensor, mixture: Mixture | FullMixture) -> Tensor:
    """Each channel's, up to a constant, as :func:`improve_mixture` counts it: ``(count,)``."""
    return _joint(_unit_power(channels), mixture.weights, inverse_cholesky(mixture.covariances()))[0].logsumexp(0)


def _joint(units: Tensor, weights: Tensor, whiteners: Tensor) -> tuple[Tensor, Tensor]:
    """The log-probability of each component with each channel, and the channel's power ``s`` under it."""
    powers, antennas = weights.new_empty(len(whiteners), len(units)), units.shape[-1]
    for component, whitener in enumerate(whiteners):
        powers[component] = torch.view_as_real(units @ whitener.mH).square_().sum((1, 2))
    powers = (powers + FLOOR * squared_magnitude(whiteners).sum((1, 2)).unsqueeze(-1)) / antennas
    priors = weights.log() + 2 * whiteners.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    return priors.unsqueeze(-1) - antennas * powers.log(), powers


def _scatter(units: Tensor, shares: Tensor, powers: Tensor) -> Tensor:
    """``S`` of each component, whose ``shares`` of the channels add up to 1."""
    scatter = units.new_empty(len(shares), units.shape[-1], units.shape[-1])
    for component, own in enumerate(shares):
        members, factors = own > _NEGLIGIBLE * own.max(), own / powers[component]
        scatter[component] = (units[members].mH * factors[members]) @ units[members]
        scatter[component].diagonal().add_(FLOOR * factors.sum())
    return scatter


def _unit_power(channels: Tensor) -> Tensor:
    return channels * squared_magnitude(channels).mean(-1, keepdim=True).rsqrt()


def conditional_mean(
    snapshots: Tensor,
    sensing: Sensing,
    tx: Mixture | FullMixture,
    rx: Mixture | FullMixture | None = None,
    power_steps: int = _POWER_STEPS,
) -> tuple[Tensor, Tensor]:
    """The components' linear MMSE estimates, each weighted by its posterior probability.

    A component's power starts where it explains the snapshots' own, and then takes fixed-point steps towards the most
    likely one. With a hybrid receiver the components are all pairs of the two ends' own, with Kronecker covariances.

    Args:
        snapshots: ``(batch, snapshots, measurements)`` in white noise of variance 1. Those of one entry of the batch
            share their component and their power.
        sensing: The map from a channel to its measurements.
        tx: The transmitter's mixture, in the widest precision.
        rx: A hybrid receiver's.
        power_steps: With none, one component gives ``recovery.linear_mmse``.

    Returns:
        ``(batch, snapshots, rx antennas, tx antennas)``, where each row that is sounded by itself has one rx antenna.
        Then the evidence, ``(batch,)``: the log of how much likelier the mixture makes the snapshots than noise does.
    """
    values, scale, noise = at_unit_power(widen(snapshots))
    tx_seen, tx_back = _through(tx, widen(sensing.tx))
    if rx is None:
        ones = tx_seen.new_ones(1, len(sensing.tx), 1, len(sensing.tx), 1)
        rx_weights, rx_seen, rx_back = tx.weights.new_ones(1), ones, ones[..., 0, :]
    else:
        rx_weights, (rx_seen, rx_back) = rx.weights, _through(rx, widen(sensing.rx))
    size, at_once = values.shape[-1], max(1, _WORKING_ENTRIES // (len(tx.weights) * values.shape[-2:].numel()))

    def given(receiver: Tensor) -> list[Tensor]:
        """Under one of the receiver's components: the mean as its chains see it, and the log-likelihood."""
        variances, bases = eigh(torch.einsum("lcfd,klmfn->klcmfdn", receiver, tx_seen).reshape(-1, size, size))
        parts = []
        for part, part_noise in zip(values.split(at_once), noise.split(at_once), strict=True):
            coordinates = torch.einsum("bsm,kmj->bksj", part, bases)
            gains, joint = _filters(coordinates, variances.clamp(min=0), part_noise.unsqueeze(-1), power_steps)
            joint = joint + tx.weights.log()
            gains = gains * joint.softmax(-1).clamp(min=_FAINTEST**2).unsqueeze(-1)
            filtered = torch.einsum("bksj,kmj->bksm", coordinates * gains.unsqueeze(2), bases.conj())
            filtered = filtered.unflatten(-1, (*receiver.shape[:2], tx_back.shape[2]))
            parts.append((torch.einsum("bkslcm,klmt->bslct", filtered, tx_back), joint.logsumexp(-1)))
        return [*map(torch.cat, zip(*parts, strict=True))]

    means, likelihoods = map(torch.stack, zip(*map(given, rx_seen), strict=True))
    joint = likelihoods.T + rx_weights.log()
    shares = joint.softmax(-1).T * scale.flatten()
    mean = torch.einsum("jbslct,jlcr->bsrt", means * shares[..., None, None, None, None], rx_back)
    of_noise = -(squared_magnitude(values).flatten(1) / noise + noise.log()).sum(-1)
    return mean.to(snapshots.dtype), joint.logsumexp(-1) - of_noise


def _through(mixture: Mixture | FullMixture, matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``Vᴴ C V``, ``(components, frames, chains, frames, chains)``, and ``Vᴴ C`` for the frames' matrices ``V``."""
    frames, _, chains = matrices.shape
    joined = matrices.transpose(0, 1).flatten(1)
    back = mixture.times(joined.mH).unflatten(1, (frames, chains))
    return (back @ joined).unflatten(-1, (frames, chains)), back


def _filters(coordinates: Tensor, variances: Tensor, noise: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Each component's Wiener gains in its eigenbasis, and its log-likelihood, for snapshots of unit power."""
    energies = squared_magnitude(coordinates).mean(-2)
    power = (1 - noise).clamp(min=_FAINTEST * noise) / variances.mean(-1, keepdim=True)
    for _ in range(steps):
        total = power * variances + noise
        slopes = variances / total
        power = power * (slopes * energies / total).sum(-1, keepdim=True) / slopes.sum(-1, keepdim=True)
    total = power * variances + noise
    return power / total, -coordinates.shape[-2] * (energies / total + total.log()).sum(-1)
