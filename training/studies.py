"""Training every variant of a config with several seeds, and comparing them."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import io
import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

import torchbf
from torchbf import kernels
from torchbf.checks import check_count
from torchbf.experiments.outcomes import Outcome
from torchbf.experiments.styles import SPARE_COLORS, SPARE_MARKERS
from torchbf.io.files import PathLike, write_text
from torchbf.io.formats import load_tensors
from torchbf.io.locks import sole_run
from torchbf.io.names import folder_names
from torchbf.io.text import printable
from torchbf.jobs.extras import NUMBER
from torchbf.jobs.score import StoredWeights
from torchbf.networks import load_model, save_model
from torchbf.networks.recipes import code_digest, objective_digest
from torchbf.traits import keywords_of

from .ablation import BOUND, StudyResult
from .boards import Board
from .checkpoints import SETTINGS_KEY
from .data import ChannelData
from .module import BeamformingModule
from .report import ComparisonReport
from .runs import TrainingCLI, quietly
from .usage import Parser
from .variants import Grid, Variant, as_option, check_free, parse_axis, variants_of

_DRAWS = 256
_SNR_OFFSETS_DB = (-10, -5, 0, 5, 10)
_SCORER = "scored-by.txt"  # names the one training that writes the baselines' runs


def study(
    config: PathLike | Mapping[str, Any],
    seeds: int = 3,
    grid: Grid | None = None,
    *,
    output: PathLike | None = None,
    samples: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> StudyResult:
    """Train every variant with every seed, and compare them, as ``torchbf-train study`` does.

    A seed decides the first weights and the training samples, but not the held-out ones. Calling it again resumes an
    interrupted study, and skips the trainings that are finished.

    Args:
        config: That of ``torchbf-train fit``: a file, a shipped name, or its content as a dictionary.
        seeds: How many there are. They count from 0.
        grid: Dotted keys with their values, as in ``{"model.loss": ["rate", "mix"]}``. Each combination is a variant.
            A tuple of keys moves together.
        output: The study's directory; None is the config's ``trainer.default_root_dir``.
        samples: The channels to score on; None is 256 fresh draws, or all test samples of a file.
        options: Dotted keys that hold for all variants, as in ``{"trainer.max_epochs": 2}``.

    Returns:
        The result, which prints as the ablation table. Its files are in the directory too.
    """
    text = json.dumps(config) if isinstance(config, Mapping) else os.fspath(config)
    return _run(["--config", text, *_words(options or {})], seeds, grid or {}, output, samples)


def main(arguments: Sequence[str]) -> None:
    """The command. What it does not know goes to every training."""
    parser = argparse.ArgumentParser("torchbf-train study", allow_abbrev=False, exit_on_error=False, add_help=False)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--grid", action="extend", nargs="+", default=[])
    parser.add_argument("--samples", type=int)
    parser.add_argument("-o", "--output")
    try:
        own, words = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    if len(grid := dict(map(parse_axis, own.grid))) < len(own.grid):
        raise ValueError("--grid has a key twice; give all its values at once, as in model.loss=rate,mix")
    result = _run(words, own.seeds, grid, own.output, own.samples)
    print(f"\n{result}\nSaved in {result.directory}. To compare: tensorboard --logdir {result.directory}")


def _words(options: Mapping[str, Any]) -> list[str]:
    return [f"--{key}={as_option(value)}" for key, value in options.items()]


def _run(words: list[str], seeds: int, grid: Grid, output: PathLike | None, samples: int | None) -> StudyResult:
    variants, seeds = variants_of(grid), check_count("seeds", seeds)
    samples = None if samples is None else check_count("samples", samples)
    given = [word[2:].partition("=")[0] for word in words if word.startswith("--")]
    check_free([key for key in given if key != "trainer.default_root_dir"])
    examples: dict[str, _Training] = {}
    with quietly(), _without_banners(), kernels.preferring_kernels():
        for variant in variants:  # every mistake shows before the first training
            with contextlib.nullcontext() if not examples else contextlib.redirect_stdout(io.StringIO()):
                examples.setdefault(variant.panel, _Training([*words, *_words(variant.changes)]))
        for data in (example.datamodule for example in examples.values()):
            if data.source is not None and (samples or 0) > len(data.numbers[-1]):
                raise ValueError(f"samples is {samples}, but only {len(data.numbers[-1])} are held out for the test")
        root = Path(output or next(iter(examples.values())).trainer.default_root_dir)
        if (root / "last.ckpt").exists():
            raise FileExistsError(f"{root} holds a single training; give the study another output (--output)")
        panels = dict(zip(examples, folder_names([*examples], plain=True), strict=True)) | {"": ""}
        folders = {v.name: [root / v.folder / f"seed {seed}" for seed in range(seeds)] for v in variants}
        steps: dict[str, int] = {}
        with sole_run(root / ".lock", root):
            for variant in variants:
                for seed, folder in enumerate(folders[variant.name]):
                    print(printable(f"{variant.name}, seed {seed}"), flush=True)
                    own = {"seed_everything": seed, "data.training_seed": seed, "trainer.default_root_dir": str(folder)}
                    own |= {"ckpt_path": "last"} if (folder / "last.ckpt").exists() else {}
                    report = _Report(folder, root / panels[variant.panel])
                    shown = {
                        key: v if isinstance(v, int | float) else as_option(v) for key, v in variant.changes.items()
                    }
                    steps[variant.name] = _Training([*words, *_words(variant.changes | own)], report, shown).steps
            outcomes = [
                outcome
                for panel, example in examples.items()
                for outcome in _scored(example, [v for v in variants if v.panel == panel], folders, samples)
            ]
            models = {name: [folder / "model.pt" for folder in own] for name, own in folders.items()}
            result = StudyResult(root, outcomes, models, steps)
            result._save({panel: root / folder for panel, folder in panels.items()})
    return result


@contextlib.contextmanager
def _without_banners() -> Iterator[None]:
    """Lightning would repeat its seed, its devices and its tips for every training."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


class _Raising(Parser):
    def refuse(self, line: str) -> NoReturn:
        raise ValueError(line)


class _Training(TrainingCLI):
    """One run of a study. Without a report, it is only built and checked."""

    parser_kind, student_folder = _Raising, ""
    bound_options = ("max_steps", "limit_train_batches", "accumulate_grad_batches", "gradient_clip_val", "precision")

    def __init__(self, words: list[str], report: _Report | None = None, shown: dict[str, Any] | None = None) -> None:
        self._report, self.steps, self._is_trained = report, 0, False
        super().__init__(["fit", *words], shown)

    def before_instantiate_classes(self) -> None:
        trainer = self.config.fit.trainer
        devices = trainer.devices if isinstance(trainer.devices, list) else [trainer.devices]
        if (
            trainer.num_nodes > 1
            or len(devices) > 1
            or (trainer.devices != devices and str(*devices) not in ("auto", "1"))
        ):
            raise ValueError("a study trains on one device; set trainer.devices to 1, or choose one with --device")
        if trainer.enable_checkpointing is False:
            raise ValueError("a study resumes from its checkpoints, so trainer.enable_checkpointing must stay on")
        trainer.devices = 1 if trainer.devices == "auto" else trainer.devices
        if self._report is None:
            self.choose_device()
            return
        try:
            super().before_instantiate_classes()
        except ValueError as error:
            raise ValueError(
                f"{str(error).partition('; ')[0]}; set it back, or give the study another --output"
            ) from None

    def instantiate_classes(self) -> None:
        with contextlib.nullcontext() if self._report is None else contextlib.redirect_stdout(io.StringIO()):
            super().instantiate_classes()

    def further_callbacks(self) -> list[Callback]:
        return [] if self._report is None else [self._report]

    def fit(self, **kwargs: Any) -> None:
        folder = Path(self.trainer.default_root_dir)
        if self._report is None:
            return self.model._fit_to(self.datamodule, "fit")
        loss = self.model.loss
        self.model._digests["code"] = code_digest(self.model.network) + (
            objective_digest(loss) if callable(loss) else ""
        )
        if (folder / "model.pt").exists() and (folder / "last.ckpt").exists():
            checkpoint = load_tensors(folder / "last.ckpt")
            if checkpoint[SETTINGS_KEY]["max_epochs"] == self.config.fit.trainer.max_epochs:
                self.model._digests |= self.datamodule._digests()
                self.model._check_digests(checkpoint)
                self.steps = checkpoint["global_step"]
                return print("Finished already")
            (folder / "model.pt").unlink()  # it marks a finished run, and the checkpoint holds the same
        super().fit(**kwargs)
        self.steps, self._is_trained = self.trainer.global_step, True
        return None

    def after_fit(self) -> None:
        if self._is_trained:
            self.save_network()


class _Report(ComparisonReport):
    """Logs the student alone, but for one training of each panel. The curves over the SNR come at the study's end."""

    def __init__(self, folder: Path, baselines: Path) -> None:
        super().__init__()
        self._folder, self._baselines = folder, baselines

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            save_model(self._folder / "untrained.pt", pl_module.get_submodule("network"))
        super().on_train_start(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pass

    def _others(self) -> dict[str, nn.Module]:
        own, note = "/".join(self._folder.parts[-2:]), self._baselines / BOUND / _SCORER
        if not note.exists():
            write_text(note, own)
        return super()._others() if note.read_text("utf-8") == own else {}

    def _open_board(self, logger: TensorBoardLogger, others: list[str]) -> Board:
        return Board(logger, others, self._baselines)


def _scored(
    example: _Training, variants: list[Variant], folders: Mapping[str, list[Path]], samples: int | None
) -> list[Outcome]:
    """One panel's trained and untrained networks beside its baselines, on the same channels over the SNR."""
    module: BeamformingModule = example.model
    data: ChannelData = example.datamodule
    middle = sum(data.snr_range) / 2
    middle = int(middle) if middle % 1 == 0 else middle
    methods: dict[str, Any] = {}
    for place, variant in enumerate(variants):
        style = {"color": SPARE_COLORS[place % len(SPARE_COLORS)], "marker": SPARE_MARKERS[place % len(SPARE_MARKERS)]}
        methods[variant.name] = {"model": [folder / "model.pt" for folder in folders[variant.name]], "style": style}
    for variant in variants:
        name = "untrained" if len({each.network for each in variants}) == 1 else f"{variant.network}, untrained"
        models = [folder / "untrained.pt" for folder in folders[variant.name]]
        methods.setdefault(name, {"model": models, "style": {"color": "#7f7f7f", "marker": "x", "linestyle": ":"}})
    networks = [load_model(folders[variant.name][0] / "model.pt") for variant in variants]
    channels, settings = data._for_comparison()
    if isinstance(data._conditions.weights, StoredWeights):
        warnings.warn("the table has no row of labels, as it draws other random weights than theirs", stacklevel=1)
    elif data._labels is not None:
        methods["labels"] = {"model": {middle: data._labels}, "style": {"color": "#d7191c", "marker": "*"}}
        settings["extras"] = {**(settings["extras"] or {}), NUMBER: torch.arange(data._outline.shape[0])}
    if taken := methods.keys() & module.references.keys():
        raise ValueError(f"the baseline name {taken.pop()!r} is taken in a study; rename it, and run the study again")
    methods |= module.references | {BOUND: module._bound(data)}
    named = {name for part in (*networks, *module.references.values()) for name in keywords_of(part)}
    settings["extras"] = {name: own for name, own in (settings["extras"] or {}).items() if name in {*named, NUMBER}}
    result = torchbf.compare(
        methods,
        channels,
        sweep={"snr_db": [middle + offset for offset in _SNR_OFFSETS_DB]},
        samples=samples or (_DRAWS if data.source is None else None),
        objective=module.objective,
        device=example.trainer.strategy.root_device,
        **settings,
    )
    return [
        dataclasses.replace(o, point=dataclasses.replace(o.point, panel=variants[0].panel)) for o in result.outcomes
    ]
