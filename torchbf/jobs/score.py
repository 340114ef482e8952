"""Checking and rating a design that was made elsewhere."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchbf.budget import SLACK, TOTAL, any_budget
from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.jobs.solve import OBJECTIVE_ARRAYS, SUMMARY_ARRAYS, SolveJob
from torchbf.jobs.trial import Trial, trial_of
from torchbf.jobs.weights import UserWeights
from torchbf.networks.recipes import tensor_digest
from torchbf.traits import Described, Traits

_PRECODER_BYTES = 2**22
_OF_THE_RATING = (*SUMMARY_ARRAYS, *OBJECTIVE_ARRAYS, "user_rates", "weights", "channel", "channel_indices")


@dataclass(frozen=True)
class SpentPilots:
    """The pilots from which a stored design was made. Only their cost is known."""

    frames: int
    spent: int

    def symbols(self, rows: int) -> int:
        """The pilot symbols that were spent, whatever the channel's number of rows."""
        return self.spent


@dataclass(frozen=True)
class StoredWeights(UserWeights):
    """The weights that a file holds for its samples, ``(samples, users)``."""

    table: Tensor

    def of(self, numbers: Iterable[int], *keys: int) -> Tensor:
        return self.table[[*numbers]]


class GivenDesign(Described):
    """A design in the place of the beamformer that made it, with what is known of that beamformer."""

    def __init__(
        self,
        design: Design,
        tx: Frontend | None,
        rx: Frontend | None,
        power_constraint: str,
        sounding: SpentPilots | None = None,
        digital_scheme: str | None = None,
        switches_off: bool = False,
    ) -> None:
        super().__init__()
        self.sounding, self.digital_scheme, self._switches_off = sounding, digital_scheme, switches_off
        self._design, self.digest = design, tensor_digest(*design.stages().values())
        self.tx, self.rx, self.power_constraint = tx, rx, power_constraint
        self.has_delay_lines = bool(design.stages().keys() & DELAYS)

    def _traits(self) -> Traits:
        return replace(super()._traits(), switches_off=self._switches_off)

    def samples(self, start: int, stop: int) -> Design:
        """The design of these samples."""
        return self._design.map(lambda stage: stage[start:stop])


@dataclass(frozen=True, kw_only=True)
class ScoreJob(SolveJob):
    """A solve whose ``beamformer`` is a :class:`GivenDesign`.

    Attributes:
        split: The part of the file that it rates.
        briefly_trained: What the design's file says of the weights that made it.
        stored: The other arrays of the design's file. The output keeps those that no rating changes.
        origin: The file's settings on where its saved channels came from, if those are the ones that are rated.
        made_under: Its settings on what the design was made from.
    """

    beamformer: GivenDesign
    split: str | None = None
    briefly_trained: bool = False
    stored: Mapping[str, Tensor] = field(default_factory=dict)
    origin: Mapping[str, Any] = field(default_factory=dict)
    made_under: Mapping[str, Any] = field(default_factory=dict)

    def given_arrays(self) -> dict[str, Tensor]:
        kept = {name: array for name, array in self.stored.items() if name not in _OF_THE_RATING}
        return kept | ({"channel_indices": self.stored["channel_indices"]} if self.origin else super().given_arrays())

    def identity(self) -> dict[str, Any]:
        weights = self.conditions.weights
        stored = {"weights": tensor_digest(weights.table)} if isinstance(weights, StoredWeights) else {}
        return super().identity() | stored | {"design": self.beamformer.digest}

    def settings(self) -> dict[str, Any]:
        return {**self.made_under} | super().settings() | {"split": self.split, **self.origin}

    def trial(self, start: int, stop: int) -> Trial:
        samples = self.read_range(start, stop).arranged_for(self.beamformer)
        design = self.beamformer.samples(start, stop).to(self.device, samples.channel.dtype)
        return trial_of(self.beamformer, samples, samples.with_digital_csi(self.beamformer, design))


def _pieces(design: Design) -> list[Design]:
    """Views of a few samples each. The precoders of all would take many times the memory of their stages."""
    step = max(1, _PRECODER_BYTES // design.map(itemgetter(slice(1))).precoder.nbytes)
    return [design.map(itemgetter(slice(i, i + step))) for i in range(0, len(design.digital_precoder), step)]


def within_power(design: Design, power: float, power_constraint: str, rescale: bool) -> Design:
    """The design, if it keeps to the power. One that never reaches the power was probably normalised otherwise.

    Args:
        design: With one batch axis.
        power: Per subcarrier, linear.
        power_constraint: "subcarrier", or "total" for the mean over the subcarriers.
        rescale: Scale the digital precoder so that it sends exactly that power.
    """
    budget, pieces = any_budget(power_constraint), _pieces(design)
    if rescale:
        return replace(design, digital_precoder=torch.cat([budget.scale(p, power).digital_precoder for p in pieces]))
    most, sample = (value.item() for value in torch.cat([budget.share(p, power) for p in pieces]).max(0))
    advice = "--scale-power scales it to that of the link budget"
    if most > 1 + SLACK:
        if max(TOTAL.share(piece, power).max().item() for piece in pieces) <= 1 + SLACK:
            advice = f"its mean over the band keeps to it, which --power-constraint total allows, or {advice}"
        raise ValueError(f"the design transmits {most:.4g} times the power in sample {sample}; {advice}")
    if most < 1 - 10 * SLACK:
        warnings.warn(f"the design transmits at most {most:.3g} times the power; {advice}", stacklevel=1)
    return design
