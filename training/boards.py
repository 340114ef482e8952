"""TensorBoard's view of a run: every method is a run of its own with the same tags, so that the curves overlay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from torchbf.channels import UniformArray
from torchbf.design import Design
from torchbf.experiments.curves import Chart, Curve, card_figure, pixels
from torchbf.experiments.plots import plot_beams, plot_transmit_beams

# TensorBoard sorts the groups of tags by name, and opens the first.
_FRONT = "all_methods"
_POINTS_BETWEEN = 32


class Board:
    """Writes the student's run, and beside it one for each other method."""

    def __init__(self, logger: TensorBoardLogger, others: Sequence[str]) -> None:
        log_dir = Path(logger.log_dir)
        prefix = "" if log_dir.name == "student" else f"{log_dir.name}-"
        self.writers = {name: SummaryWriter(log_dir.with_name(prefix + name)) for name in others}
        self.writers["student"] = logger.experiment
        self._previous: tuple[int, Mapping[str, float]] | None = None

    def add_validation(self, step: int, rates: Mapping[str, float]) -> None:
        """Log one validation. Lightning has logged the student's own ``val/rate`` of all but the first.

        TensorBoard smooths over points, not steps, so a curve of a few points lags far behind its values. The
        front page's curve therefore has further points on the straight line from one validation to the next.
        """
        start, before = self._previous or (step, rates)
        steps = np.unique(np.linspace(start, step, _POINTS_BETWEEN + 1).round().astype(int))
        for name, rate in rates.items():
            writer = self.writers[name]
            if name != "student" or self._previous is None:
                writer.add_scalar("val/rate", rate, step)
            for between in steps[1:] if step > start else steps:
                share = (between - start) / (step - start) if step > start else 1.0
                writer.add_scalar(f"{_FRONT}/rate_in_training", before[name] + share * (rate - before[name]), between)
            writer.flush()
        self._previous = step, rates

    def add_snr_curves(self, step: int, curves: Sequence[Curve]) -> None:
        """Log each method's rate against the SNR, and in one picture its share of the last curve, the bound.

        The rates themselves rise so much with the SNR that they would lie on top of each other.
        """
        for curve in curves:
            for level, rate in zip(curve.x, curve.y, strict=True):
                self.writers[curve.name].add_scalar("rate_against_snr", rate, int(level))
        bound = np.maximum(curves[-1].y, np.finfo(float).tiny)
        shares = [replace(curve, y=(100 * np.divide(curve.y, bound)).tolist()) for curve in curves]
        picture = pixels(card_figure(Chart(shares, "SNR (dB)", "% of fully digital")))
        self.writers["student"].add_image(f"{_FRONT}/rate_over_snr", picture, step, dataformats="HWC")

    def add_beams(
        self, step: int, designs: Mapping[str, Design], tx_array: UniformArray | None, rx_array: UniformArray | None
    ) -> None:
        """Log the methods' transmit beams for one channel in one picture, and each method's two ends in its own."""
        picture = pixels(plot_transmit_beams(designs, tx_array))
        self.writers["student"].add_image(f"{_FRONT}/transmit_beams", picture, step, dataformats="HWC")
        for name, design in designs.items():
            picture = pixels(plot_beams(design, tx_array, rx_array))
            self.writers[name].add_image("beam_patterns", picture, step, dataformats="HWC")

    def close(self) -> None:
        """Write out what is pending."""
        for writer in self.writers.values():
            writer.close()
