"""The numbers of a finished comparison, arranged for its tables and plots."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchbf.experiments.metrics import METRICS, axis_label
from torchbf.experiments.schema import Method, Point
from torchbf.experiments.statistics import Estimate, estimate, paired_difference
from torchbf.io.variables import Array


@dataclass(frozen=True)
class Outcome:
    """The results at one point.

    Attributes:
        point: Its settings and methods.
        arrays: ``rates``, ``seconds`` and any further metric, all ``(samples, methods)``. With scheduling there
            are ``user_rates``, and with given channels their ``channel_gain``.
    """

    point: Point
    arrays: Mapping[str, Array]

    @property
    def versus(self) -> Method | None:
        """The method that the others are measured against, if it runs at this point."""
        return next((method for method in self.point.methods if method.index == self.point.versus), None)

    def column(self, array: str, method: Method) -> Array:
        """One method's part of a stored array."""
        return self.arrays[array][:, [other.index for other in self.point.methods].index(method.index)]

    def values(self, metric: str, method: Method) -> Array:
        """A metric on each channel."""
        return METRICS[metric].scale * self.column(METRICS[metric].stored or metric, method)

    def estimate(self, metric: str, method: Method) -> Estimate:
        """A metric over all channels."""
        return estimate(self.values(metric, method), self._quantile(metric))

    def difference(self, metric: str, method: Method) -> Estimate | None:
        """A method's metric minus that of :attr:`versus`."""
        if self.versus is None:
            return None
        return paired_difference(self.values(metric, method), self.values(metric, self.versus), self._quantile(metric))

    def label(self, metric: str) -> str:
        """A metric in words, with its unit."""
        point = self.point
        weighted = point.scheduling is not None and point.scheduling.weights == "expected-rate"
        return axis_label(metric, point.settings, f"{'weighted ' if weighted else ''}{point.methods[0].kind.rate_name}")

    def _quantile(self, metric: str) -> float | None:
        quantile = METRICS[metric].quantile
        return None if quantile is None else quantile(self.point.settings)


@dataclass(frozen=True)
class Panel:
    """The outcomes of one panel, in the order of the sweep."""

    name: str
    outcomes: Sequence[Outcome]

    @property
    def methods(self) -> list[Method]:
        """Every method, as it is at the first point where it runs."""
        first = {m.index: m for outcome in reversed(self.outcomes) for m in outcome.point.methods}
        return [first[index] for index in sorted(first)]

    @property
    def versus(self) -> Method | None:
        """The method that the others are measured against."""
        return next(filter(None, (outcome.versus for outcome in self.outcomes)), None)

    def outcomes_of(self, method: Method) -> list[Outcome]:
        """The points at which a method runs."""
        return [o for o in self.outcomes if any(other.index == method.index for other in o.point.methods)]


def panels_of(outcomes: Sequence[Outcome]) -> list[Panel]:
    """The outcomes by panel."""
    return [Panel(name, [*group]) for name, group in itertools.groupby(outcomes, lambda o: o.point.panel)]
