"""One method on one batch: what it is shown, its design, and the time that it takes."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from torchbf.channels import noisy_estimate
from torchbf.channels.multipath import Channel, dense
from torchbf.experiments.metrics import Trial
from torchbf.experiments.schema import Method, Point
from torchbf.jobs.pilots import sounding_of
from torchbf.jobs.scoring import kind_of, run_beamformer
from torchbf.jobs.timing import timed


class Designer:
    """Runs methods, and keeps each beamformer's first call, which may compile, out of its time."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._warm: set[int] = set()

    def run(
        self,
        point: Point,
        method: Method,
        known: Channel,
        truth: Channel,
        weights: Tensor | None = None,
        *,
        seeds: Iterable[int],
    ) -> tuple[Trial, float]:
        """The feasible design that a method makes on ``known``, to be measured on ``truth``, and its seconds.

        A pilot-limited method sounds ``truth`` instead, with noise from the ``seeds``, one for each sample.
        """
        beamformer = method.beamformer
        channel = _cut(known if sounding_of(beamformer) is None else truth, method)
        options = point.settings.pilots.options(beamformer, point.noise, seeds)
        if id(beamformer) not in self._warm:
            self._warm.add(id(beamformer))
            run_beamformer(beamformer.to(self.device), channel[:1], point.power, point.noise)
        design, seconds = timed(
            lambda: run_beamformer(beamformer, channel, point.power, point.noise, weights, **options), self.device
        )
        kind_of(beamformer, design, channel, method.kind).check_feasible(beamformer, design, channel.shape, point.power)
        trial = Trial(beamformer, design, _cut(truth, method), point.power, point.noise, method.kind, point.settings)
        return trial, seconds


def known_channel(point: Point, truth: Channel, generators: Iterable[torch.Generator]) -> Channel:
    """What the methods design on: the truth, or an estimate whose error comes from one generator for each sample."""
    error_db = point.settings.csi_error_db
    if error_db is None:
        return truth
    return torch.stack(
        [noisy_estimate(truth[index], error_db, generator) for index, generator in enumerate(generators)]
    )


def _cut(channel: Channel, method: Method) -> Channel:
    return channel if method.tx_antennas is None else dense(channel)[..., : method.tx_antennas]
