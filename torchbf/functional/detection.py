"""Telling a channel from noise, so that an estimate is never much worse than one of zero.

An estimator that takes the channel's power from the pilots finds some power in pure noise too. Evidence is counted in
nats: noise alone reaches an evidence of ``d`` with a probability of about ``exp(−d)`` at most.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.functional.recovery import Responses
from torchbf.functional.sounding import Sensing
from torchbf.tensors import squared_magnitude, widen

_CERTAIN = 7.0  # the evidence from which an estimate is taken as it is
_CLEAR = 2.0  # the ratio of signal to noise in an estimate from which it is taken as it is
_SINGLED_OUT = 3.0  # the multiple of what noise gives an atom from which its gain is taken as it is
_DOUBT = 1.0  # standard deviations by which the signal's energy may have been measured too low


def atom_evidence(snapshots: Tensor, responses: Responses) -> Tensor:
    """The evidence of the atom that matches best: ``(..., snapshots, measurements)`` becomes ``(...)``."""
    energies = responses.energies
    best = (responses.matches(snapshots) / energies.clamp(min=1e-6 * energies.max())).amax(-1)
    return _surprise(widen(best) * snapshots.shape[-2], snapshots.shape[-2]) - math.log(len(energies))


def faded_atoms(gains: Tensor, responses: Responses) -> Tensor:
    """Least-squares gains, ``(..., snapshots, atoms)``, scaled down for each atom that noise could have singled out.

    A wrong atom costs more than the noise that it fits, because it also fills what was not sounded.
    """
    reach = math.log(gains.shape[-1]) / gains.shape[-2]
    by_chance = 1 + math.sqrt(2 * reach) + reach  # the energy that noise gives the best of all atoms
    energies = squared_magnitude(gains).mean(-2, keepdim=True) * responses.energies
    return gains * (energies / (_SINGLED_OUT * by_chance)).clamp(max=1).square()


def shrunk(
    estimates: Tensor, evidence: Tensor, taps: Tensor, values: Tensor, sensing: Sensing, expected: float | Tensor = 0.0
) -> Tensor:
    """Each tap's estimate times a positive factor, which is 1 wherever the channel stands clear of the noise.

    A tap counts in full if there is evidence for it, or for the channel as a whole, and otherwise fades with the
    evidence that it lacks. The taps are then scaled together if they follow the measurements so closely that they hold
    much of their noise.

    Args:
        estimates: ``(..., taps, snapshots, rx antennas, tx antennas)``. All subcarriers together count as one tap.
        evidence: What the estimator's own model of a channel finds for each tap, ``(..., taps)``.
        taps: The measurements behind the estimates, ``(..., taps, snapshots, measurements)``.
        values: All measurements, of which those taps are the strongest, ``(..., n)``. The noise has variance 1.
        sensing: The map from a channel to its measurements.
        expected: The power of a channel's entry over the noise that training channels let one count on, ``(..., 1)``.
            Where that would stand clear of the noise, and the measurements do not rule it out, nothing is scaled.
    """
    heard = widen(squared_magnitude(sensing.tx).sum(1)).round().mean()  # a chain that repeats others has no noise
    size = taps.shape[-2:].numel()
    noise, energies = heard * size, squared_magnitude(widen(taps)).sum((-2, -1))
    each = torch.maximum(evidence, _surprise(energies, noise)) - math.log(values.shape[-1] / size)
    all_noise, all_energy = heard * values.shape[-1], squared_magnitude(widen(values)).sum(-1, keepdim=True)
    whole = _surprise(all_energy, all_noise)
    trust = (torch.maximum(each, whole) - _CERTAIN).clamp(max=0).exp()
    seen = torch.einsum("...rt,ltm,lrc->...lcm", estimates, sensing.tx, sensing.rx.to(estimates.dtype)).flatten(-3)
    followed = (trust * (widen(seen) * widen(taps).conj()).real.sum((-2, -1))).sum(-1, keepdim=True)
    doubt = _DOUBT * (noise * trust.square().sum(-1, keepdim=True)).sqrt()
    signal = (trust * (energies - noise)).sum(-1, keepdim=True).clamp(min=0) + doubt
    # The strongest taps have the strongest noise too. Those without evidence of their own get only what is left in all.
    proven = ((each >= _CERTAIN) * (energies - noise)).sum(-1, keepdim=True) + doubt
    signal = torch.minimum(signal, torch.maximum(proven, (all_energy - all_noise).clamp(min=_DOUBT * all_noise.sqrt())))
    factors = trust * signal / torch.maximum(signal, _CLEAR * (followed - signal))
    sounded = (squared_magnitude(sensing.tx).sum((1, 2)) * squared_magnitude(sensing.rx).sum((1, 2))).sum()
    deviations = expected * sounded * (values.shape[-1] / taps.shape[-1]) / all_noise.sqrt()
    is_possible = (all_energy - all_noise) / all_noise.sqrt() + 3 > deviations / 2
    factors = factors + (1 - factors) * is_possible * (deviations - 1).clamp(0, 1)
    return estimates * factors.to(estimates.dtype.to_real())[..., None, None, None]


def _surprise(energy: Tensor, count: int | Tensor) -> Tensor:
    """Chernoff's exponent for the chance that ``count`` values of noise have this much energy."""
    mean = (energy / count).clamp(min=1)
    return count * (mean - 1 - mean.log())
