"""Writing checkpoints safely, and resuming only the run that wrote them."""

from __future__ import annotations

from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbf.io.files import FileFormatError, atomic_path
from torchbf.io.formats import load_tensors

SETTINGS_KEY = "torchbf_settings"

_FREE_TO_CHANGE = ("max_epochs", "data.num_workers", "model.label_cache", "model.baselines")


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


def check_checkpoint(path: str, settings: dict[str, Any], resuming: bool) -> None:
    """Refuse a checkpoint of another network, or when resuming one of other settings, before anything is written."""
    checkpoint = load_tensors(path)
    if not isinstance(checkpoint, dict) or "pytorch-lightning_version" not in checkpoint:
        raise FileFormatError(
            f"{path} is no training checkpoint; use last.ckpt, or --model.initial_weights for a model"
        )
    # Settings that only one side has come from another release.
    stored = checkpoint.get(SETTINGS_KEY, {})
    for key in sorted(stored.keys() & settings.keys()):
        binding = not key.startswith(_FREE_TO_CHANGE) if resuming else key.startswith("model.network.")
        if binding and stored[key] != settings[key]:
            raise ValueError(
                f"{path} was trained with {key}={stored[key]}, not {settings[key]}; to fine-tune, start a new run "
                "with --model.initial_weights and another --trainer.default_root_dir"
            )
    if resuming and settings["max_epochs"] in range(checkpoint["epoch"] + 1):
        raise ValueError(f"{path} has {checkpoint['epoch'] + 1} epochs, more than max_epochs={settings['max_epochs']}")
