"""A researcher's own network, trained with a plain Trainer and then compared."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
from tests.helpers import gaussian
from tests.training.everyday import BODIES, ROWS, SUBCARRIERS, TX, MultiUserNet, SingleUserNet
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, MultiUserHybrid, spectral_efficiency, user_rates
from torchbf_training import BeamformingModule, CachedTeacher, ChannelData, ChannelFile, EstimateFile

MODEL = ClusteredChannel(TX, ROWS, SUBCARRIERS)
TRUTH, ESTIMATES = (gaussian(21, SUBCARRIERS, ROWS, TX, seed=seed) for seed in (0, 1))
FILE = ChannelFile("h.mat", "tx rx subcarrier batch", "H")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("h.mat", {"H": TRUTH.numpy().T, "E": ESTIMATES.numpy().T, "short": TRUTH[:5].numpy().T})
    torch.manual_seed(0)


def fit(network, data, logger=False, epochs=1, **options):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(max_epochs=epochs, logger=logger, accelerator="cpu", num_sanity_val_steps=0, **quiet)
    trainer.fit(BeamformingModule(network, **options), data)
    return trainer


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("kind", [SingleUserNet, MultiUserNet])
@pytest.mark.parametrize("body", BODIES)
@pytest.mark.slow
def test_an_everyday_network_trains_loads_and_compares(body, kind, from_file):
    source = {"file": FILE} if from_file else {"model": MODEL, "epoch_samples": 17, "held_out_samples": 2}
    data, network = ChannelData(**source, batch_size=8), kind(body)  # 17 samples leave one over
    trainer = fit(network, data, CSVLogger("logs"))
    trainer.save_checkpoint("net.ckpt")
    steps = [state["exp_avg"].abs().max() for state in trainer.optimizers[0].state.values()]
    assert len(steps) == len([*network.parameters()]) and max(steps) > 0
    channel = data.examples(2).channel
    design = torchbf.load_model("net.ckpt")(channel.to(torch.complex64))
    rates = user_rates(channel, design).sum(-1) if kind is MultiUserNet else spectral_efficiency(channel, design)
    assert trainer.callback_metrics["val/rate"].item() == pytest.approx(rates.mean().item(), rel=1e-5)
    channels = {"channels": FILE, "split": "validation"} if from_file else {"channels": channel}
    (record,) = torchbf.compare({"mine": "net.ckpt"}, **channels).records()
    assert record["rate"] == pytest.approx(rates.mean().item(), rel=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("body", ["batch norm", "transformer"])
def test_the_report_changes_nothing(body):
    states = []
    for logger in (False, TensorBoardLogger("logs", name="", version="student")):
        torch.manual_seed(0)
        network = SingleUserNet(body)
        trainer = fit(network, ChannelData(MODEL, epoch_samples=8, batch_size=2, held_out_samples=2), logger)
        states.append(network.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)
    events = EventAccumulator("logs/student").Reload()
    first, last = (point.value for point in events.Scalars("val/rate"))
    assert last == pytest.approx(trainer.callback_metrics["val/rate"].item())
    assert [p.value for p in events.Scalars("all_methods/rate_in_training")] == pytest.approx(
        np.linspace(first, last, 4)
    )


@pytest.mark.slow
def test_a_model_is_not_scored_on_its_training_samples_unawares():
    data, network = ChannelData(file=FILE, seed=5), SingleUserNet("dropout")
    fit(network, data)
    torchbf.save_model("net.pt", network)
    for method, channels in ((network, TRUTH), ("net.pt", FILE)):
        with pytest.warns(UserWarning, match="mine was trained on 17 of these 21 channels.*split: test"):
            torchbf.compare({"mine": method}, channels)
    with pytest.warns(UserWarning, match="read in another way"):
        torchbf.compare({"mine": "net.pt"}, FILE, conjugate=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torchbf.compare({"mine": "net.pt"}, ESTIMATES)
        result = torchbf.compare({"digital": torchbf.FullyDigital(1), "mine": "net.pt"}, FILE, split="test")
    (batch,) = data.test_dataloader()
    np.testing.assert_allclose(result.samples("digital"), torchbf.functional.capacity(batch.channel, 1))


def test_a_second_variable_holds_the_estimates_and_the_baselines_reach_a_csv_file():
    data, solver = ChannelData(file=FILE, estimates=EstimateFile(variable="E")), CoordinateDescent(1, Frontend(2))
    network = SingleUserNet("dropout")
    fit(network, data, CSVLogger("logs"), baselines={"paper": solver})
    numbers = data.numbers[1]
    expected = spectral_efficiency(TRUTH[numbers], solver(ESTIMATES[numbers])).mean().item()
    rows = [*csv.DictReader(next(Path("logs").rglob("metrics.csv")).read_text().splitlines())]
    assert [float(row["val/rate of paper"]) for row in rows if row["val/rate of paper"]] == pytest.approx(
        [expected] * 2
    )
    bound = torchbf.functional.capacity(TRUTH[numbers], 1).mean().item()
    assert float(rows[0]["val/rate of fully-digital"]) == pytest.approx(bound)
    result = torchbf.compare({"paper": solver, "mine": network}, FILE, estimates={"variable": "E"}, split="validation")
    assert result.records()[0]["rate"] == pytest.approx(expected)


@pytest.mark.parametrize("weights", [[3.0, 0.5], "random"])
def test_several_users_are_trained_on_their_weighted_rate(weights):
    data, network = ChannelData(MODEL, epoch_samples=4, held_out_samples=6, weights=weights), MultiUserNet("dropout")
    teacher = MultiUserHybrid(Frontend(2))
    trainer = fit(network, data, teacher=teacher, loss="mix")
    batch = data.examples(6)
    rates = user_rates(batch.channel, network.eval()(batch.channel, weights=batch.weights))
    assert trainer.callback_metrics["val/rate"].item() == pytest.approx((rates * batch.weights).sum(-1).mean().item())
    if weights == "random":
        assert len(batch.weights.unique()) == 12 and torch.allclose(batch.weights.mean(-1), torch.ones(6))
        assert torch.equal(data.examples(2).weights, batch.weights[:2])
    else:
        assert batch.weights.tolist() == [weights] * 6
    for given in (batch.weights, batch.weights.flip(-1)):
        label = CachedTeacher(teacher, "labels")(batch.channel, weights=given)
        torch.testing.assert_close(label.precoder, teacher(batch.channel, weights=given).precoder)


def test_a_scheduler_that_waits_for_a_plateau_watches_the_validation():
    def plateau(optimizer):
        return torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)

    trainer = fit(SingleUserNet("dropout"), ChannelData(file=FILE), lr_scheduler=plateau)
    assert trainer.lr_scheduler_configs[0].scheduler.best == -trainer.callback_metrics["val/rate"].item()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"model": MODEL, "weights": [1.0, 2.0]}, {}, "SingleUserNet is single-user"),
        ({"model": MODEL, "weights": [1.0]}, {}, "each of 2 users"),
        ({"model": MODEL, "weights": [1.0, -1.0]}, {}, "non-negative"),
        ({"model": MODEL, "estimates": EstimateFile("h.mat")}, {}, "need a file or a tensor of true channels"),
        ({"file": FILE, "estimates": EstimateFile(variable="short")}, {}, "must be equal"),
        ({"file": FILE}, {"loss": lambda design, batch: 1.0}, "must return a real tensor"),
    ],
)
def test_a_mistake_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(SingleUserNet("dropout"), ChannelData(**data), **options)
