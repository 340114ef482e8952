"""What ``torchbf-train`` says about its options: a short help, and errors of one line."""

from __future__ import annotations

import difflib
import re
import sys
import textwrap
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from torchbf.experiments.parsing import essence
from torchbf.experiments.shipped import shipped_configs

HELP = """\
usage: torchbf-train {fit,validate,test} --config CONFIG [--KEY VALUE ...]
       torchbf-train study --config CONFIG --seeds N --grid KEY=A,B [--KEY VALUE ...]

Train a beamforming network, or score it on held-out channels. Every key of the
config is also an option: `data: {snr_db: 10}` is --data.snr_db 10.

the run:
  --config CONFIG           a YAML file, or the name of a shipped one (see below)
  --ckpt_path PATH          a checkpoint, "last" or "best"; fit resumes from it
  --device DEVICE           cpu, cuda or cuda:N
  --seed_everything N       for the initial weights (0)

a study trains every variant with every seed, and compares them:
  --seeds N, --grid KEY=A,B 3 by default; repeat --grid for every combination of keys
  --samples N, --output DIR to score on (256 draws, or the test samples); holds it all

the model:
  --model.network CLASS     the nn.Module to train; --model.network.ARG sets an argument
  --model.teacher CLASS     a beamformer to learn from, or only to show
  --model.baselines DICT    further beamformers to show, by name
  --model.loss LOSS         rate (default), distillation, mix, network, or module.function
  --model.objective PATH    a function or class to maximise and show in the rate's place
  --model.reference_effort X   of the search for its fully digital reference (1)
  --model.mix_steps N       the steps over which mix fades into the rate (200)
  --model.label_cache DIR   keeps the teacher's designs
  --model.learning_rate X   of the default optimiser, Adam (0.001)
  --model.initial_weights PATH   a model to fine-tune
  --model.strict_resume BOOL     false resumes though objective, teacher or file changed
  --optimizer CLASS         such as AdamW; --optimizer.lr sets an argument
  --lr_scheduler CLASS      such as StepLR; the default is a cosine over the run
  --model.lr_interval WHEN  that scheduler steps after each epoch (default) or step

the data:
  --data.model CLASS        a channel model, such as torchbf.ClusteredChannel
  --data.file.path PATH     or a file, with --data.file.layout and --data.file.variable
  --data.estimates.path PATH, --data.estimates.variable NAME
                            the estimates to design on, beside a file's true channels
  --data.labels PATH        designs to learn from, as from solve --save-channels
  --data.extras DICT        side information: '{position: {path: site.npz}}'
  --data.csi_error_db DB    or estimates with this relative error
  --data.csi CALL           or what this shows, such as 'Outdated(30, 1e-3, 28e9)'
  --data.digital_csi CALL   digital stages from this, behind the beams: 'Feedback(6)'
  --data.impairments CALLS  act on every rate, such as 'PhaseError(5), Dac(3)'
  --data.snr_db DB          one value, or [LOW,HIGH] to draw from (0)
  --data.pilot_snr_db DB    for pilot-limited beamformers (the SNR)
  --data.coherence_symbols N   their pilots' share of so many symbols is off the rate
  --data.weights WEIGHTS    the users' priorities: a list, or random (equal)
  --data.batch_size N       (32)
  --data.epoch_samples N    draws of a channel model in an epoch (1600)
  --data.fresh BOOL         whether each epoch has new draws (true)
  --data.held_out_samples N for validation, and as many for the test (128)
  --data.num_workers N      loader processes (0)
  --data.seed N             for the draws and the split (0)
  --data.training_seed N    for the training samples alone (data.seed)

the trainer, which takes all of Lightning's options:
  --trainer.default_root_dir DIR   holds the run (runs/default)
  --trainer.max_epochs N           (10)
  --trainer.logger CLASS           such as CSVLogger (TensorBoard)
  --trainer.callbacks+ CLASS       such as ModelCheckpoint

more:
  --print_config            the whole config, with every default
  --model.network.help CLASS       the arguments of a class
  --help-all                every option, Lightning's too
"""

_MOVED = ("optimizer", "lr_scheduler")


class Parser(LightningArgumentParser):
    """Lightning's parser, without the usage of a hundred options before each error."""

    def error(self, message: str, *args: Any, **kwargs: Any) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, *args, **kwargs)
        line = re.sub(r'^Parser key "(.*?)"; ', r"\1: ", essence(message))
        line = re.sub(r"; Given value: \{.*|typing\.Literal", "", line)
        unknown = re.search(r"arguments: --([\w.]+)|(?:Option|Key|accept (?:nested )?(?:key|option)) '([\w.]+)'", line)
        if unknown and (similar := self._similar(unknown[1] or unknown[2])):
            line += f"; did you mean {similar!r}?"
        self.refuse(line)

    def refuse(self, line: str) -> NoReturn:
        """End the command."""
        print(f"torchbf-train: error: {line}", file=sys.stderr)
        raise SystemExit(2)

    def _similar(self, key: str) -> str | None:
        """The known key whose last word is most like this one's."""
        commands = getattr(self._subcommands_action, "_name_parser_map", {})
        known = [action.dest for parser in (self, *commands.values()) for action in parser._actions]
        by_word = {name.split(".")[-1]: name for name in known if not name.endswith("help")}
        similar = difflib.get_close_matches(key.split(".")[-1], by_word, 1, 0.75)
        return by_word[similar[0]] if similar and by_word[similar[0]] != key else None


def short_help() -> str:
    """The options that a run commonly needs."""
    listed = f"shipped configs: {', '.join(shipped_configs('train'))}"
    return HELP + "\n" + textwrap.fill(listed, 88, break_on_hyphens=False)


def under_model(word: str) -> str:
    """LightningCLI's ``--optimizer`` and ``--lr_scheduler`` are arguments of the module here."""
    return re.sub(rf"^--(?=({'|'.join(_MOVED)})([.=]|$))", "--model.", word)


def config_under_model(config: dict[str, Any]) -> dict[str, Any]:
    """The same for a config's top-level keys."""
    if not (moved := {key: config[key] for key in _MOVED if key in config}):
        return config
    model = config.get("model") or {}
    if not isinstance(model, dict) or moved.keys() & model.keys():
        raise ValueError(f"give {next(iter(moved))} either at the top of the config or under model, and not both")
    return {key: value for key, value in config.items() if key not in moved} | {"model": model | moved}
