"""Writing checkpoints safely, and resuming only the run that wrote them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbf.io.files import FileFormatError
from torchbf.io.formats import load_tensors, save_tensors
from torchbf.networks.recipes import may_be_same_module

SETTINGS_KEY = "torchbf_settings"
DIGESTS_KEY = "torchbf_digests"

_EARLY_OBJECTIVE_KEY = "torchbf_objective"
_FREE_TO_CHANGE = (
    "max_epochs",
    "data.num_workers",
    "model.label_cache",
    "model.baselines",
    "model.reference_effort",
    "model.strict_resume",
)
_CHANGES = {
    "objective": "another objective, or its code or values have changed since",
    "teacher": "another teacher, or its code, weights or codebook have changed since",
    "channels": "other channels than the file now holds",
    "conditions": "another csi, digital_csi, impairments or extras, or their code or values have changed since",
    "labels": "other labels",
    "code": "other code in its network or its loss",
}


class SafeCheckpoints(TorchCheckpointIO):
    """Checkpoints that a kill cannot leave half written, and whose loading runs no pickled code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tensors(path, checkpoint)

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
        start, rate = f"--model.initial_weights {path} to start a new run from it", f"`torchbf solve --model {path}`"
        other = start if resuming else f"rate a model with {rate}"
        raise FileFormatError(f"{path} is no training checkpoint; use --ckpt_path last, or {other}")
    # Settings that only one side has come from another release.
    stored, settings = _with_classes(checkpoint.get(SETTINGS_KEY, {})), _with_classes(settings)
    for own, theirs in ((stored, settings), (settings, stored)):  # one side may have a mapping where the other has none
        unset = [key for key, value in own.items() if value == "None" and key not in theirs]
        theirs |= {key: "{...}" for key in unset if any(name.startswith(f"{key}.") for name in theirs)}
    for key in sorted(stored.keys() & settings.keys()):
        of_network = f"{key}.".startswith("model.network.")
        binding = not key.startswith(_FREE_TO_CHANGE) if resuming else of_network
        if binding and stored[key] != settings[key]:
            tuned = f"to fine-tune, start a new run with --model.initial_weights {path} and"
            anew = f", or {'start a new run with' if of_network else tuned} another --trainer.default_root_dir"
            remedy = f"set it back{anew if resuming else ''}"
            raise ValueError(f"{path} was trained with {key}={stored[key]}, not {settings[key]}; {remedy}")
    if resuming and settings["max_epochs"] in range(checkpoint["epoch"] + 1):
        raise ValueError(f"{path} has {checkpoint['epoch'] + 1} epochs, more than max_epochs={settings['max_epochs']}")


def check_digests(checkpoint: dict[str, Any], digests: dict[str, str | None], binding: Container[str]) -> None:
    """Notice what has changed behind equal settings. A change in one of ``binding`` is refused, and any other told."""
    stored = checkpoint.get(DIGESTS_KEY)
    if stored is None:  # an early release knew only the objective
        old, new = checkpoint.get(_EARLY_OBJECTIVE_KEY), digests["objective"]
        stored = {"objective": old}
        if old and new and may_be_same_module(new, old):
            warnings.warn(
                "the checkpoint is from an earlier torchbf, so it cannot show whether your objective has changed since",
                stacklevel=1,
            )
            return
    stored = {"conditions": None, "labels": None} | stored  # early releases had none
    for name in (name for name in digests if name in stored and stored[name] != digests[name]):
        change = f"the checkpoint was trained with {_CHANGES[name]}"
        if name in binding:
            raise ValueError(
                f"{change}; to resume all the same, set the model's strict_resume to false, or to fine-tune, "
                "start a new run with initial_weights"
            )
        warnings.warn(f"{change}; the run resumes, and its curves may jump", stacklevel=1)
