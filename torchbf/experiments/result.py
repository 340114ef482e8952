"""What a comparison returns."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbf.checks import check_choice
from torchbf.experiments import tables
from torchbf.experiments.charts import chart_of, figure_charts
from torchbf.experiments.curves import column_figure
from torchbf.experiments.outcomes import Outcome, Panel, panels_of
from torchbf.experiments.report import result_records, write_report
from torchbf.experiments.schema import Comparison
from torchbf.io.files import PathLike
from torchbf.io.variables import Array


class ComparisonResult:
    """The outcome of :func:`torchbf.compare`. It prints as its table."""

    def __init__(self, comparison: Comparison, outcomes: Sequence[Outcome]) -> None:
        self.comparison, self.outcomes, self.panels = comparison, outcomes, panels_of(outcomes)

    def __repr__(self) -> str:
        return tables.markdown(tables.tables_of(self.panels, self.comparison.sweep))

    def _repr_markdown_(self) -> str:
        return repr(self)

    def records(self) -> list[dict[str, Any]]:
        """One dictionary for each method at each point, ready for ``pandas.DataFrame``.

        The keys are the columns of ``results.csv``, and ``ms_per_channel``.
        """
        return result_records(self.outcomes)

    def samples(self, method: str, value: Any = None, panel: str | None = None) -> Array:
        """One method's metric on each channel, at one swept ``value``. For the outage rate these are the rates."""
        chosen = self._panel(panel)
        methods = {entry.name: entry for entry in chosen.methods}
        wanted = methods[check_choice("method", method, methods)]
        outcomes = chosen.outcomes_of(wanted)
        for outcome in outcomes:
            if outcome.point.value == value:
                return outcome.values(outcome.point.settings.metric, wanted)
        raise ValueError(f"value must be one of {[outcome.point.value for outcome in outcomes]}, got {value!r}")

    def latex(self, label: str = "comparison") -> str:
        """The tables for a paper, labelled ``tab:label``, ``tab:label-2`` and so on. They need the package booktabs."""
        return tables.latex(tables.tables_of(self.panels, self.comparison.sweep), label)

    def plot(self, ax: Axes | None = None, *, panel: str | None = None, differences: bool = False) -> Axes:
        """Draw the curves and their legend into Matplotlib axes, and return those.

        Args:
            ax: None is pyplot's current axes.
            panel: Which one to draw, if there are several.
            differences: Draw the paired differences, with their 95% confidence intervals.
        """
        chart = chart_of(self._panel(panel), self.comparison.sweep, differences)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        chart.draw(ax, scale=1.4)
        ax.legend(fontsize="small")
        return ax

    def figure(self) -> Figure:
        """The figure of ``plot.pdf``, one IEEE column wide."""
        return column_figure(figure_charts(self.panels, self.comparison.sweep))

    def save(self, directory: PathLike) -> None:
        """Write what ``torchbf compare`` writes: tables, CSV files, plots, the config and TensorBoard logs."""
        write_report(self.comparison, self.outcomes, Path(directory))

    def _panel(self, name: str | None) -> Panel:
        panels = {panel.name: panel for panel in self.panels}
        return (
            self.panels[0] if name is None and len(panels) == 1 else panels[check_choice("panel", name or "", panels)]
        )
