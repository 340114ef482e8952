"""A comparison's tables, and their Markdown."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torchbf.experiments.equipment import differing_aspects
from torchbf.experiments.metrics import METRICS, chosen_metrics
from torchbf.experiments.outcomes import Outcome, Panel
from torchbf.experiments.remarks import remarks_on
from torchbf.experiments.schema import Method
from torchbf.experiments.statistics import Estimate
from torchbf.experiments.sweeps import sweep_label
from torchbf.experiments.timing import REPEATS
from torchbf.io.text import markdown_text

ABSENT = "-"


@dataclass(frozen=True)
class Table:
    """Plain text under a caption. The header and each row's first cell are words, and the rest are numbers.

    The ``remarks`` are sentences that go below it. With ``is_text`` all cells are words.
    """

    caption: str
    header: list[str]
    rows: list[list[str]]
    remarks: Sequence[str] = ()
    is_text: bool = False


def tables_of(panels: Sequence[Panel]) -> list[Table]:
    """For each panel the metric, and the paired differences: beside it without a sweep, and below it with one.

    The hardware comes last, so that the other tables' labels do not depend on it.
    """
    tables = [table for panel in panels for table in (_swept(panel) if panel.sweep else [_unswept(panel)])]
    hardware = [*map(_hardware, panels)]
    if any(table != hardware[0] for table in hardware):
        hardware = [replace(t, caption=_caption(panel, t.caption)) for panel, t in zip(panels, hardware, strict=True)]
    else:
        del hardware[1:]
    return tables + [table for table in hardware if len(table.header) > 1]


def _hardware(panel: Panel) -> Table:
    """A value that changes over the sweep is given as in "2 / 4 / 8"."""
    aspects, everywhere = differing_aspects(panel), [m for outcome in panel.outcomes for m in outcome.point.methods]

    def cell(method: Method, aspect: str) -> str:
        return " / ".join(dict.fromkeys(m.equipment.get(aspect, ABSENT) for m in everywhere if m.index == method.index))

    rows = [[method.label, *(cell(method, aspect) for aspect in aspects)] for method in panel.methods]
    return Table("Hardware, where it differs", ["method", *aspects], rows, is_text=True)


def _caption(panel: Panel, text: str) -> str:
    return f"{panel.name}{': ' if panel.name else ''}{text}"


def _metric_caption(panel: Panel) -> str:
    first = panel.outcomes[0]
    metric = first.point.settings.metric
    statistic = "with its" if METRICS[metric].quantile else "mean with its" if METRICS[metric].log else "mean ±"
    repeats = f" over {REPEATS} timings" if metric == "time" else ""
    return _caption(panel, f"{first.label(metric)}, {statistic} 95% confidence interval{repeats}")


def _swept(panel: Panel) -> list[Table]:
    assert panel.sweep is not None
    header = [sweep_label(panel.sweep), *(str(outcome.point.value) for outcome in panel.outcomes)]

    def rows(methods: Sequence[Method], cell: Callable[[Outcome, Method], str]) -> list[list[str]]:
        present = {method.index: {*map(id, panel.outcomes_of(method))} for method in methods}
        return [
            [m.label, *(cell(o, m) if id(o) in present[m.index] else ABSENT for o in panel.outcomes)] for m in methods
        ]

    tables = [Table(_metric_caption(panel), header, rows(panel.methods, _value), remarks_on(panel))]
    settings = panel.outcomes[0].point.settings
    for metric in [*_companions(panel), *(["objective"] if settings.x_axis == "objective" != settings.metric else [])]:
        cells = rows(panel.methods, functools.partial(_mean, metric))
        tables.append(Table(_caption(panel, panel.outcomes[0].label(metric)), header, cells))
    if seeded := [method for method in panel.methods if len(method.seeds) > 1]:
        tables.append(Table(_caption(panel, "Standard deviation over the seeds"), header, rows(seeded, _seed_std)))
    if panel.versus is not None and (others := [m for m in panel.methods if m.index != panel.versus.index]):
        caption = f"Difference to {panel.versus.label} on the same channels, with its 95% confidence interval"
        tables.append(Table(_caption(panel, caption), header, rows(others, _difference)))
    return tables


def _unswept(panel: Panel) -> Table:
    (outcome,), versus = panel.outcomes, panel.versus
    assert versus is not None
    settings = outcome.point.settings
    base = outcome.estimate(settings.metric, versus).value
    has_shares = base > 0 and all(outcome.estimate(settings.metric, method).value >= 0 for method in panel.methods)
    across = "ms per channel" if settings.x_axis == "time" else outcome.label(settings.x_axis)
    share = "of the first" if settings.versus is None else f"of {versus.label}"
    rows = [
        [
            method.label,
            _value(outcome, method),
            f"{outcome.estimate(settings.metric, method).value / base:.1%}" if has_shares else ABSENT,
            ABSENT if method.index == versus.index else _difference(outcome, method),
            *(_mean(metric, outcome, method) for metric in (settings.x_axis, *_companions(panel))),
        ]
        for method in panel.methods
    ]
    header = ["method", settings.metric, share, "paired difference", across, *map(outcome.label, _companions(panel))]
    if any(len(method.seeds) > 1 for method in panel.methods):
        header.insert(2, "std over seeds")
        for row, method in zip(rows, panel.methods, strict=True):
            row.insert(2, _seed_std(outcome, method))
    return Table(_metric_caption(panel), header, rows, remarks_on(panel))


def _companions(panel: Panel) -> list[str]:
    settings = panel.outcomes[0].point.settings
    shared = (all(name in outcome.arrays for outcome in panel.outcomes) and name for name in chosen_metrics(settings))
    return [name for name in shared if name and name not in (settings.metric, settings.x_axis)]


def _value(outcome: Outcome, method: Method) -> str:
    metric = outcome.point.settings.metric
    return _cell(outcome.estimate(metric, method), metric)


def _difference(outcome: Outcome, method: Method) -> str:
    metric = outcome.point.settings.metric
    found = outcome.difference(metric, method)
    return ABSENT if found is None else _cell(found, metric, "+")


def _seed_std(outcome: Outcome, method: Method) -> str:
    std = outcome.seed_std(outcome.point.settings.metric, method)
    return ABSENT if math.isnan(std) else f"{std:.2g}"


def _mean(metric: str, outcome: Outcome, method: Method) -> str:
    value = outcome.estimate(metric, method).value
    return f"{value:.2f}" if abs(value) >= 0.1 or value == 0 else f"{value:.2g}"


def _cell(estimate: Estimate, metric: str, sign: str = "") -> str:
    """A value with its interval, in enough decimals that a narrow interval does not show as zero."""
    value, low, high = estimate
    half, exponent = (high - low) / 2, 0
    if METRICS[metric].log and 1e-300 < abs(value) < 0.1:
        exponent = math.floor(math.log10(abs(value)))
        value, low, high, half = (number / 10.0**exponent for number in (*estimate, half))
    decimals = min(4, max(2, -math.floor(math.log10(half)))) if half > 0 else 2
    text = f"{value:{sign}.{decimals}f}"
    if not math.isnan(half):
        symmetric = METRICS[metric].quantile is None and math.isclose(high - value, value - low, abs_tol=1e-9)
        text += f" ± {half:.{decimals}f}" if symmetric else f" [{low:.{decimals}f}, {high:.{decimals}f}]"
    return text if not exponent else f"{text}e{exponent}" if math.isnan(half) else f"({text})e{exponent}"


def markdown(tables: Sequence[Table]) -> str:
    """Tables whose columns also line up as plain text."""
    blocks = []
    for table in tables:
        header = [*map(markdown_text, table.header)]
        rows = [[markdown_text(name), *cells] for name, *cells in table.rows]
        widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [" | ".join(map(str.ljust, row, widths)) for row in (header, ["-" * width for width in widths], *rows)]
        blocks.append("\n".join([markdown_text(table.caption), "", *(f"| {line} |" for line in lines), ""]))
        blocks += [f"{markdown_text(remark)}\n" for remark in table.remarks]
    return "\n".join(blocks)
