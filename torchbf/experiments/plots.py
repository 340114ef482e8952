"""Beam patterns. The figure is made without pyplot, so it needs no display and leaves no global state."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbf.channels import UniformArray
from torchbf.design import Design
from torchbf.experiments.curves import NotebookFigure, blank_card
from torchbf.functional import beam_pattern
from torchbf.io.text import label_text

_RANGE_DB = 18.0  # below the highest peak; deeper, a large array's side lobes fill the picture
_TICKS_DEG = range(-90, 91, 30)


def _gains(matrix: Tensor, array: UniformArray | None) -> tuple[Tensor, Tensor]:
    """Azimuths in degrees, and each column's linear gain there, ``(columns, angles)``."""
    degrees = torch.linspace(-90, 90, 1441, dtype=torch.float64)
    return degrees, beam_pattern(matrix.detach().cpu(), degrees.deg2rad(), array).T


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
        subcarrier: Whose streams and delays are drawn; None is the middle one. The array's response is always the
            carrier's, so away from the middle a beam behind delay lines shows the turn that cancels its squint.
    """
    if design.batch_shape:
        raise ValueError(f"design has batch shape {tuple(design.batch_shape)}; plot one sample, such as design[0]")
    design = design.detach().to("cpu")
    subcarrier = len(design.digital_precoder) // 2 if subcarrier is None else subcarrier
    ends = [("Transmitter", design.delayed_precoder, design.precoder, tx_array)]
    if (combiner := design.combiner) is not None and combiner.ndim == 3:  # several users have no one receiver
        ends.append(("Receiver", design.delayed_combiner, combiner, rx_array))
    figure = NotebookFigure(figsize=(5.4, 0.6 + 1.8 * len(ends)), dpi=150, layout="constrained")
    panels = figure.subplots(len(ends), squeeze=False, sharex=True)[:, 0]
    for axes, (title, analog, overall, array) in zip(panels, ends, strict=True):
        if analog is not None:
            degrees, gains = _gains(analog.expand(len(overall), -1, -1)[subcarrier], array)
            for column, gain in enumerate(10 * gains.clamp(min=1e-9).log10()):
                axes.plot(degrees, gain, color="0.65", linewidth=0.7, label="" if column else "RF chains")
        degrees, gains = _gains(overall[subcarrier], array)
        for column, gain in enumerate(10 * gains.clamp(min=1e-9).log10(), 1):
            axes.plot(degrees, gain, linewidth=1.6, label=f"stream {column}")
        peak = max(float(line.get_ydata().max()) for line in axes.lines)
        axes.set(ylabel=f"{title}\ngain (dBi)", xlim=(-90, 90), ylim=(peak - _RANGE_DB, peak + 1.5), xticks=_TICKS_DEG)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("Azimuth (degrees)")
    entries = {line.get_label(): line for axes in panels for line in axes.lines if str(line.get_label())[0] != "_"}
    figure.legend([*entries.values()], [*entries], loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_transmit_beams(designs: Mapping[str, Design], tx_array: UniformArray | None = None) -> Figure:
    """Several methods' streams on the middle subcarrier, one method above the other, on one linear scale of gain."""
    figure = blank_card(0.5 + 0.3 * len(designs))
    panels = figure.subplots(len(designs), squeeze=False, sharex=True, sharey=True)[:, 0]
    for axes, (name, design) in zip(panels, designs.items(), strict=True):
        degrees, gains = _gains(design.precoder[len(design.digital_precoder) // 2], tx_array)
        for gain in gains:
            (line,) = axes.plot(degrees, gain, linewidth=1.0)
            axes.fill_between(degrees, gain, color=line.get_color(), alpha=0.35, linewidth=0)
        axes.set_ylabel(label_text(name), rotation=0, ha="right", va="center")
        axes.spines[["top", "right", "left"]].set_visible(False)
    panels[-1].set(xlabel="Azimuth (degrees)", xlim=(-90, 90), ylim=(0, None), xticks=range(-90, 91, 45), yticks=[])
    return figure
