"""Advice of training. The network is one beam, whose rate NumPy can give."""

import functools
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import torchbf
from tests.advice.following import advice, close, keys, run
from tests.cli.scoring import link_rate
from tests.helpers import gaussian
from torchbf_training import BeamformingModule, ChannelData, ChannelFile
from torchbf_training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning")

# Every sample is the same channel, so that every split has the same rate.
CHANNEL = gaussian(1, 1, 1, 4, dtype=torch.complex64).expand(4, -1, -1, -1).numpy()
BEST = np.log2(1 + abs(CHANNEL[0]).sum() ** 2 / 4)
CONFIG = """
model: {network: {class_path: tests.advice.test_training.Beam}, learning_rate: 0.05}
data: {file: {path: h.npy, layout: torchbf}}
trainer: {default_root_dir: run, max_epochs: 2, enable_progress_bar: false, accelerator: cpu, logger: false}
"""
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class Beam(torch.nn.Module):
    """Its gain overflows after a step that is far too long."""

    def __init__(self, turn: float = 0.0):
        super().__init__()
        self.turn, self.phases = turn, torch.nn.Parameter(torch.zeros(4, 1))

    def forward(self, channel, power=1.0, noise=1.0):
        gain = self.phases.square().sum().exp()
        beam = (1j * (self.phases + self.turn)).exp() * gain / gain / 2
        return torchbf.Design(None, beam.expand(*channel.shape[:2], 4, 1))


def rate_of(model):
    phases = (torchbf.load_model(model) if isinstance(model, str | Path) else model).phases.detach().numpy()
    return link_rate(CHANNEL[0], np.exp(1j * phases) / 2)


@pytest.fixture(autouse=True)
def files(folder):
    np.save("h.npy", CHANNEL)
    Path("c.yaml").write_text(CONFIG)


@pytest.fixture
def train(monkeypatch):
    """Run the command, and give the rate that a test logs."""
    logged, original = [None], Trainer.test
    recording = functools.wraps(original)(lambda *a, **k: logged.append(original(*a, **k)[0]["test/rate"]))
    monkeypatch.setattr(Trainer, "test", recording)

    def command(line):
        name, *words = shlex.split(line)
        main([name, "--config", "c.yaml", *words])
        return logged[-1]

    return command


def fit(data=None, precision="32-true", epochs=2, **options):
    module = BeamformingModule(Beam(), **options)
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", precision=precision, num_sanity_val_steps=0, **QUIET)
    trainer.fit(module, data or ChannelData(file=ChannelFile("h.npy", "torchbf"), batch_size=1))
    if data is None:
        close(trainer.callback_metrics["val/rate"], rate_of(module.network))
    return rate_of(module.network)


def test_half_precision():
    (precision,) = advice("products in 16 bits; use (.*)", fit, precision="bf16-true")
    close(fit(precision=precision, learning_rate=0.05), fit(learning_rate=0.05))


def test_a_step_that_is_too_long():
    def sgd(lr):
        return lambda parameters: torch.optim.SGD(parameters, lr)

    (key,) = advice(r"Try a lower (\w+)", fit, learning_rate=100.0)
    assert rate_of(Beam()) < fit(**{key: 0.1}) < BEST
    (key,) = advice(r"Try a lower (\w+) for the optimizer", fit, optimizer=sgd(1e4))
    assert rate_of(Beam()) < fit(optimizer=sgd(**{key: 0.1})) < BEST


def test_a_label_cache_needs_samples_that_repeat():
    model, options = torchbf.ClusteredChannel(4, 1, 1), {"teacher": torchbf.FullyDigital(1), "loss": "distillation"}
    sizes = {"epoch_samples": 3, "held_out_samples": 1}
    key, value = advice(r"set data.(\w+) to (\w+)", fit, ChannelData(model, **sizes), label_cache="labels", **options)
    sizes[key] = keys(value)
    close(
        fit(ChannelData(model, **sizes), label_cache="labels", **options), fit(ChannelData(model, **sizes), **options)
    )


@pytest.mark.slow
def test_a_run_that_exists(train):
    train("fit")
    first = rate_of("run/model.pt")
    resume, other = advice(r"exists; resume with (.*), or choose another (\S+)", train, "fit")
    train(f"fit {other} second")
    close(rate_of("second/model.pt"), first)

    words = r"set it back, or to fine-tune, start a new run with (.*) and another (\S+)"
    weights, other = advice(words, train, f"fit {resume} --model.learning_rate 1e-9")
    train(f"fit {weights} {other} tuned --model.learning_rate 1e-9")
    close(rate_of("tuned/model.pt"), first)
    (weights,) = advice(
        r"use --ckpt_path last, or (.*) to start a new run from it", train, "fit --ckpt_path run/model.pt"
    )
    train(f"fit {weights} {other} third --model.learning_rate 1e-9")
    close(rate_of("third/model.pt"), first)

    advice(r"set it back, or start a new run with another", train, f"fit {resume} --model.network.turn 1")
    advice("set it back$", train, "test --model.network.turn 1")
    train(f"fit {resume} --trainer.max_epochs 4")
    assert first < rate_of("run/model.pt") < BEST

    last, solve = advice(r"use (.*), or rate a model with `torchbf (.*)`", train, "test --ckpt_path second/model.pt")
    close(train(f"test {last}"), rate_of("run/model.pt"))
    close(run(f"{solve} h.npy --layout torchbf --split test"), first)


@pytest.mark.slow
def test_the_best_checkpoint(train):
    """The steps grow so long that the last epoch is not the best."""

    def ranked(folder, settings):
        callback = f"{{class_path: ModelCheckpoint, init_args: {{dirpath: {folder}/best, {settings}}}}}"
        growing = "--lr_scheduler ExponentialLR --lr_scheduler.gamma 7"
        return f"--trainer.default_root_dir {folder} --trainer.callbacks '[{callback}]' {growing}"

    train("fit")
    words = "train with a ModelCheckpoint that has (.*) and (.*), or use (.*)"
    monitor, mode, last = advice(words, train, "test --ckpt_path best")
    close(train(f"test {last}"), rate_of("run/last.ckpt"))
    assert (mode,) == advice("so it is not used; give it (.*)", train, f"fit {ranked('worst', monitor)}")
    flags = ranked("kept", f"{monitor}, {mode}")
    train(f"fit {flags} --trainer.max_epochs 3")
    best = train(f"test {flags} --ckpt_path best")
    close(best, rate_of("kept/model.pt"))
    assert best > rate_of("kept/last.ckpt") + 0.01
    shutil.rmtree("kept/best")
    (last,) = advice("is gone; use (.*)", train, f"test {flags}")
    close(train(f"test {flags} {last}"), rate_of("kept/last.ckpt"))
    train(f"fit {flags} {last} --trainer.max_epochs 3")
    close(rate_of("kept/model.pt"), rate_of("kept/last.ckpt"))
    objective = "--model.objective torchbf.objectives.SumRate"
    assert advice(words, train, f"test --ckpt_path best {objective}")[0] == "monitor: val/objective"
