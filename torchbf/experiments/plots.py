"""Figures. They are made without pyplot, so they need no display and leave no global state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import torch
from matplotlib.figure import Figure

from torchbf.channels import UniformArray
from torchbf.design import Design
from torchbf.functional import beam_pattern
from torchbf.io.files import PathLike, atomic_path

_MARKERS = "osD^v<>Ph"
_FLOOR_DB = -15.0


@dataclass(frozen=True)
class Curve:
    """One line. ``interval`` is a half-width for each point, and ``extra`` marks a method beyond the paper."""

    name: str
    x: Sequence[Any]
    y: Sequence[float]
    interval: Sequence[float] | None = None
    extra: bool = False


@matplotlib.rc_context({"text.parse_math": False})  # names come from configs, and may hold dollar signs
def plot_curves(
    panels: Mapping[str, Sequence[Curve]], x_label: str, y_label: str, title: str = "", log_x: bool = False
) -> Figure:
    """Curves in panels side by side, with one legend below."""
    rows = -(-len(next(iter(panels.values()))) // 2)
    figure = Figure(figsize=(3.4 + 4 * len(panels), 4.6 + 0.2 * rows), layout="constrained")
    for axes, (name, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for index, curve in enumerate(curves):
            marker = "" if len(curve.x) > 30 else "*" if curve.extra else _MARKERS[index % len(_MARKERS)]
            style = "--" if curve.extra else "-" if index < 10 else ":"
            label = f"{curve.name} (beyond the paper)" if curve.extra else curve.name
            (line,) = axes.plot(
                curve.x,
                curve.y,
                linestyle=style if len(curve.x) > 1 else "",
                marker=marker,
                markersize=7 if curve.extra or len(curve.x) == 1 else 4,
                linewidth=1.2,
                label=label,
            )
            if len(curve.x) == 1:
                axes.annotate(str(index + 1), (curve.x[0], curve.y[0]), (5, 4), textcoords="offset points", fontsize=8)
                line.set_label(f"{index + 1}  {label}")
            elif curve.interval is not None:
                low, high = ([y + sign * h for y, h in zip(curve.y, curve.interval, strict=True)] for sign in (-1, 1))
                axes.fill_between(curve.x, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
        axes.set(xlabel=x_label, ylabel=y_label, title=name, **({"xscale": "log"} if log_x else {}))
        axes.grid(alpha=0.3)
        if log_x:
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    figure.suptitle(title)
    return figure


def plot_beams(
    design: Design,
    tx_array: UniformArray | None = None,
    rx_array: UniformArray | None = None,
    subcarrier: int | None = None,
) -> Figure:
    """One design's gain over azimuth at the horizon: each analog column, and each stream on one subcarrier.

    Args:
        design: Without batch axes; index a batch first.
        tx_array: The transmit antennas; None is a half-wavelength linear array.
        rx_array: The receive antennas, likewise.
        subcarrier: Whose streams are drawn; None is the middle one.
    """
    if design.batch_shape:
        raise ValueError(f"design has batch shape {tuple(design.batch_shape)}; plot one sample, such as design[0]")
    design = design.detach().to("cpu")
    subcarrier = len(design.digital_precoder) // 2 if subcarrier is None else subcarrier
    ends = [("Transmitter", design.analog_precoder, design.precoder, tx_array)]
    if (combiner := design.combiner) is not None:
        ends.append(("Receiver", design.analog_combiner, combiner, rx_array))
    degrees = torch.linspace(-90, 90, 1441, dtype=torch.float64)
    figure = Figure(figsize=(9, 2.9 * len(ends)), layout="constrained")
    for axes, (title, analog, overall, array) in zip(
        figure.subplots(len(ends), squeeze=False)[:, 0], ends, strict=True
    ):
        for kind, matrix, width in (("chain", analog, 0.6), ("stream", overall[subcarrier], 1.6)):
            if matrix is not None:
                gains = 10 * beam_pattern(matrix, degrees.deg2rad(), array).clamp(min=1e-9).log10()
                for column, gain in enumerate(gains.T, 1):
                    axes.plot(degrees, gain, linewidth=width, label=f"{kind} {column}")
        axes.set(title=title, xlabel="Azimuth (degrees)", ylabel="Gain (dBi)", xlim=(-90, 90))
        axes.set_ylim(bottom=_FLOOR_DB)
        axes.grid(alpha=0.3)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the path's extension."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
