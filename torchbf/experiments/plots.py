"""Beam patterns. The figure is made without pyplot, so it needs no display and leaves no global state."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure

from torchbf.channels import UniformArray
from torchbf.design import Design
from torchbf.functional import beam_pattern

_FLOOR_DB = -15.0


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
