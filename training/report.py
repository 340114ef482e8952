"""The student beside its teacher, the baselines and the bound, in TensorBoard."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torchbf.experiments.curves import Chart, Curve, column_figure
from torchbf.experiments.plots import plot_beams
from torchbf.experiments.styles import looks_of
from torchbf.jobs.scoring import Reference
from torchbf.units import db_to_linear

from .data import Batch, ChannelData
from .module import BeamformingModule

_SNR_OFFSETS_DB = (-15, -10, -5, 0, 5, 10, 15)
_CURVE_SAMPLES = 32


class ComparisonReport(Callback):
    """Logs every reference as a run beside the student's, under the same tags, so that the curves overlay.

    All are scored on the same validation channels: ``val/rate`` at each validation, and at the end of training
    ``rate_against_snr`` (whose step is the SNR in dB), its figure, and the beam patterns of the first channel.
    """

    def __init__(self) -> None:
        self._beamformers: dict[str, nn.Module] = {}
        self._writers: dict[str, SummaryWriter] = {}
        self._rates: dict[str, float] = {}
        self._data: Any = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logger = next((logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)), None)
        if logger is not None and trainer.is_global_zero:
            assert isinstance(pl_module, BeamformingModule)
            self._data = getattr(trainer, "datamodule", None)
            if not isinstance(self._data, ChannelData):
                raise TypeError("ComparisonReport needs a ChannelData as the datamodule")
            log_dir = Path(logger.log_dir)
            prefix = "" if log_dir.name == "student" else f"{log_dir.name}-"
            names = [*pl_module.references, "fully-digital"]
            self._writers = {name: SummaryWriter(log_dir.with_name(prefix + name)) for name in names}
            self._writers["student"] = logger.experiment

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._writers:
            return
        assert isinstance(pl_module, BeamformingModule)
        sums, count = dict.fromkeys(self._writers, 0.0), 0
        with torch.no_grad():
            one = self._examples(pl_module, 1)
            design = pl_module.network.eval()(one.known_to(pl_module.network), one.power, 1.0)
            assert pl_module.kind is not None
            bound = Reference(pl_module.kind, pl_module.kind.num_streams(design, one.channel.shape))
            self._beamformers = {"student": pl_module.network.train(), **pl_module.references, "fully-digital": bound}
            for batch in self._data.val_dataloader():
                batch = move_data_to_device(batch, pl_module.device)
                count += len(batch.power)
                for name in sums:
                    sums[name] += self._score(pl_module, name, batch) * len(batch.power)
        self._rates = {name: total / count for name, total in sums.items()}
        self._log_references(trainer.global_step)
        del self._rates["student"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log_references(max(0, trainer.global_step - 1))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._writers:
            return
        assert isinstance(pl_module, BeamformingModule)
        middle = round(sum(self._data.snr_range) / 2)
        levels, first, curves = (
            [middle + offset for offset in _SNR_OFFSETS_DB],
            self._examples(pl_module, _CURVE_SAMPLES),
            [],
        )
        with torch.no_grad():
            looks = looks_of([self._beamformers[name] for name in self._writers])
            for (name, writer), look in zip(self._writers.items(), looks, strict=True):
                batches = (first._replace(power=torch.full_like(first.power, db_to_linear(float(db)))) for db in levels)
                curves.append(Curve(name, levels, [self._score(pl_module, name, batch) for batch in batches], look))
                for level, rate in zip(levels, curves[-1].y, strict=True):
                    writer.add_scalar("rate_against_snr", rate, level)
                design = self._beamformers[name](first.known_to(self._beamformers[name])[:1], first.power[:1], 1.0)[0]
                model = self._data.model
                arrays = getattr(model, "tx_array", None), getattr(model, "rx_array", None)
                writer.add_figure("beam_patterns", plot_beams(design, *arrays), trainer.global_step, close=False)
        figure = column_figure([[Chart(curves, "SNR (dB)", "Rate (bit/s/Hz)")]])
        self._writers["student"].add_figure("rate_against_snr/all", figure, trainer.global_step, close=False)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for writer in self._writers.values():
            writer.close()
        self._writers, self._rates = {}, {}

    def _examples(self, module: LightningModule, count: int) -> Batch:
        return move_data_to_device(self._data.examples(count), module.device)

    def _score(self, module: BeamformingModule, name: str, batch: Batch) -> float:
        """The bound knows the true channel. The student is scored in evaluation mode."""
        beamformer = self._beamformers[name]
        was_training = beamformer.training
        known = batch._replace(estimate=batch.channel) if name == "fully-digital" else batch
        rate = module.rates(beamformer.eval(), known).mean().item()
        beamformer.train(was_training)
        return rate

    def _log_references(self, step: int) -> None:
        for name, rate in self._rates.items():
            self._writers[name].add_scalar("val/rate", rate, step)
            self._writers[name].flush()
