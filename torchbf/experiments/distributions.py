"""The distribution of a metric over the channels, as numbers and as a chart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbf.experiments.curves import Chart, Curve
from torchbf.experiments.metrics import METRICS, USER_RATES, cdf_metric
from torchbf.experiments.outcomes import Outcome, Panel
from torchbf.experiments.schema import Method
from torchbf.experiments.styles import legend_name, method_looks
from torchbf.experiments.sweeps import point_title
from torchbf.io.variables import Array


class Distribution(NamedTuple):
    """An empirical distribution function: the ``values`` in rising order, and their ``shares`` ``1/n, 2/n, … 1``."""

    values: Array
    shares: Array


def distribution(outcome: Outcome, method: Method, metric: str | None) -> Distribution:
    """That of one method at one point, with all its seeds. A ``metric`` of None is the one that the settings name."""
    name = cdf_metric(outcome.point.settings, metric)
    if (name if name == USER_RATES else METRICS[name].stored or name) not in outcome.arrays:
        raise ValueError(f"this comparison did not measure {name}; run it with cdf={{'metric': {name!r}}}")
    values = np.sort(outcome.columns(name, method) if name == USER_RATES else outcome.each_seed(name, method), None)
    return Distribution(values, np.arange(1, len(values) + 1) / len(values))


def cdf_chart(panel: Panel, outcome: Outcome, metric: str | None) -> Chart:
    """The distributions at one of a panel's points, with each method named and drawn as in its other charts."""
    point, curves = outcome.point, []
    name = cdf_metric(point.settings, metric)
    looks = dict(zip((method.index for method in panel.methods), method_looks(panel.methods), strict=True))
    for method in point.methods:
        values, shares = distribution(outcome, method, name)
        curves.append(Curve(legend_name(method), values.tolist(), shares.tolist(), looks[method.index]))
    title = point_title(point)
    if name != USER_RATES:
        share = "Share of channels" if point.scheduling is None else "Share of cells"
        return Chart(curves, outcome.label(name), share, title, METRICS[name].log, cumulative=True)
    slots = "over all slots" if point.names_scheduler else "when scheduled"
    rate = "rate" if point.scheduling is None else f"average rate {slots}"
    return Chart(curves, f"A user's {rate} (bit/s/Hz)", "Share of users", title, cumulative=True)
