"""What a comparison returns."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbf import kernels
from torchbf.checks import check_choice
from torchbf.experiments import tables
from torchbf.experiments.charts import chart_of, figure_charts
from torchbf.experiments.complexity import measure_costs
from torchbf.experiments.complexity_table import ComplexityTable
from torchbf.experiments.conflicts import check_complexity
from torchbf.experiments.curves import Chart, column_figure
from torchbf.experiments.distributions import Distribution, cdf_chart, distribution
from torchbf.experiments.latex import latex
from torchbf.experiments.outcomes import Outcome, Panel, panels_of
from torchbf.experiments.report import result_records, write_complexity, write_report
from torchbf.experiments.schema import Cdf, Comparison, Complexity
from torchbf.experiments.sweeps import swept_form
from torchbf.io.files import PathLike
from torchbf.io.text import printable
from torchbf.io.variables import Array


class ComparisonResult:
    """The outcome of :func:`torchbf.compare`. It prints as its table."""

    def __init__(self, comparison: Comparison, outcomes: Sequence[Outcome], device: torch.device | str = "cpu") -> None:
        self.comparison, self.outcomes, self.panels = comparison, outcomes, panels_of(outcomes)
        self._device, self._settings = torch.device(device), outcomes[0].point.settings
        self._complexities: dict[tuple[Any, ...], ComplexityTable] = {}

    def __repr__(self) -> str:
        text = tables.markdown(tables.tables_of(self.panels))
        return text if self._settings.complexity is None else f"{text}\n{self.complexity()!r}"

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_markdown_(self) -> str:
        return repr(self)

    def records(self) -> list[dict[str, Any]]:
        """One dictionary for each method at each point, ready for ``pandas.DataFrame``.

        The keys are the columns of ``results.csv``, and ``ms_per_channel``.
        """
        return result_records(self.outcomes)

    def samples(self, method: str, value: Any = None, panel: str | None = None) -> Array:
        """One method's metric on each channel, at one swept ``value``. For the outage rate these are the rates.

        For a list of models, it is the mean over them.
        """
        chosen = self._panel(panel)
        methods = {entry.name: entry for entry in chosen.methods}
        wanted = methods[check_choice("method", method, methods)]
        outcomes = chosen.outcomes_of(wanted)
        for outcome in outcomes:
            if outcome.point.value == swept_form(value):
                return outcome.values(outcome.point.settings.metric, wanted)
        raise ValueError(f"value must be one of {[outcome.point.value for outcome in outcomes]}, got {value!r}")

    def latex(self, label: str = "comparison") -> str:
        """The tables for a paper, labelled ``tab:label``, ``tab:label-2`` and so on. They need the package booktabs."""
        return latex(tables.tables_of(self.panels), label)

    def plot(self, ax: Axes | None = None, *, panel: str | None = None, differences: bool = False) -> Axes:
        """Draw the curves and their legend into Matplotlib axes, and return those.

        Args:
            ax: None is pyplot's current axes.
            panel: Which one to draw, if there are several.
            differences: Draw the paired differences, with their 95% confidence intervals.
        """
        return _draw(chart_of(self._panel(panel), differences), ax)

    def figure(self) -> Figure:
        """The figure of ``plot.pdf``, one IEEE column wide."""
        return column_figure(figure_charts(self.panels))

    def cdf(self, value: Any = None, *, metric: str | None = None, panel: str | None = None) -> dict[str, Distribution]:
        """Each method's distribution over the channels, by name: its sorted ``values``, and their ``shares``.

        Args:
            value: The swept value at which it is taken. None is that of the setting ``cdf``.
            metric: Any that the comparison measured, or "user_rates". None is that of ``cdf``, or else its own.
            panel: Which one to take, if there are several.
        """
        outcome = self._cdf_outcome(self._panel(panel), value)
        return {method.name: distribution(outcome, method, metric) for method in outcome.point.methods}

    def plot_cdf(
        self, ax: Axes | None = None, *, value: Any = None, metric: str | None = None, panel: str | None = None
    ) -> Axes:
        """Draw :meth:`cdf` into Matplotlib axes, as :meth:`plot` does."""
        return _draw(self._cdf_chart(self._panel(panel), value, metric), ax)

    def cdf_figure(self, value: Any = None, *, metric: str | None = None) -> Figure:
        """The :meth:`cdf` of every panel as the figure of ``cdf.pdf``, which has the size of :meth:`figure`."""
        return column_figure([[self._cdf_chart(panel, value, metric)] for panel in self.panels])

    def complexity(self, value: Any = None, *, batch_size: int | None = None) -> ComplexityTable:
        """Each method's parameters, FLOPs and time. The first call with these arguments runs the methods again.

        Args:
            value: The swept value at which they run. None is that of the setting ``complexity``.
            batch_size: Channels in the timed batch. None is that of the setting, or else up to 64.
        """
        given = self._settings.complexity or Complexity()
        points = [panel.at(given.value if value is None else value, "complexity").point for panel in self.panels]
        size = given.batch_size if batch_size is None else batch_size
        for point in points:
            check_complexity(point, size)
        if (key := (id(points[0]), size)) not in self._complexities:
            with kernels.default_backend(self.comparison.backend):
                costs = [measure_costs(point, size, self._device) for point in points]
            self._complexities[key] = ComplexityTable(costs)
        return self._complexities[key]

    def save(self, directory: PathLike) -> None:
        """Write what ``torchbf compare`` writes: tables, CSV files, plots, the config and TensorBoard logs."""
        write_report(self.comparison, self.outcomes, Path(directory))
        if self._settings.complexity is not None:
            write_complexity(self.complexity(), Path(directory))

    def _cdf_outcome(self, panel: Panel, value: Any) -> Outcome:
        return panel.at((self._settings.cdf or Cdf()).value if value is None else value, "cdf")

    def _cdf_chart(self, panel: Panel, value: Any, metric: str | None) -> Chart:
        return cdf_chart(panel, self._cdf_outcome(panel, value), metric)

    def _panel(self, name: str | None) -> Panel:
        panels = {panel.name: panel for panel in self.panels}
        return (
            self.panels[0] if name is None and len(panels) == 1 else panels[check_choice("panel", name or "", panels)]
        )


def _draw(chart: Chart, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    chart.draw(ax, scale=1.4)
    ax.legend(fontsize="small")
    return ax
