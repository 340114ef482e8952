"""The student beside its teacher, the baselines and the bound, in every logger."""

from __future__ import annotations

import contextlib
import itertools
import locale
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from torchbf.ascent.goal import objective_name
from torchbf.experiments.curves import Curve
from torchbf.experiments.styles import looks_of
from torchbf.io.text import printable
from torchbf.jobs.labels import Labels
from torchbf.jobs.running import evaluating
from torchbf.networks.storage import is_briefly_trained, marked
from torchbf.units import db_to_linear

from .boards import Board, log_hyperparameters
from .data import ChannelData

_SNR_OFFSETS_DB = (-15, -10, -5, 0, 5, 10, 15)


def loggable(name: str) -> str:
    """A name for a metric's key, which Lightning prints, and writes to files in the locale's encoding."""
    return printable(printable(name, locale.getpreferredencoding(False)))


def _settings(trainer: Trainer, module: Any, data: ChannelData) -> dict[str, Any]:
    """The main settings of a run that no config describes."""
    found = {
        "model.network": type(module.network).__name__,
        "model.loss": getattr(module.loss, "__name__", module.loss),
        "model.learning_rate": module.learning_rate if module.optimizer is None else "the optimiser's",
        "model.objective": "rate" if module.objective is None else objective_name(module.objective),
        "data.channels": data.model or data.source,
        "data.snr_db": data.snr_range,
        "data.batch_size": data.batch_size,
        "data.training_seed": data.training_seed,
        "max_epochs": trainer.max_epochs,
    }
    return {name: value if isinstance(value, int | float) else str(value) for name, value in found.items()}


class ComparisonReport(Callback):
    """Scores the teacher or the labels, the baselines and the fully digital bound on the student's validation channels.

    In TensorBoard each is a run beside the student's, with ``val/rate`` at each validation, and at the end of
    training ``rate_against_snr`` (whose step is the SNR in dB) on those same channels, and the beam patterns of the
    first. Any other logger gets ``val/rate of NAME``.
    The report runs in eval mode and changes nothing in the training. With an objective there is ``val/objective``
    too, the curves are ``objective_against_snr``, and the fully digital beamformer maximises that objective.
    A :class:`BeamformingModule` that is fitted on a :class:`ChannelData` adds this callback itself.
    """

    def __init__(self) -> None:
        self._beamformers: dict[str, nn.Module] = {}
        self._scores: dict[str, dict[str, float]] = {}  # by metric, then by beamformer
        self._board: Board | None = None
        self._module: Any
        self._data: ChannelData

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (trainer.loggers and trainer.is_global_zero):
            return
        module: Any = pl_module
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, ChannelData):
            raise TypeError("ComparisonReport needs a ChannelData as the datamodule")
        self._module, self._data = module, data
        with self._observing():
            self._beamformers = {"student": module.network, **self._others()}
            self._scores = self._validate(trainer)
        logger = next((logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)), None)
        self._board = None if logger is None else self._open_board(logger, [*self._beamformers][1:])
        callbacks = getattr(trainer, "callbacks", [])
        if logger is not None and not module.hparams and not any(isinstance(c, SaveConfigCallback) for c in callbacks):
            log_hyperparameters(logger, _settings(trainer, module, data))
        self._log(trainer, trainer.global_step, {f"val/{m}": each["student"] for m, each in self._scores.items()})

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._scores and not trainer.sanity_checking:
            for metric, scores in self._scores.items():
                self._scores[metric] = scores | {"student": float(trainer.callback_metrics[f"val/{metric}"])}
            self._log(trainer, max(0, trainer.global_step - 1), {})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._board is None:
            return
        middle = round(sum(self._data.snr_range) / 2)
        levels, objective = [middle + offset for offset in _SNR_OFFSETS_DB], self._module.objective
        swept = self._at(middle)
        looks = looks_of([*swept.values()], [name == "student" for name in swept])
        with self._observing():
            scores = [self._validate(trainer, db)["rate" if objective is None else "objective"] for db in levels]
            one = self._data.examples(1).to(pl_module.device)
            designs = {name: self._module.design(beamformer, one)[0] for name, beamformer in self._beamformers.items()}
        curves = [
            Curve(name, levels, [each[name] for each in scores], look) for name, look in zip(swept, looks, strict=True)
        ]
        self._board.add_snr_curves(
            trainer.global_step, curves, None if objective is None else objective_name(objective)
        )
        arrays = (getattr(self._data.model, name, None) for name in ("tx_array", "rx_array"))
        self._board.add_beams(trainer.global_step, designs, *arrays)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._board is not None:
            self._board.close()
        self._board, self._scores = None, {}

    def _others(self) -> dict[str, nn.Module]:
        """The beamformers beside the student, with the bound last."""
        module = self._module
        others = {marked(name, is_briefly_trained(other)): other for name, other in module._shown().items()}
        return others | {"fully-digital": module._bound(self._data)}

    def _open_board(self, logger: TensorBoardLogger, others: list[str]) -> Board:
        return Board(logger, others)

    @contextlib.contextmanager
    def _observing(self) -> Iterator[None]:
        """Neither the network's running statistics nor the random numbers of its dropout are touched."""
        with torch.no_grad(), evaluating(self._module.network), torch.random.fork_rng(devices=[]):
            yield

    def _at(self, snr_db: float | None) -> dict[str, nn.Module]:
        """Labels hold only at their own SNR."""
        return {
            name: each for name, each in self._beamformers.items() if snr_db is None or not isinstance(each, Labels)
        }

    def _validate(self, trainer: Trainer, snr_db: float | None = None) -> dict[str, dict[str, float]]:
        """Every beamformer's means, on the batches and in the precision of a validation. None is each sample's SNR."""
        loader, limit = self._data.val_dataloader(), trainer.limit_val_batches
        batches = limit if isinstance(limit, int) else int(limit * len(loader))
        sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        count = 0
        for batch in itertools.islice(loader, batches or None):
            batch, count = batch.to(self._module.device), count + len(batch.power)
            if snr_db is not None:
                batch.power = db_to_linear(torch.full_like(batch.power, snr_db))
            for name, beamformer in self._at(snr_db).items():
                # Lightning runs the student alone in its precision.
                with trainer.precision_plugin.val_step_context() if name == "student" else contextlib.nullcontext():
                    scores = self._module.scores(beamformer, batch)
                for metric, score in scores.items():
                    sums[metric][name] += score.item() * len(batch.power)
        return {metric: {name: total / count for name, total in sums[metric].items()} for metric in sums}

    def _log(self, trainer: Trainer, step: int, student: dict[str, float]) -> None:
        others = {
            f"val/{metric} of {loggable(name)}": score
            for metric, scores in self._scores.items()
            for name, score in scores.items()
            if name != "student"
        }
        for logger in trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):
                logger.log_metrics({**student, **others, "epoch": trainer.current_epoch}, step)
        if self._board is not None:
            for metric, scores in self._scores.items():
                self._board.add_validation(step, scores, metric)
