"""What a comparison leaves behind: tables, CSV files, plots, resolved config and TensorBoard logs."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.image
import numpy as np
import yaml

from torchbf.experiments import statistics, tables
from torchbf.experiments.charts import figure_charts
from torchbf.experiments.complexity_table import ComplexityTable
from torchbf.experiments.curves import Chart, column_figure, save_figure
from torchbf.experiments.distributions import cdf_chart, distribution
from torchbf.experiments.latex import latex
from torchbf.experiments.metrics import cdf_metric, chosen_metrics
from torchbf.experiments.outcomes import Outcome, Panel, panels_of
from torchbf.experiments.schema import Cdf, Comparison
from torchbf.experiments.sweeps import is_number
from torchbf.io.config import FORMAT_VERSION
from torchbf.io.files import write_text
from torchbf.io.names import folder_names
from torchbf.io.text import csv_text

_EVENT_SUFFIX = ".torchbf"
_KEY = ["panel", "value", "method"]


def result_records(outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    """For each method at each point: its rate, then its paired difference, then the same of any further metric."""
    records = []
    for outcome in outcomes:
        point, versus = outcome.point, outcome.versus
        for method in point.methods:
            record = dict(zip(_KEY, (point.panel, point.value, method.name), strict=True))
            record |= dict(zip(("rate", "ci95_low", "ci95_high"), outcome.estimate("rate", method), strict=True))
            record |= {"samples": point.samples, "versus": versus and versus.name}
            record |= statistics.columns("difference", outcome.difference("rate", method))
            if method.seeds:
                record |= {"seeds": len(method.seeds), "seed_std": outcome.seed_std("rate", method)}
            for metric in chosen_metrics(point.settings):
                if metric not in ("rate", "time"):
                    record |= statistics.columns(metric, outcome.estimate(metric, method))
                    record |= statistics.columns(f"{metric}_difference", outcome.difference(metric, method))
                    record |= {f"{metric}_seed_std": outcome.seed_std(metric, method)} if method.seeds else {}
            if outcome.is_carried_by_few(point.settings.metric, method):
                record["carried_by_few"] = True
            if method.label != method.name:
                record["briefly_trained"] = True
            times = statistics.columns("ms_per_channel", outcome.estimate("time", method))
            records.append(record | (times if "repeated_seconds" in outcome.arrays else dict([*times.items()][:1])))
    return records


def write_report(comparison: Comparison, outcomes: Sequence[Outcome], directory: Path) -> None:
    """Write every output file, each atomically."""
    records, panels = result_records(outcomes), panels_of(outcomes)
    keys = [*dict.fromkeys(key for record in records for key in record)]
    columns = [key for key in keys if not key.startswith("ms_per_channel")]
    write_csv(directory / "results.csv", columns, ([record.get(key) for key in columns] for record in records))
    columns = [*_KEY, *(key for key in keys if key not in columns)]
    write_csv(directory / "timing.csv", columns, ([record.get(key) for key in columns] for record in records), 4)
    if all(outcome.point.sweep is None and outcome.point.scheduling is not None for outcome in outcomes):
        users = (
            [outcome.point.panel, None, method.name, *user, float(rate)]
            for outcome in outcomes
            for method in outcome.point.methods
            for user, rate in np.ndenumerate(outcome.column("user_rates", method))
        )
        write_csv(directory / "user_rates.csv", [*_KEY, "cell", "user", "rate"], users)
    resolved = {"format_version": FORMAT_VERSION, **comparison.resolved}
    write_text(directory / "config.yaml", yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True))
    contents = tables.tables_of(panels)
    write_text(directory / "table.md", tables.markdown(contents))
    write_text(directory / "table.tex", latex(contents, directory.resolve().name))
    settings = outcomes[0].point.settings
    write_figure(figure_charts(panels), settings.title, directory / "plot")
    if settings.cdf is not None:
        _write_cdf(panels, settings.cdf, directory)
    _log(panels, directory / "plot.png", directory / "tensorboard")


def write_complexity(table: ComplexityTable, directory: Path) -> None:
    """Write the complexity table in its three forms, each atomically."""
    records = table.records()
    write_csv(directory / "complexity.csv", [*records[0]], ([*record.values()] for record in records), 4)
    write_text(directory / "complexity.md", repr(table))
    write_text(directory / "complexity.tex", table.latex(f"{directory.resolve().name}-complexity"))


def _write_cdf(panels: Sequence[Panel], cdf: Cdf, directory: Path) -> None:
    outcomes = [panel.at(cdf.value, "cdf") for panel in panels]
    rows = (
        [o.point.panel, o.point.value, method.label, cdf_metric(o.point.settings), float(value), float(share)]
        for o in outcomes
        for method in o.point.methods
        for value, share in zip(*distribution(o, method, None), strict=True)
    )
    write_csv(directory / "cdf.csv", [*_KEY, "metric", "x", "share"], rows)
    charts = [[cdf_chart(panel, outcome, None)] for panel, outcome in zip(panels, outcomes, strict=True)]
    write_figure(charts, outcomes[0].point.settings.title, directory / "cdf")


def write_figure(charts: Sequence[Sequence[Chart]], title: str, stem: Path) -> None:
    """As PDF and PNG."""
    save_figure(column_figure(charts), stem.with_suffix(".pdf"))  # a paper has its own caption
    save_figure(column_figure(charts, title), stem.with_suffix(".png"))


def write_csv(path: Path, columns: list[str], rows: Iterable[list[Any]], digits: int = 6) -> None:
    """Rows that start with a panel, a value and a method."""

    def cells(row: list[Any]) -> list[Any]:
        numbers = (f"{cell:.{digits}g}" if isinstance(cell, float) else cell for cell in row[len(_KEY) :])
        return [csv_text(cell) for cell in (*row[: len(_KEY)], *numbers)]

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *map(cells, rows)])
    write_text(path, text.getvalue())


def _log(panels: Sequence[Panel], picture: Path, directory: Path) -> None:
    """One run for each method. A step is the swept value if all are integers, and otherwise its position."""
    from torch.utils.tensorboard import SummaryWriter

    earlier = list(directory.glob(f"*/events.out.tfevents.*{_EVENT_SUFFIX}"))
    methods = {method.index: method for panel in reversed(panels) for method in panel.methods}
    ordered = [methods[index] for index in sorted(methods)]
    for method, run in zip(ordered, folder_names([method.label for method in ordered], plain=True), strict=True):
        with SummaryWriter(directory / run, filename_suffix=_EVENT_SUFFIX) as log:
            for panel in panels:
                values = [outcome.point.value for outcome in panel.outcomes]
                whole = all(is_number(value) and value % 1 == 0 for value in values)
                for outcome in panel.outcomes_of(method):
                    step = int(outcome.point.value) if whole else values.index(outcome.point.value)
                    for metric in dict.fromkeys(("rate", outcome.point.settings.metric)):
                        tag = f"{metric}/{panel.name}" if panel.name else metric
                        log.add_scalar(tag, outcome.estimate(metric, method).value, step)
            if method is ordered[0]:
                log.add_image("plot", matplotlib.image.imread(picture)[..., :3], dataformats="HWC")
    for path in earlier:
        path.unlink()
