"""Curves in the style of a journal figure. They are made without pyplot, so they need no display."""

from __future__ import annotations

import contextlib
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter, NullLocator

from torchbf.experiments.styles import Look
from torchbf.io.files import PathLike, atomic_path
from torchbf.io.text import label_text

COLUMN_INCHES = 3.5
"""The width of one column of an IEEE journal."""

_LEGEND_INCHES = 0.45  # that every figure has for its legend and title
_GIVE_INCHES = 0.75  # that a longer legend may take from the charts, before the figure has to grow
_MOST_MARKERS = 12  # on one curve
_STEP_MARKERS = 7
_FEW_DECADES = 20  # as a ratio
_MOST_TICKS = 9
_SCREEN_DPI = 140  # at which a column's small type can be read
_LOWEST_DECADES = 8  # shown below the top of a logarithmic axis; an error rate falls without end
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and both come with Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "pdf.fonttype": 42,  # embedded TrueType; IEEE's check refuses Matplotlib's default, Type 3
    "savefig.bbox": "standard",
    "text.usetex": False,
    "text.parse_math": True,
}


@dataclass(frozen=True)
class Curve:
    """One line, or one marker. ``band`` holds the lower and the upper ends of its intervals."""

    name: str
    x: Sequence[float]
    y: Sequence[float]
    look: Look
    band: tuple[Sequence[float], Sequence[float]] | None = None


@dataclass(frozen=True)
class Chart:
    """What one pair of axes shows. With ``categories``, x counts through those names.

    A ``cumulative`` chart shows distribution functions, which rise in steps from 0 to 1.
    """

    curves: Sequence[Curve]
    x_label: str
    y_label: str
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    categories: Sequence[str] | None = None
    cumulative: bool = False

    def gap(self, first: Curve, second: Curve) -> float:
        """The median distance between two curves as a share of the chart's height; infinite if their x differ."""
        if len(first.x) < 2 or [*first.x] != [*second.x] or self.log_y:
            return math.inf
        height = np.ptp(np.concatenate([curve.y for curve in self.curves]))
        return float(np.median(np.abs(np.subtract(first.y, second.y))) / height) if height else 0.0

    def draw(self, axes: Axes, scale: float = 1.0) -> None:
        """Draw into any axes, with lines and markers ``scale`` times as large as in a column."""
        # What is drawn later lies on top. A line that another would cover is made wider, so that both show.
        order = sorted(self.curves, key=lambda curve: not curve.look.highlight)
        for curve in self.curves:
            depth = next(place for place, other in enumerate(order) if other is curve)
            covered = sum(self.gap(curve, other) < 0.006 for other in order[depth + 1 :])
            _draw_curve(axes, curve, 2 + depth / len(order), min(covered, 2), scale, self.cumulative)
        axes.set(xlabel=label_text(self.x_label), ylabel=label_text(self.y_label), title=label_text(self.title))
        axes.grid(color="0.88", linewidth=0.4 * scale)
        axes.set_axisbelow(True)
        if self.cumulative:
            self._mark_distribution(axes)
            return
        self._mark_x(axes)
        positive = [y for curve in self.curves for y in curve.y if y > 0]
        if self.log_y and positive:
            axes.set_yscale("log", nonpositive="mask")
            top = max(positive)
            axes.set_ylim(max(min(positive) / 2, top * 10.0**-_LOWEST_DECADES), top * 2)

    def _mark_distribution(self, axes: Axes) -> None:
        """Values that a logarithmic axis cannot reach, such as 0, show as the height at which a curve enters."""
        axes.set_ylim(-0.02, 1.02)
        positive = [x for curve in self.curves for x in curve.x if x > 0]
        if self.log_x and positive:
            top = max(positive)
            axes.set_xlim(max(min(positive) / 2, top * 10.0**-_LOWEST_DECADES), top * 2)
            axes.set_xscale("log", nonpositive="clip")
            if top < _FEW_DECADES * min(positive):  # Matplotlib would label ticks that lie too close together
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter("")

    def _mark_x(self, axes: Axes) -> None:
        values = sorted({x for curve in self.curves for x in curve.x})
        if self.categories is not None:
            axes.set_xticks(range(len(self.categories)), [label_text(name) for name in self.categories])
            return
        if log := self.log_x and values[0] > 0:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if values[-1] < 300 * values[0] else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
        if all(value % 1 == 0 for value in values):
            steps = np.diff(np.log(values) if log else values)
            if len(values) <= _MOST_TICKS and (steps >= steps.sum() / 18).all():
                axes.xaxis.set_major_locator(FixedLocator(values))
                axes.xaxis.set_minor_locator(NullLocator())
            elif not log:
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _draw_curve(axes: Axes, curve: Curve, zorder: float, covered: int, scale: float, steps: bool) -> None:
    look, alone = curve.look, len(curve.x) == 1
    size = (3.5 + 1.5 * alone + 0.8 * look.highlight + 1.4 * covered) * (1.45 if look.marker == "*" else 1)
    marked: Any = None if len(curve.x) <= _MOST_MARKERS else (0.12 * (zorder % 1), 0.12)
    if steps:  # at even shares, and at other ones for each curve
        marked = sorted({int((place + zorder % 1) / _STEP_MARKERS * len(curve.x)) for place in range(_STEP_MARKERS)})
    axes.plot(
        curve.x,
        curve.y,
        drawstyle="steps-post" if steps else "default",
        label=label_text(curve.name),
        color=look.color,
        linestyle="" if alone else look.linestyle,
        linewidth=scale * ((1.4 if look.highlight else 0.7) + 0.8 * covered),
        marker=look.marker,
        markersize=scale * size,
        markeredgewidth=scale * (0.9 if look.highlight else 0.7),
        fillstyle=look.fillstyle,
        markevery=marked,
        zorder=zorder,
    )
    if curve.band is not None and alone:
        axes.vlines(curve.x, *curve.band, color=look.color, linewidth=0.5 * scale, zorder=1)
    elif curve.band is not None:
        axes.fill_between(curve.x, *curve.band, color=look.color, alpha=0.13, linewidth=0, zorder=1)


def journal_style() -> contextlib.AbstractContextManager[None]:
    """Matplotlib's settings for making a figure, and for saving it."""
    return matplotlib.rc_context(_STYLE)


class NotebookFigure(Figure):
    """A figure that a notebook shows as a picture. A plain one shows only once pyplot has been used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=2 * _SCREEN_DPI)  # sharp on a dense screen too
        return picture.getvalue(), {"width": round(self.get_figwidth() * _SCREEN_DPI)}


class JournalFigure(NotebookFigure):
    """A figure that keeps the journal's fonts however it is saved."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with journal_style():
            super().savefig(*args, **kwargs)


def column_figure(panels: Sequence[Sequence[Chart]], title: str = "") -> Figure:
    """A figure one column wide, with one legend below. A panel's further charts share the x axis of its first.

    Its height follows from the number of charts, so that figures line up whatever their legends hold.
    """
    columns = 1 if len(panels) <= 3 else 2
    rows = math.ceil(len(panels) / columns)
    heights = [(2.3 if rows == 1 else 1.8 / columns**0.5) * (0.85 if place else 1) for place in range(len(panels[0]))]
    heading = textwrap.wrap(title, 70)
    with journal_style():
        figure = JournalFigure(figsize=(COLUMN_INCHES, rows * sum(heights) + _LEGEND_INCHES), layout="constrained")
        FigureCanvasAgg(figure)  # for measuring the legend
        grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
        entries: dict[str, Any] = {}
        for number, charts in enumerate(panels):
            row, column = divmod(number, columns)
            for place, chart in enumerate(charts):
                axes = figure.add_subplot(grid[row * len(heights) + place, column])
                chart.draw(axes)
                if place == 0:
                    first = axes
                    entries = {line.get_label(): line for line in axes.lines} | entries  # type: ignore[assignment]
                else:
                    axes.set_xlim(first.get_xlim())
                if place < len(charts) - 1:
                    axes.set_xlabel("")
                    axes.tick_params(labelbottom=False)
        figure.align_ylabels()
        excess = _add_legend(figure, entries) + 0.15 * len(heading) - _LEGEND_INCHES - _GIVE_INCHES
        figure.set_figheight(figure.get_figheight() + max(0.0, excess))
        if heading:
            figure.suptitle(label_text("\n".join(heading)))
    return figure


def _add_legend(figure: Figure, lines: dict[str, Any]) -> float:
    """Put the legend below, in as many columns as fit, and return the inches that it takes."""
    spacing: dict[str, Any] = {"handlelength": 2.6, "handletextpad": 0.5, "columnspacing": 1, "labelspacing": 0.35}
    for columns in (3, 2, 1):
        legend = figure.legend(
            [*lines.values()],
            [*lines],
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            borderpad=0,
            **spacing,
        )
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if width < COLUMN_INCHES - 0.05 or columns == 1:
            break
        legend.remove()
    return float(height) + 0.1


def blank_card(least_inches: float = 0.0) -> Figure:
    """A figure with the pixels of one of TensorBoard's cards, which garbles the words of a picture that it shrinks."""
    return NotebookFigure(figsize=(3.8, max(2.65, least_inches)), dpi=80, layout="constrained")


def card_figure(chart: Chart) -> Figure:
    """A chart for one of TensorBoard's cards."""
    figure = blank_card()
    chart.draw(figure.subplots(), scale=1.4)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, borderpad=0, columnspacing=0.8, handlelength=1.4)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """A figure as ``(height, width, 3)`` bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the path's extension."""
    with journal_style(), atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=220, metadata={"CreationDate": None} if temporary.suffix == ".pdf" else None)
