"""Writing checkpoints safely, and resuming only the run that wrote them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbf.io.files import FileFormatError, atomic_path
from torchbf.io.formats import load_tensors

SETTINGS_KEY = "torchbf_settings"

_FREE_TO_CHANGE = ("max_epochs", "data.num_workers", "model.label_cache", "model.baselines", "model.reference_effort")


class SafeCheckpoints(TorchCheckpointIO):
    """Checkpoints that a kill cannot leave half written, and whose loading runs no pickled code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_tensors(path)


class LastCheckpoint(ModelCheckpoint):
    """Keeps ``last.ckpt`` after every epoch. As a class of its own, it does not clash with a user's."""

    def __init__(self, directory: str) -> None:
        super().__init__(directory, "last", enable_version_counter=False, save_on_train_epoch_end=True)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        super().on_exception(trainer, pl_module, exception)
        if isinstance(exception, KeyboardInterrupt) and trainer.is_global_zero and trainer.state.fn == "fit":
            saved = Path(str(self.dirpath), "last.ckpt").exists()
            advice = "Add --ckpt_path last to resume after the last whole epoch." if saved else "No epoch was finished."
            print(f"Interrupted. {advice}", file=sys.stderr)


def best_checkpoint(directory: Path) -> Path | None:
    """The best epoch of a run, if a ModelCheckpoint kept it. ``last.ckpt`` says where, so a killed run has one too."""
    last = directory / "last.ckpt"
    checkpoint = load_tensors(last) if last.exists() else {}
    states = checkpoint.get("callbacks", {}) if isinstance(checkpoint, dict) else {}
    return best_of([state for key, state in states.items() if not _keeps_the_worst(key)], directory)


def best_of(states: Iterable[dict[str, Any]], directory: Path) -> Path | None:
    """The file of the first among these callback states that monitors something."""
    for state in states:
        if state.get("monitor") and state.get("best_model_path"):
            stored = Path(state["best_model_path"])
            # The stored path is absolute, and the run may have been moved or copied since.
            tails = (directory.joinpath(*stored.parts[start:]) for start in range(1, len(stored.parts)))
            if (found := next((path for path in (*tails, stored) if path.exists()), None)) is None:
                raise FileNotFoundError(f"the best checkpoint, {stored}, is gone; use --ckpt_path last")
            return found
    return None


def ranking_callbacks(callbacks: Iterable[Any]) -> list[ModelCheckpoint]:
    """The ModelCheckpoints that keep the best epoch. One that would keep the lowest rate gets a warning instead."""
    ranking = [callback for callback in callbacks if isinstance(callback, ModelCheckpoint) and callback.monitor]
    for callback in ranking:
        if _keeps_the_worst(callback.state_key):
            warnings.warn(
                f"ModelCheckpoint keeps the lowest {callback.monitor}, so it is not used; give it mode: max",
                stacklevel=1,
            )
    return [callback for callback in ranking if not _keeps_the_worst(callback.state_key)]


def _keeps_the_worst(state_key: str) -> bool:
    return ("/rate'" in state_key or "/objective'" in state_key) and "'mode': 'min'" in state_key


def _with_classes(settings: dict[str, Any]) -> dict[str, Any]:
    """A class under the key that it was given for, where it meets the other side's None or plain value."""
    return {key.removesuffix(".class_path"): value for key, value in settings.items()}


def check_checkpoint(path: str, settings: dict[str, Any], resuming: bool) -> None:
    """Refuse a checkpoint of another network, or when resuming one of other settings, before anything is written."""
    checkpoint = load_tensors(path)
    if not isinstance(checkpoint, dict) or "pytorch-lightning_version" not in checkpoint:
        raise FileFormatError(
            f"{path} is no training checkpoint; use last.ckpt, or --model.initial_weights for a model"
        )
    # Settings that only one side has come from another release.
    stored, settings = _with_classes(checkpoint.get(SETTINGS_KEY, {})), _with_classes(settings)
    for key in sorted(stored.keys() & settings.keys()):
        binding = not key.startswith(_FREE_TO_CHANGE) if resuming else f"{key}.".startswith("model.network.")
        if binding and stored[key] != settings[key]:
            raise ValueError(
                f"{path} was trained with {key}={stored[key]}, not {settings[key]}; to fine-tune, start a new run "
                "with --model.initial_weights and another --trainer.default_root_dir"
            )
    if resuming and settings["max_epochs"] in range(checkpoint["epoch"] + 1):
        raise ValueError(f"{path} has {checkpoint['epoch'] + 1} epochs, more than max_epochs={settings['max_epochs']}")
