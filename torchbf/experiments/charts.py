"""What a comparison's plot shows."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from torchbf.experiments.beams import AZIMUTHS_DEG
from torchbf.experiments.curves import Chart, Curve
from torchbf.experiments.distributions import cdf_chart
from torchbf.experiments.metrics import METRICS, USER_RATES
from torchbf.experiments.outcomes import Outcome, Panel
from torchbf.experiments.schema import Method
from torchbf.experiments.styles import legend_name, method_looks
from torchbf.experiments.sweeps import is_number, point_title, sweep_label

_LEAST_FOR_BANDS = 10  # samples; with fewer, the intervals would cover the plot


def figure_charts(panels: Sequence[Panel]) -> list[list[Chart]]:
    """Each panel's chart. The differences come below it if they are asked for."""
    charts = [chart_of(panel) for panel in panels]
    wanted = panels[0].outcomes[0].point.settings.plot_differences
    beams = [[chart] for panel in panels for chart in _beam_charts(panel)]
    if not wanted or _shows_users(panels[0]):
        return [[chart] for chart in charts] + beams
    differences = [chart_of(panel, differences=True) for panel in panels]
    return [[*pair] for pair in zip(charts, differences, strict=True)] + beams


def _beam_charts(panel: Panel) -> list[Chart]:
    """The mean transmit patterns at the first and the last swept value, if they were kept."""
    charts, looks = [], dict(zip((m.index for m in panel.methods), method_looks(panel.methods), strict=True))
    for outcome in (panel.outcomes[place] for place in sorted({0, len(panel.outcomes) - 1})):
        if "beams" in outcome.arrays:
            curves = [
                Curve(legend_name(m), AZIMUTHS_DEG, outcome.column("beams", m).mean(0).tolist(), looks[m.index])
                for m in outcome.point.methods
            ]
            charts.append(Chart(curves, "Azimuth (degrees)", "Mean transmit gain", point_title(outcome.point)))
    return charts


def chart_of(panel: Panel, differences: bool = False) -> Chart:
    """The metric over the sweep. Without one: against ``x_axis``, or the users' distribution if they are scheduled.

    A method of several seeds has a band of one standard deviation over them. An objective as ``x_axis`` stays there in
    a sweep, which then traces a curve of one metric against the other.
    """
    first, methods = panel.outcomes[0], panel.methods
    settings, looks = first.point.settings, method_looks(methods)
    names = [*map(legend_name, methods)]
    if _shows_users(panel) and not differences:
        return cdf_chart(panel, first, USER_RATES)
    sweep = None if settings.x_axis == "objective" else panel.sweep
    values = [outcome.point.value for outcome in panel.outcomes]
    categories = None if sweep is None or all(map(is_number, values)) else [str(value) for value in values]

    def position(outcome: Outcome, method: Method) -> Any:
        if sweep is None:
            return outcome.estimate(settings.x_axis, method).value
        return outcome.point.value if categories is None else categories.index(str(outcome.point.value))

    curves = []
    for method, name, look in zip(methods, names, looks, strict=True):
        statistic = Outcome.difference if differences else Outcome.estimate
        found = [(position(o, method), statistic(o, settings.metric, method)) for o in panel.outcomes_of(method)]
        if points := [(x, *estimate) for x, estimate in found if estimate is not None]:
            x, y, low, high = zip(*sorted(points), strict=True)
            # The spread of the channels is common to all methods, so only the differences' intervals tell them apart.
            banded = differences and first.point.samples >= _LEAST_FOR_BANDS and not any(map(math.isnan, low + high))
            band = (low, high) if banded else None
            if len(method.seeds) > 1 and not differences:
                stds = {position(o, method): o.seed_std(settings.metric, method) for o in panel.outcomes_of(method)}
                around = [(mean - stds[at], mean + stds[at]) for at, mean in zip(x, y, strict=True)]
                band = tuple(low for low, _ in around), tuple(high for _, high in around)
            curves.append(Curve(name, x, y, look, band))
    x_label = first.label(settings.x_axis) if sweep is None else sweep_label(sweep)
    log_x = METRICS[settings.x_axis].log if sweep is None else sweep.log
    if differences:
        unit = f" ({unit})" if (unit := METRICS[settings.metric].unit) else ""
        y_label = textwrap.fill(f"Difference to {panel.versus.label if panel.versus else 'the first'}{unit}", 30)
        return Chart(curves, x_label, y_label, "", log_x, False, categories)
    y_label, log_y = first.label(settings.metric), METRICS[settings.metric].log
    return Chart(curves, x_label, y_label, panel.name, log_x, log_y, categories)


def _shows_users(panel: Panel) -> bool:
    first = panel.outcomes[0]
    return panel.sweep is None and first.point.scheduling is not None and first.point.settings.metric == "rate"
