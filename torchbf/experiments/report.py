"""What a comparison leaves behind: table, CSV, plot, resolved config and TensorBoard logs."""

from __future__ import annotations

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
import yaml
from matplotlib.figure import Figure

from torchbf.experiments.plots import Curve, plot_curves, save_figure
from torchbf.experiments.schema import Comparison, Point
from torchbf.io.config import FORMAT_VERSION
from torchbf.io.files import write_text
from torchbf.io.variables import Array

_LEAST_FOR_BANDS = 10  # samples; with fewer, the intervals would cover the plot
_EVENT_SUFFIX = ".torchbf"


@dataclass(frozen=True)
class Outcome:
    """The results at one point: ``(samples, methods)`` each, and with scheduling ``(…, population)``."""

    point: Point
    rates: Array
    seconds: Array
    user_rates: Array | None = None
    channel_gain: Array | None = None

    @property
    def means(self) -> Array:
        """Each method's mean rate."""
        return self.rates.mean(0, dtype=np.float64)

    @property
    def intervals(self) -> Array:
        """The half-widths of Student's 95% confidence intervals; NaN from a single sample."""
        count = len(self.rates)
        if count < 2:
            return np.full(self.rates.shape[1], math.nan)
        return scipy.stats.t.ppf(0.975, count - 1) * self.rates.std(0, ddof=1, dtype=np.float64) / math.sqrt(count)


def write_report(comparison: Comparison, outcomes: Sequence[Outcome], directory: Path) -> None:
    """Write every output file, each atomically."""
    rates, times, users = [], [], []
    for outcome in outcomes:
        point = outcome.point
        for index, (method, mean, half) in enumerate(zip(point.methods, outcome.means, outcome.intervals, strict=True)):
            key = [point.panel, point.value, method.name]
            rates.append([*key, *(f"{value:.6g}" for value in (mean, mean - half, mean + half)), point.samples])
            times.append([*key, f"{1e3 * outcome.seconds[:, index].mean():.4g}"])
            if outcome.user_rates is not None and comparison.sweep is None:
                users += [[*key, *user, f"{rate:.6g}"] for user, rate in np.ndenumerate(outcome.user_rates[:, index])]
    _write_csv(directory / "results.csv", ["rate", "ci95_low", "ci95_high", "samples"], rates)
    _write_csv(directory / "timing.csv", ["ms_per_channel"], times)
    if users:
        _write_csv(directory / "user_rates.csv", ["cell", "user", "rate"], users)
    write_text(directory / "table.md", markdown_tables(comparison, outcomes))
    resolved = {"format_version": FORMAT_VERSION, **comparison.resolved}
    write_text(directory / "config.yaml", yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True))
    figure = plot_comparison(comparison, outcomes)
    save_figure(figure, directory / "plot.png")
    _log(outcomes, figure, directory / "tensorboard")


def markdown_tables(comparison: Comparison, outcomes: Sequence[Outcome]) -> str:
    """A table for each panel, with a row for each method."""
    blocks = []
    for panel, group in _by_panel(outcomes).items():
        header = [_sweep_label(comparison), *(str(outcome.point.value) for outcome in group)]
        rows = [
            [method.name, *(f"{o.means[index]:.2f} ± {o.intervals[index]:.2f}".removesuffix(" ± nan") for o in group)]
            for index, method in enumerate(group[0].point.methods)
        ]
        if comparison.sweep is None:
            header, means = ["method", "rate", "of the first", "ms per channel"], group[0].means
            for row, mean, seconds in zip(rows, means, group[0].seconds.mean(0), strict=True):
                row += [f"{mean / means[0]:.1%}" if means[0] else "-", f"{1e3 * seconds:.2f}"]
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [" | ".join(map(str.ljust, row, widths)) for row in (header, ["-" * width for width in widths], *rows)]
        caption = f"{panel}{': ' if panel else ''}{_rate_label(group[0].point)}, mean ± 95% confidence interval"
        blocks.append("\n".join([caption, "", *(f"| {line} |" for line in lines), ""]))
    return "\n".join(blocks)


def _by_panel(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    panels = defaultdict(list)
    for outcome in outcomes:
        panels[outcome.point.panel].append(outcome)
    return panels


def _sweep_label(comparison: Comparison) -> str:
    sweep = comparison.sweep
    if sweep is None:
        return ""
    return sweep.label or (sweep.parameter if isinstance(sweep.parameter, str) else sweep.parameter[0]).split(".")[-1]


def _rate_label(point: Point) -> str:
    weighted = point.scheduling is not None and point.scheduling.weights == "expected-rate"
    name = f"{'weighted ' if weighted else ''}{point.methods[0].kind.rate_name}"
    return f"{name.capitalize()} (bit/s/Hz)"


def _write_csv(path: Path, columns: list[str], rows: Iterable[list[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([["panel", "value", "method", *columns], *rows])
    write_text(path, text.getvalue())


def plot_comparison(comparison: Comparison, outcomes: Sequence[Outcome]) -> Figure:
    """Rate over the sweep. Without one: the users' distribution if they are scheduled, or rate against time."""
    first, sweep = outcomes[0], comparison.sweep

    def curve(group: list[Outcome], index: int) -> Curve:
        method, only = group[0].point.methods[index], group[0]
        if sweep is None and only.user_rates is not None:
            ranked = np.sort(only.user_rates[:, index], None)
            return Curve(
                method.name, ranked.tolist(), (np.arange(1, len(ranked) + 1) / len(ranked)).tolist(), None, method.extra
            )
        x: list[Any] = [1e3 * float(only.seconds[:, index].mean())] if sweep is None else [o.point.value for o in group]
        x = x if all(isinstance(value, int | float) for value in x) else [str(value) for value in x]
        bands = [o.intervals[index] for o in group] if only.point.samples >= _LEAST_FOR_BANDS else None
        return Curve(method.name, x, [o.means[index] for o in group], bands, method.extra)

    panels = {
        name: [curve(group, i) for i in range(len(first.point.methods))] for name, group in _by_panel(outcomes).items()
    }
    title = first.point.settings.title
    if sweep is not None:
        return plot_curves(panels, _sweep_label(comparison), _rate_label(first.point), title, sweep.log)
    if first.user_rates is not None:
        return plot_curves(panels, "A user's average rate when scheduled (bit/s/Hz)", "Share of users", title)
    return plot_curves(panels, "Time per channel (ms)", _rate_label(first.point), title, log_x=True)


def _log(outcomes: Sequence[Outcome], figure: Figure, directory: Path) -> None:
    """One run for each method. A step is the swept value if all are integers, and otherwise its position."""
    from torch.utils.tensorboard import SummaryWriter

    earlier = list(directory.glob(f"*/events.out.tfevents.*{_EVENT_SUFFIX}"))
    runs = [re.sub(r"[^\w.,()=+ -]", "_", method.name).strip(". ") or "_" for method in outcomes[0].point.methods]
    for index, run in enumerate(runs):
        with SummaryWriter(
            directory / (run if runs.index(run) == index else f"{run} ({index})"), filename_suffix=_EVENT_SUFFIX
        ) as writer:
            for panel, group in _by_panel(outcomes).items():
                values = [outcome.point.value for outcome in group]
                whole = all(isinstance(value, int | float) and value % 1 == 0 for value in values)
                for position, outcome in enumerate(group):
                    writer.add_scalar(
                        f"rate/{panel}" if panel else "rate",
                        outcome.means[index],
                        int(values[position]) if whole else position,
                    )
            if index == 0:
                writer.add_figure("plot", figure, close=False)
    for path in earlier:
        path.unlink()
