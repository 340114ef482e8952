import csv
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
from tests import commands
from tests.helpers import ROOT
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, networks, spectral_efficiency
from torchbf.experiments.shipped import shipped_configs
from torchbf_training import BeamformingModule, ChannelData
from torchbf_training.cli import main

CONFIG = """
model:
  network:
    class_path: torchbf.networks.Perceptron
    init_args: {num_streams: 1, tx: {rf_chains: 2}, num_tx: 6, num_rx: 2, width: 8}
  teacher: &paper
    class_path: torchbf.CoordinateDescent
    init_args: {num_streams: 1, tx: {rf_chains: 2}}
  baselines:
    eigen-phase: {<<: *paper, class_path: torchbf.EigenPhase}
  loss: mix
  mix_steps: 6
  learning_rate: 1e-2
data:
  model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 6, num_rx: 2, num_subcarriers: 2}}
  batch_size: 4
  epoch_samples: 16
  held_out_samples: 6
  csi_error_db: -5
trainer: {default_root_dir: run, max_epochs: 2, enable_progress_bar: false, accelerator: cpu}
"""
RECORDER = """
import torch
from lightning.pytorch import Callback

class Recorder(Callback):
    seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen += batch.channel[:, 0, 0, 0].real.tolist()

    def on_train_end(self, trainer, module):
        torch.save((self.seen, module.state_dict()), f"rank{trainer.global_rank}.pt")
"""
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("c.yaml").write_text(CONFIG.replace("\n", "\r\n"), encoding="utf-16")


def train(*arguments):
    main([str(argument) for argument in arguments])


def scalars(run, tag):
    return EventAccumulator(str(run)).Reload().Scalars(tag)


@pytest.mark.slow
def test_a_run_shows_everyone_on_the_same_channels(capsys):
    train("fit", "--config", "c.yaml", "--model.label_cache", "labels", "--data.fresh", "false", "--device", "cpu")
    (batch,) = ChannelData(ClusteredChannel(6, 2, 2), csi_error_db=-5, held_out_samples=6).val_dataloader()
    for name, beamformer, known in [
        ("student", torchbf.load_model("run/last.ckpt"), batch.estimate),
        ("teacher", CoordinateDescent(1, Frontend(2)), batch.estimate),
        ("eigen-phase", torchbf.EigenPhase(1, Frontend(2)), batch.estimate),
        ("fully-digital", torchbf.FullyDigital(1), batch.channel),
    ]:
        expected, events = (
            spectral_efficiency(batch.channel, beamformer(known)).mean().item(),
            EventAccumulator(f"run/{name}").Reload(),
        )
        assert [point.step for point in events.Scalars("val/rate")] == [0, 3, 7]
        assert events.Scalars("val/rate")[-1].value == pytest.approx(expected, rel=1e-5)
        assert {point.step: point.value for point in events.Scalars("rate_against_snr")}[0] == pytest.approx(
            expected, rel=1e-5
        )
        assert "beam_patterns" in events.Tags()["images"]
    assert b"model.learning_rate" in b"".join(
        EventAccumulator("run/student").Reload().PluginTagToContent("hparams").values()
    )
    assert sum(len(np.load(path)) for path in Path("labels").rglob("*.npy")) == 16 + len(batch.power)
    commands.torchbf("solve", "--model", "run/last.ckpt", "--num-tx", 6, "--num-rx", 2, "--samples", 2)
    train("test", "--config", "run/config.yaml")
    output = capsys.readouterr().out
    assert "Perceptron" in output and "test/rate of teacher" in output
    assert "resume with --ckpt_path last" in commands.refusal(
        capsys, "fit", "--config", "c.yaml", command=lambda *a: (capsys.readouterr(), train(*a))
    )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_killed_run_loads_and_resumes_to_the_same_weights():
    run = ["fit", "--config", "c.yaml", "--trainer.max_epochs", 12]
    commands.kill_once(Path("run/last.ckpt").exists, "-m", "torchbf_training", *run)
    partial = torchbf.load_model("run/last.ckpt").state_dict()
    train(*run, "--ckpt_path", "last", "--data.num_workers", 1)
    train(*run, "--trainer.default_root_dir", "unbroken")
    resumed, unbroken = (torchbf.load_model(f"{name}/model.pt").state_dict() for name in ("run", "unbroken"))
    torch.testing.assert_close(resumed, unbroken)
    assert not torch.allclose(partial["body.0.weight"], resumed["body.0.weight"])


@pytest.mark.slow
def test_two_ranks_see_different_data_and_end_with_equal_weights():
    Path("recorder.py").write_text(RECORDER)
    options = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.callbacks=recorder.Recorder"]
    commands.python("-m", "torchbf_training", "fit", "--config", "c.yaml", *options)
    (first, weights), (second, others) = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert len(first) == len(second) == 16 and len({*first, *second}) == 32
    torch.testing.assert_close(weights, others, rtol=0, atol=0)
    assert torch.equal(torchbf.load_model("run/model.pt").body[0].weight, weights["network.body.0.weight"])


@pytest.mark.parametrize("what", ["design", "gradient"])
def test_nothing_non_finite_reaches_the_weights(what):
    network = networks.Perceptron(1, Frontend(2), num_tx=6, num_rx=2, width=4)
    before = {name: value.clone() for name, value in network.state_dict().items()}
    if what == "gradient":
        network.body[0].bias.register_hook(lambda gradient: gradient * torch.nan)
    else:
        network.register_forward_hook(lambda module, arguments, design: design.map(lambda stage: stage * torch.nan))
    with pytest.raises(FloatingPointError, match=f"the {what} is not finite at step 0"):
        Trainer(max_epochs=1, num_sanity_val_steps=0, **QUIET).fit(
            BeamformingModule(network), ChannelData(ClusteredChannel(6, 2, 2))
        )
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


@pytest.mark.slow
def test_distillation_alone_raises_the_rate():
    torch.manual_seed(0)
    network, teacher = (
        networks.Perceptron(1, Frontend(1), num_tx=4, num_rx=2, width=32),
        CoordinateDescent(1, Frontend(1)),
    )
    module = BeamformingModule(network, teacher, loss="distillation", learning_rate=0.02)
    data, trainer = ChannelData(ClusteredChannel(4, 2, 1, 1, 1), epoch_samples=1600), Trainer(max_epochs=1, **QUIET)
    before = trainer.validate(module, data, verbose=False)[0]["val/rate"]
    trainer.fit(module, data)
    assert trainer.callback_metrics["val/rate"] > 1.4 * before


@pytest.mark.slow
def test_the_example_network_learns_from_its_teacher():
    for name in ("power_net.py", "power_net.yaml"):
        shutil.copy(ROOT / "examples" / name, name)
    train("fit", "--config", "power_net.yaml", "--device", "cpu")
    student, teacher = (scalars(f"runs/power-net/{name}", "val/rate") for name in ("student", "teacher"))
    assert student[0].value < 0.7 * teacher[0].value and student[-1].value > 0.93 * teacher[0].value
    assert "PowerNet" in commands.python("-c", "import torchbf; print(torchbf.load_model('runs/power-net/model.pt'))")


@pytest.mark.parametrize("name", shipped_configs("train"))
@pytest.mark.slow
def test_shipped_configs_take_a_step(name):
    small = ["--data.epoch_samples=2", "--data.held_out_samples=1", "--trainer.max_epochs=1", "--trainer.logger=false"]
    if name == "convolutional":  # its labels come from the command in its comment
        comment = " ".join(shipped_configs("train")[name].read_text().splitlines()[1:3]).replace("4000", "9")
        commands.torchbf(*(word for word in comment.split() if word not in ("#", "\\", "torchbf")))
    train("fit", "--config", name, *small, "--device=cpu")
    assert torch.load(f"runs/{name}/last.ckpt")["global_step"] == 1


def test_a_misspelt_key_is_named(capsys):
    Path("c.yaml").write_text(CONFIG.replace("mix_steps", "mix_stpes"))
    line = commands.refusal(capsys, "fit", "--config", "c.yaml", command=train)
    assert line.endswith("'model.mix_stpes'; did you mean 'model.mix_steps'?")


def test_the_help_is_short_and_has_every_argument(capsys):
    with pytest.raises(SystemExit, match="0"):
        train("fit", "--help")
    text = capsys.readouterr().out
    names = [name for kind in (BeamformingModule, ChannelData) for name in inspect.signature(kind).parameters]
    assert len(text.splitlines()) < 70
    assert [name for name in names if not re.search(rf"--(model\.|data\.)?{name}\b", text)] == []


CHOICES = """
optimizer: {class_path: torch.optim.SGD, init_args: {lr: 0.5}}
lr_scheduler: {class_path: StepLR, init_args: {step_size: 1, gamma: 0.1}}
model: {loss: own_loss.first_beam, learning_rate: 1e-3}
trainer:
  logger: {class_path: CSVLogger, init_args: {save_dir: logs}}
  callbacks: [{class_path: ModelCheckpoint, init_args: {monitor: epoch, mode: min}}]
"""


@pytest.mark.slow
def test_the_optimiser_the_loss_and_the_best_epoch_are_the_users(capsys):
    Path("own_loss.py").write_text("def first_beam(design, batch):\n    return design.analog_precoder[:, 0, 0].real")
    Path("choices.yaml").write_text(CHOICES)
    run = ["--config", "c.yaml", "--config", "choices.yaml", "--optimizer.momentum", 0.25]
    train("fit", *run)
    (group,) = torch.load("run/last.ckpt")["optimizer_states"][0]["param_groups"]
    assert (group["lr"], group["momentum"]) == pytest.approx((0.005, 0.25))
    (batch,) = ChannelData(ClusteredChannel(6, 2, 2), csi_error_db=-5, held_out_samples=6).test_dataloader()
    (path,) = Path("logs").rglob("epoch=0*.ckpt")
    best, kept, last = (torchbf.load_model(name)(batch.estimate) for name in (path, "run/model.pt", "run/last.ckpt"))
    assert last.analog_precoder[:, 0, 0].real.mean() < -0.9
    assert torch.equal(kept.precoder, best.precoder) and not torch.equal(kept.precoder, last.precoder)
    for choice in ([], ["--ckpt_path", "best"]):
        train("test", *run, *choice)
        rows = csv.DictReader(max(Path("logs").rglob("metrics.csv")).read_text().splitlines())
        assert float(next(rows)["test/rate"]) == pytest.approx(spectral_efficiency(batch.channel, best).mean().item())


@pytest.mark.slow
def test_only_the_same_run_resumes_and_another_starts_from_its_weights(capsys):
    run = ["fit", "--config", "c.yaml"]
    train(*run, "--trainer.callbacks+=ModelCheckpoint")
    before = {name: Path("run", name).read_bytes() for name in ("config.yaml", "model.pt")}
    for change, message in [
        ("--model.learning_rate=0.5", "model.learning_rate=0.01, not 0.5"),
        ("--model.network.init_args.tx.phase_bits=1", "phase_bits=None, not 1"),
        ("--optimizer=SGD", "model.optimizer=None, not torch.optim.SGD"),
        ("--trainer.max_epochs=1", "has 2 epochs"),
        ("--ckpt_path=run/model.pt", "no training checkpoint"),
    ]:
        capsys.readouterr()
        assert message in commands.refusal(capsys, *run, "--ckpt_path=last", change, command=train)
    assert before == {name: Path("run", name).read_bytes() for name in before}
    train(*run, "--model.initial_weights=run/model.pt", "--trainer.default_root_dir=tuned")
    assert scalars("tuned/student", "val/rate")[0].value == pytest.approx(scalars("run/student", "val/rate")[-1].value)


@pytest.mark.slow
def test_a_teacher_that_needs_paths_gets_them():
    Path("c.yaml").write_text(CONFIG.replace("CoordinateDescent", "Asymptotic").replace("-5", "null"))
    train("fit", "--config", "c.yaml", "--model.label_cache=labels", "--data.fresh=false")
    (batch,) = ChannelData(ClusteredChannel(6, 2, 2), held_out_samples=6).val_dataloader()
    expected = spectral_efficiency(batch.channel, torchbf.Asymptotic(1, Frontend(2))(batch.paths)).mean().item()
    assert scalars("run/teacher", "val/rate")[0].value == pytest.approx(expected, rel=1e-5)
