"""The numbers of a finished comparison, arranged for its tables and plots."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchbf.experiments.metrics import METRICS, axis_label
from torchbf.experiments.schema import Method, Point, Sweep
from torchbf.experiments.statistics import (
    Estimate,
    as_level,
    carried_by_few,
    estimate,
    over_seeds,
    paired_difference,
    spread,
)
from torchbf.experiments.sweeps import chosen_point
from torchbf.io.variables import Array
from torchbf.jobs.levels import report_levels


@dataclass(frozen=True)
class Outcome:
    """The results at one point.

    Attributes:
        point: Its settings and methods.
        arrays: ``rates``, ``seconds`` and any further metric, all ``(samples, runs)``. With scheduling, or for
            their cdf, there are ``user_rates``, with given channels their ``channel_gain``, and where time is the
            metric ``repeated_seconds``. ``plot_beams`` adds ``beams``, with a last axis of angles.
    """

    point: Point
    arrays: Mapping[str, Array]

    @property
    def versus(self) -> Method | None:
        """The method that the others are measured against, if it runs at this point."""
        return next((method for method in self.point.methods if method.index == self.point.versus), None)

    def columns(self, array: str, method: Method) -> Array:
        """One method's part of a stored array, with a second axis of its seeds."""
        return self.arrays[array][:, [run.index == method.index for run in self.point.runs]]

    def column(self, array: str, method: Method) -> Array:
        """The mean of its :meth:`columns`."""
        return self.columns(array, method).mean(1)

    def each_seed(self, metric: str, method: Method) -> Array:
        """A metric on each channel, for each of the method's seeds: ``(samples, seeds)``."""
        return METRICS[metric].scale * self.columns(METRICS[metric].stored or metric, method)

    def values(self, metric: str, method: Method) -> Array:
        """A metric on each channel, as the mean over any seeds."""
        return self.each_seed(metric, method).mean(1)

    def estimate(self, metric: str, method: Method) -> Estimate:
        """A metric over all channels and seeds."""
        values, quantile = self._observations(metric, method), self._quantile(metric)
        if metric == "time" and "repeated_seconds" not in self.arrays:  # it was taken once
            return Estimate(float(values.mean()), math.nan, math.nan)
        found = over_seeds(lambda samples: estimate(samples, quantile), values, quantile=quantile)
        return found if METRICS[metric].signed else as_level(found, METRICS[metric].log and quantile is None)

    def seed_std(self, metric: str, method: Method) -> float:
        """The standard deviation of the seeds' own results; NaN for fewer than two."""
        return spread(self._observations(metric, method), self._quantile(metric))

    def difference(self, metric: str, method: Method) -> Estimate | None:
        """A method's metric minus that of :attr:`versus`."""
        if self.versus is None:
            return None
        ours, theirs = (self._observations(metric, each) for each in (method, self.versus))
        if method.index == self.versus.index:
            ours = theirs = ours[:, :1]
        quantile = self._quantile(metric)
        return over_seeds(functools.partial(paired_difference, quantile=quantile), ours, theirs, quantile=quantile)

    def is_carried_by_few(self, metric: str, method: Method) -> bool:
        """Whether so few channels make up a mean that its interval cannot be trusted."""
        is_mean = metric != "time" and self._quantile(metric) is None
        return is_mean and not METRICS[metric].signed and carried_by_few(self.values(metric, method))

    def label(self, metric: str) -> str:
        """A metric in words, with its unit."""
        point = self.point
        return axis_label(metric, point.settings, point.methods[0].kind.rate_name, point.is_weighted)

    def report_levels(self, points: Sequence[Point], say: Callable[[str], None] = print) -> None:
        """Say how strong given channels are at these points' link budgets. A model's draws are passed over."""
        if (gains := self.arrays.get("channel_gain")) is not None:
            report_levels(gains, [point.conditions.power / point.conditions.noise for point in points], say)

    def _observations(self, metric: str, method: Method) -> Array:
        """The independent values behind an interval: a row for each channel or timing, and a column for each seed."""
        if metric == "time" and "repeated_seconds" in self.arrays:
            return METRICS[metric].scale * self.columns("repeated_seconds", method).mean(0).T
        return self.each_seed(metric, method)

    def _quantile(self, metric: str) -> float | None:
        quantile = METRICS[metric].quantile
        return None if quantile is None else quantile(self.point.settings)


@dataclass(frozen=True)
class Panel:
    """The outcomes of one panel, in the order of the sweep."""

    name: str
    outcomes: Sequence[Outcome]

    @property
    def sweep(self) -> Sweep | None:
        """What changes from one outcome to the next."""
        return self.outcomes[0].point.sweep

    @property
    def methods(self) -> list[Method]:
        """Every method, as it is at the first point where it runs. A mark on its name at any point is kept."""
        every = [method for outcome in reversed(self.outcomes) for method in outcome.point.methods]
        first = {method.index: method for method in sorted(every, key=lambda method: method.label != method.name)}
        return [first[index] for index in sorted(first)]

    @property
    def versus(self) -> Method | None:
        """The method that the others are measured against."""
        return next(filter(None, (outcome.versus for outcome in self.outcomes)), None)

    def at(self, value: Any, what: str) -> Outcome:
        """The outcome at one swept value. ``what`` names the asker in a refusal."""
        return self.outcomes[chosen_point([outcome.point for outcome in self.outcomes], value, what)]

    def outcomes_of(self, method: Method) -> list[Outcome]:
        """The points at which a method runs."""
        return [o for o in self.outcomes if any(other.index == method.index for other in o.point.methods)]


def panels_of(outcomes: Sequence[Outcome]) -> list[Panel]:
    """The outcomes by panel."""
    return [Panel(name, [*group]) for name, group in itertools.groupby(outcomes, lambda o: o.point.panel)]
