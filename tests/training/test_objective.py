"""Training on an objective."""

import lightning
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
from torchbf import Frontend
from torchbf.objectives import MinRate, SumRate
from torchbf_training import BeamformingModule, ChannelData
from torchbf_training.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
SIZES = {"epoch_samples": 16, "batch_size": 8, "held_out_samples": 4}


def fit(objective, epochs=1, checkpoint=None):
    torch.manual_seed(0)
    module = BeamformingModule(
        torchbf.networks.MDGNN(Frontend(2), dimensions=3, layers=1, width=4), objective=objective
    )
    trainer = lightning.Trainer(max_epochs=epochs, **QUIET)
    data = ChannelData(torchbf.IndependentUsers(torchbf.ClusteredChannel(4, 1, 1), 2), **SIZES)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer, module, data


def test_the_objective_is_the_loss_and_a_checkpoint_knows_it(tmp_path):
    trainer, module, data = fit(MinRate())
    logged = dict(trainer.callback_metrics)
    assert logged["train/loss"] == -logged["train/objective"] > -logged["train/rate"] / 2
    assert logged["val/loss"] == -logged["val/objective"]
    batch = data.examples(4)
    weakest = torchbf.user_rates(batch.channel, module.eval()(batch.channel, batch.power)).amin(-1).mean()
    assert logged["val/objective"] == pytest.approx(weakest.item(), rel=1e-4)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert "test/objective" in trainer.test(module, data, verbose=False)[0]
    assert fit(MinRate(), 2, tmp_path / "last.ckpt")[0].global_step == 4
    for other in (SumRate(), None):
        with pytest.raises(ValueError, match="another objective"):
            fit(other, 2, tmp_path / "last.ckpt")


def test_an_objective_without_a_gradient_is_refused():
    with pytest.raises(ValueError, match="has no gradient"):
        fit(lambda channel, design, noise: noise)


def test_a_step_reads_no_more_values_with_an_objective(monkeypatch):
    def reads(objective):
        _, module, data = fit(objective)
        monkeypatch.setattr(module, "log_dict", lambda *_, **__: None)
        batch = data.examples(4)
        with torch.profiler.profile() as profile:
            module.train().training_step(batch, 0)
        return sum(event.name == "aten::_local_scalar_dense" for event in profile.events())

    assert 0 < reads(MinRate()) <= reads(None)


def test_a_config_shows_every_method_on_the_objective(tmp_path):
    fair, tx = {"class_path": "torchbf.objectives.MinRate"}, {"tx": {"rf_chains": 2}}
    base = {"class_path": "torchbf.MultiUserHybrid", "init_args": tx}
    model = {
        "network": {
            "class_path": "torchbf.networks.MDGNN",
            "init_args": tx | {"dimensions": 3, "layers": 1, "width": 4},
        },
        "teacher": {"class_path": "torchbf.Maximize", "init_args": {"objective": fair, "base": base, "effort": 0.02}},
        "baselines": {"paper": base},
        "objective": fair,
        "reference_effort": 0.02,
        "loss": "mix",
        "label_cache": str(tmp_path / "labels"),
    }
    cell = {"class_path": "torchbf.Cell", "init_args": {"num_tx": 4, "num_users": 2, "num_subcarriers": 1}}
    config = {"model": model, "data": {"model": cell, "snr_db": 110, **SIZES}}
    config["trainer"] = {"max_epochs": 1, "default_root_dir": str(tmp_path), "enable_progress_bar": False}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    main(["fit", "--config", str(tmp_path / "run.yaml"), "--device", "cpu"])
    logs = {n: EventAccumulator(str(tmp_path / n)).Reload() for n in ("student", "paper", "teacher", "fully-digital")}
    last = {name: log.Scalars("val/objective")[-1].value for name, log in logs.items()}
    assert max(last["student"], last["paper"]) < last["teacher"] < last["fully-digital"]
    assert all(len(log.Scalars("objective_against_snr")) == 7 and log.Scalars("val/rate") for log in logs.values())
    assert "all_methods/objective_over_snr" in logs["student"].Tags()["images"]
