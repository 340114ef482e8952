"""TensorBoard's view of a run: every method is a run of its own with the same tags, so that the curves overlay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from torchbf.channels import UniformArray
from torchbf.design import Design
from torchbf.experiments.curves import Chart, Curve, card_figure, pixels
from torchbf.experiments.plots import plot_beams, plot_transmit_beams
from torchbf.io.names import folder_names

# TensorBoard sorts the groups of tags by name, and opens the first.
FRONT = "all_methods"
_POINTS_BETWEEN = 32
_RUN_FILES = ("config.yaml", "last.ckpt", "model.pt")


def log_hyperparameters(logger: TensorBoardLogger, settings: dict[str, Any]) -> None:
    """Name ``val/rate`` as the metric, without the placeholder point that the logger would add to its curve."""
    from torch.utils.tensorboard.summary import hparams

    for summary in hparams(settings, {"val/rate": 0.0}):
        logger.experiment.file_writer.add_summary(summary)


def relative_chart(curves: Sequence[Curve], objective: str | None) -> Chart:
    """Curves over the SNR as shares of the last, the bound.

    The rates themselves rise so much with the SNR that they would lie on top of each other. Curves of an
    ``objective``, which is named here and may be negative, are drawn as their difference to the last.
    """
    bound = dict(zip(curves[-1].x, curves[-1].y, strict=True))

    def relative(curve: Curve, values: Sequence[float]) -> list[float]:
        own = np.array([bound[x] for x in curve.x])
        return (values - own if objective else 100 * np.divide(values, own.clip(np.finfo(float).tiny))).tolist()

    drawn = [
        replace(c, y=relative(c, c.y), band=c.band and (relative(c, c.band[0]), relative(c, c.band[1]))) for c in curves
    ]
    return Chart(
        drawn, "SNR (dB)", "Difference to fully digital" if objective else "% of fully digital", objective or ""
    )


class Board:
    """Writes the student's run, and one for each other method: beside it, or in ``directory``."""

    def __init__(self, logger: TensorBoardLogger, others: Sequence[str], directory: Path | None = None) -> None:
        log_dir = Path(logger.log_dir)
        prefix = "" if directory or log_dir.name == "student" else f"{log_dir.name}-"
        # No baseline, whatever its name, takes the folder of the teacher or of the bound.
        others = sorted(others, key=lambda name: name not in ("teacher", "fully-digital"))
        folders = folder_names([prefix + name for name in others], [log_dir.name, *_RUN_FILES])
        self.writers = {
            name: SummaryWriter((directory or log_dir.parent) / folder)
            for name, folder in zip(others, folders, strict=True)
        }
        self.writers["student"] = logger.experiment
        self._previous: dict[str, tuple[int, Mapping[str, float]]] = {}

    def add_validation(self, step: int, rates: Mapping[str, float], metric: str = "rate") -> None:
        """Log one metric of one validation. Lightning has logged the student's own of all but the first.

        TensorBoard smooths over points, not steps, so a curve of a few points lags far behind its values. The
        front page's curve therefore has further points on the straight line from one validation to the next.
        """
        start, before = self._previous.get(metric, (step, rates))
        steps = np.unique(np.linspace(start, step, _POINTS_BETWEEN + 1).round().astype(int))
        for name, rate in rates.items():
            writer = self.writers[name]
            if name != "student" or metric not in self._previous:
                writer.add_scalar(f"val/{metric}", rate, step)
            for between in steps[1:] if step > start else steps:
                share = (between - start) / (step - start) if step > start else 1.0
                value = before[name] + share * (rate - before[name])
                writer.add_scalar(f"{FRONT}/{metric}_in_training", value, between)
            writer.flush()
        self._previous[metric] = step, rates

    def add_snr_curves(self, step: int, curves: Sequence[Curve], objective: str | None = None) -> None:
        """Log each method's rate against the SNR, and in one picture their :func:`relative_chart`."""
        metric = "rate" if objective is None else "objective"
        for curve in curves:
            for level, rate in zip(curve.x, curve.y, strict=True):
                self.writers[curve.name].add_scalar(f"{metric}_against_snr", rate, int(level))
        picture = pixels(card_figure(relative_chart(curves, objective)))
        self.writers["student"].add_image(f"{FRONT}/{metric}_over_snr", picture, step, dataformats="HWC")

    def add_beams(
        self, step: int, designs: Mapping[str, Design], tx_array: UniformArray | None, rx_array: UniformArray | None
    ) -> None:
        """Log the methods' transmit beams for one channel in one picture, and each method's two ends in its own."""
        picture = pixels(plot_transmit_beams(designs, tx_array))
        self.writers["student"].add_image(f"{FRONT}/transmit_beams", picture, step, dataformats="HWC")
        for name, design in designs.items():
            picture = pixels(plot_beams(design, tx_array, rx_array))
            self.writers[name].add_image("beam_patterns", picture, step, dataformats="HWC")

    def close(self) -> None:
        """Write out what is pending."""
        for writer in self.writers.values():
            writer.close()
