"""Choosing between Toeplitz and full covariances for a mixture, by what the training channels show."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.functional.mixture import (
    FullMixture,
    Mixture,
    first_mixture,
    fit_full_mixture,
    improve_mixture,
    log_likelihood,
)
from torchbf.tensors import squared_magnitude

_PROBES = 256  # channels that look for their likes among all
_SURE = 5.0  # standard errors; uniform arrays stay below 2
_FELT = 1.1  # phase errors of 10° on wide clusters, which cost about 1 dB, stay just below
_MEMBERS = (4, 16, 64)  # for each full component: single paths want few, and wide clusters many
_HELD_OUT = 4  # one sample in so many


def fit_toeplitz_mixture(channels: Tensor, components: int, rows: int, iterations: int) -> Mixture:
    """With at most one component for each of the ``(count, antennas)`` channels."""
    mixture = first_mixture(channels, min(components, len(channels)), rows)
    for _ in range(iterations):
        mixture, _ = improve_mixture(channels, mixture)
    return mixture


def is_uniform(channels: Tensor, samples: Tensor, rows: int) -> bool:
    """Whether channels find their likes as well among others that are moved along the array by one element.

    Those of a uniform, calibrated array do, and only then are their covariances Toeplitz.

    Args:
        channels: ``(count, antennas)``, in random order.
        samples: The number of the sample that each comes from. Those of one sample are not compared.
        rows: Of the array.
    """
    grid, apart = channels.unflatten(-1, (rows, -1)), samples[:_PROBES, None] != samples
    for lines in (lines for lines in (grid, grid.mT) if lines.shape[-1] > 1):
        here, moved = (torch.nn.functional.normalize(x.flatten(1), dim=-1) for x in (lines[..., :-1], lines[..., 1:]))
        near, far = (1 - (squared_magnitude(here[:_PROBES] @ x.mH) * apart).amax(-1) for x in (here, moved))
        gap = far - near
        is_felt = len(gap) > 1 and far.mean() > _FELT * near.mean() + 1e-3
        if is_felt and gap.mean() * math.sqrt(len(gap)) > _SURE * gap.std():
            return False
    return True


def best_mixture(
    channels: Tensor, samples: Tensor, components: int, rows: int, iterations: int
) -> Mixture | FullMixture:
    """The kind and size of mixture that best explains samples that it was not fitted to, fitted to all."""

    def fit(members: int | None, part: Tensor) -> Mixture | FullMixture:
        if members is None:
            return fit_toeplitz_mixture(part, components, rows, iterations)
        return fit_full_mixture(part, min(components, max(1, len(part) // members)), iterations)

    if len(channels) < channels.shape[1]:  # too few to show every direction
        return fit(None, channels)
    held = samples.unique(return_inverse=True)[1] % _HELD_OUT == 0
    scores = {key: float(log_likelihood(channels[held], fit(key, channels[~held])).sum()) for key in (None, *_MEMBERS)}
    return fit(max(scores, key=scores.__getitem__), channels)
