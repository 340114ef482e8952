"""Whether anyone reads a training step's metrics. Logging them takes a tenth of a small network's step."""

from __future__ import annotations

from typing import Any

from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar

_WITHIN_A_STEP = ("on_train_batch_start", "on_before_backward", "on_after_backward", "on_before_optimizer_step")


def is_step_read(module: LightningModule) -> bool:
    """True for the steps that loggers write, for the last of an epoch, and wherever a user's code may look."""
    trainer: Any = module._trainer
    if trainer is None or not type(module).__module__.startswith(__package__) or trainer.val_check_interval != 1.0:
        return True
    step = trainer.global_step + 1
    is_written = trainer.log_every_n_steps and step % trainer.log_every_n_steps == 0
    is_last = trainer.is_last_batch or step == trainer.max_steps
    return bool(is_written or is_last or step == 1 or any(map(_looks_at_steps, trainer.callbacks)))


def _looks_at_steps(callback: Callback) -> bool:
    if type(callback).__module__.startswith(("lightning.", __package__)):
        if isinstance(callback, ModelCheckpoint):
            return "train/" in f"{callback.monitor} {callback.filename}"
        if isinstance(callback, ProgressBar):
            return False
    hooks = (*_WITHIN_A_STEP, "on_train_batch_end")
    return any(getattr(type(callback), hook) is not getattr(Callback, hook) for hook in hooks)
