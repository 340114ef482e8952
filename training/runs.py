"""One run of ``torchbf-train``, from its config to its directory."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from torchbf.experiments.shipped import find_config
from torchbf.io.config import FORMAT_VERSION, limits_in_jsonargparse, read_config
from torchbf.io.files import write_text
from torchbf.io.locks import sole_run
from torchbf.jobs.processes import check_accelerator, choose_device
from torchbf.networks import load_model, save_model
from torchbf.networks.recipes import construct

from .boards import log_hyperparameters
from .checkpoints import (
    SETTINGS_KEY,
    LastCheckpoint,
    SafeCheckpoints,
    best_checkpoint,
    best_of,
    check_checkpoint,
    ranking_callbacks,
)
from .data import ChannelData
from .module import BeamformingModule
from .usage import Parser, config_under_model, under_model

_TRAINER_DEFAULTS = {
    "default_root_dir": "runs/default",
    "max_epochs": 10,
    "gradient_clip_val": 1.0,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 5,
    "enable_model_summary": False,
}


class _SaveSettings(SaveConfigCallback):
    """Writes the resolved config, and shows it as hyperparameters."""

    def __init__(self, *args: Any, bound_options: Sequence[str], shown: dict[str, Any] | None, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "save_to_log_dir": False})
        self._settings = _settings(self.parser, self.config, bound_options)
        self._shown = self._settings if shown is None else shown

    def save_config(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        text = f"format_version: {FORMAT_VERSION}\n{self.parser.dump(self.config)}"
        write_text(Path(trainer.default_root_dir) / "config.yaml", text)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                log_hyperparameters(logger, {"seed": self.config.seed_everything, **self._shown})

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[SETTINGS_KEY] = self._settings


def _settings(parser: Any, config: Any, bound_options: Sequence[str]) -> dict[str, Any]:
    """What defines a run, as plain values under dotted names."""
    plain = json.loads(parser.dump(config, format="json", skip_unset=False))
    defining = {"model": plain["model"], "data": plain["data"], "max_epochs": config.trainer.max_epochs}
    return dict(_flatten(defining | {"trainer": {name: plain["trainer"][name] for name in bound_options}}))


def _flatten(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flatten(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, int | float | str) else str(value)


def _hide_version(bar: Any) -> None:
    """Lightning would show the last letters of the log's directory as a version number."""
    shown = bar.get_metrics
    bar.get_metrics = lambda *args: {name: value for name, value in shown(*args).items() if name != "v_num"}


class TrainingCLI(LightningCLI):
    """A LightningCLI in which a run lives in one directory, ``trainer.default_root_dir``."""

    parser_kind: ClassVar[type[Parser]] = Parser
    student_folder: ClassVar[str] = "student"
    bound_options: ClassVar[tuple[str, ...]] = ()
    """The trainer's options that must stay as they are when a run resumes."""

    def __init__(self, words: Sequence[str], shown: dict[str, Any] | None = None) -> None:
        """HParams gets the seed and what is ``shown``, or else all settings."""
        super().__init__(
            BeamformingModule,
            ChannelData,
            save_config_callback=_SaveSettings,
            save_config_kwargs={"bound_options": self.bound_options, "shown": shown},
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=self.parser_kind,
            parser_kwargs={"prog": "torchbf-train"},
            args=_inline_configs(words),
            auto_configure_optimizers=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--device", type=str | None, help="cpu, cuda or cuda:N; short for the trainer's options")

    def choose_device(self) -> None:
        """Turn ``--device`` into the trainer's options."""
        config = self.config[self.config.subcommand]
        if config.device is not None:
            device = choose_device(config.device)
            config.trainer.accelerator = device.type
            if ":" in config.device and device.type != "cpu":
                config.trainer.devices = [device.index]

    def before_instantiate_classes(self) -> None:
        config, fitting = self.config[self.config.subcommand], self.config.subcommand == "fit"
        self.choose_device()
        last = Path(config.trainer.default_root_dir) / "last.ckpt"
        if config.ckpt_path == "best" or (config.ckpt_path is None and not fitting):
            if (best := best_checkpoint(last.parent)) is not None:
                config.ckpt_path = str(best)
                print(f"Taking the best epoch, {best}")
            elif config.ckpt_path == "best":
                metric = "rate" if config.model.objective is None else "objective"
                raise FileNotFoundError(
                    f"{last.parent} has no best checkpoint; train with a ModelCheckpoint that has "
                    f"monitor: val/{metric} and mode: max, or use --ckpt_path last"
                )
        if config.ckpt_path == "last" and fitting and not last.exists():
            warnings.warn(f"{last} does not exist, so training starts anew", stacklevel=1)
            config.ckpt_path = None
        elif config.ckpt_path == "last" or (config.ckpt_path is None and not fitting):
            config.ckpt_path = str(last)
        elif config.ckpt_path is None and last.exists():
            raise FileExistsError(
                f"{last} exists; resume with --ckpt_path last, or choose another --trainer.default_root_dir"
            )
        if config.ckpt_path is not None:
            settings = _settings(self._parser(self.config.subcommand), config, self.bound_options)
            check_checkpoint(config.ckpt_path, settings, fitting)

    def instantiate_classes(self) -> None:
        self.parser.add_instantiator(construct, nn.Module)
        super().instantiate_classes()

    def further_callbacks(self) -> list[Callback]:
        """Beside those of the config."""
        return []

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self._get(self.config_init, "trainer")
        root = settings["default_root_dir"]
        check_accelerator(settings["accelerator"])
        if settings["accelerator"] == "auto":  # Lightning's own choice on a Mac would be mps
            kwargs["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        if settings["logger"] in (None, True):
            kwargs["logger"] = TensorBoardLogger(root, name="", version=self.student_folder, default_hp_metric=False)
        trainer = super().instantiate_trainer(
            **{**kwargs, "callbacks": self._callbacks(settings) + self.further_callbacks()}
        )
        if "logger" in kwargs and (bar := trainer.progress_bar_callback) is not None:
            _hide_version(bar)
        trainer.strategy.checkpoint_io = SafeCheckpoints()
        self._ranking = ranking_callbacks(trainer.checkpoint_callbacks)
        return trainer

    def fit(self, **kwargs: Any) -> None:
        """Train, unless another run is training in the same directory."""
        root = Path(self.trainer.default_root_dir)
        with sole_run(root / ".lock", root) if self.trainer.is_global_zero else contextlib.nullcontext():
            self.trainer.fit(**kwargs)

    def after_fit(self) -> None:
        if self.trainer.is_global_zero:
            self.save_network()
            if any(isinstance(logger, TensorBoardLogger) for logger in self.trainer.loggers):
                print(f"To compare: tensorboard --logdir {Path(self.trainer.default_root_dir)}")

    def save_network(self) -> None:
        """As ``model.pt``: the best epoch if one was kept, and otherwise the last."""
        path = Path(self.trainer.default_root_dir) / "model.pt"
        try:
            best = best_of([callback.state_dict() for callback in self._ranking], path.parent)
        except FileNotFoundError:
            best = None
            print("The best checkpoint is gone, so the last epoch is saved")
        save_model(path, self.model.network if best is None else load_model(best, self.model.network))
        print(f"Saved {path}" + ("" if best is None else f" from the best epoch, {best}"))

    def _parse_ckpt_path(self) -> None:
        """The config alone describes the run; a checkpoint never overrides it."""

    @staticmethod
    def _callbacks(settings: Any) -> list[Any]:
        given = settings["callbacks"] or []
        callbacks = [*given] if isinstance(given, list) else [given]
        if settings["enable_checkpointing"] is not False:
            callbacks.append(LastCheckpoint(settings["default_root_dir"]))
        return callbacks


def _inline_configs(arguments: Sequence[str]) -> list[str]:
    """Read each ``--config`` here, so that shipped names and files from any editor work."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    follows_flag = [False, *(word in ("--config", "-c") for word in words)]

    def content(word: str) -> dict[str, Any]:
        if word.startswith("{"):  # a study's, given in Python
            return {key: value for key, value in json.loads(word).items() if key != "format_version"}
        return read_config(find_config(word, "train"))

    return [
        json.dumps(config_under_model(content(word))) if inline else under_model(word)
        for word, inline in zip(words, follows_flag, strict=False)
    ]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without Lightning's warnings about what our runs do on purpose, and with the limits on a config's size."""
    with warnings.catch_warnings(), limits_in_jsonargparse():
        for noise in (
            "args parameter is intended",
            "does not have many workers",
            "exists and is not empty",
            "LeafSpec",
            "smaller than the logging interval",
        ):
            warnings.filterwarnings("ignore", f".*{noise}")
        yield
