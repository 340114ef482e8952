"""How batches reach the device, and which devices and precisions training takes."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.utilities import move_data_to_device
from torch import nn

from tests.helpers import clustered
from tests.training.test_fit import CONFIG, QUIET
from torchbf import ClusteredChannel, Frontend, networks
from torchbf.channels import noisy_estimate
from torchbf.cli import main as torchbf_main
from torchbf.jobs.sources import ChannelFile
from torchbf.tensors import seeded_generator
from torchbf_training import Batch, BeamformingModule, ChannelData
from torchbf_training.cli import main

MODEL = ClusteredChannel(6, 2, 4)


class PlainLinear(nn.Module):
    """It works only on channels of its own precision."""

    def __init__(self):
        super().__init__()
        self.linear, self.digital = nn.Linear(6, 12), networks.DigitalStage(1)
        self.output = networks.AnalogOutput(Frontend(2))

    def forward(self, channel, power, noise):
        phases = self.linear(channel.real.mean((1, 2))).unflatten(-1, (6, 2))
        return self.digital(channel, self.output(phases), None, power, noise)


def test_a_models_batch_travels_as_paths_and_is_expanded_where_it_arrives():
    batch = ChannelData(ClusteredChannel()).examples(2)
    assert len(pickle.dumps(batch)) < 0.05 * batch.channel.nbytes
    moved = move_data_to_device(batch, "meta")
    assert moved.channel.is_meta and moved.power.is_meta and moved.paths.gains.is_meta
    assert moved.channel.shape == (2, 64, 32, 64) and moved.estimate is moved.channel


def test_a_perfect_estimate_is_sent_once():
    channel = clustered(2)
    moved = Batch(channel, channel, torch.ones(2)).to("meta")
    truth, estimate, power, paths = moved
    assert truth.is_meta and estimate is truth and power.is_meta and paths is None


def test_a_sample_and_its_error_follow_from_its_number():
    batch = ChannelData(MODEL, csi_error_db=-5, seed=3).examples(4)
    generator = seeded_generator(3, 1, 2, 4)
    channel = MODEL.sample(1, generator)[0]
    torch.rand((), generator=generator)  # the SNR
    torch.testing.assert_close(batch.channel[2], channel)
    torch.testing.assert_close(batch.estimate[2], noisy_estimate(channel, -5, generator))
    assert batch.to("meta").estimate.is_meta


def test_workers_persist_and_only_a_gpu_gets_pinned_memory():
    data = ChannelData(MODEL, num_workers=1)
    data.trainer = Trainer(**QUIET)
    assert data.val_dataloader().persistent_workers and not data.val_dataloader().pin_memory
    data.trainer.strategy._root_device = torch.device("cuda")
    assert data.val_dataloader().pin_memory


@pytest.mark.parametrize("from_file", [False, True])
def test_double_precision_trains(from_file, tmp_path):
    np.save(tmp_path / "h.npy", MODEL.sample(10))
    source = {"file": ChannelFile(str(tmp_path / "h.npy"), "torchbf")} if from_file else {"model": MODEL}
    network = PlainLinear()
    before = network.linear.weight.detach().double()
    data = ChannelData(**source, batch_size=4, epoch_samples=8, held_out_samples=2)
    Trainer(max_epochs=1, precision="64-true", **QUIET).fit(BeamformingModule(network), data)
    assert data.examples(1).channel.dtype == torch.complex128
    assert 0 < (network.linear.weight - before).abs().max() < 0.01


def test_half_precision_is_refused_with_what_to_use():
    with pytest.raises(ValueError, match=r"precision bf16-true cannot .* use bf16-mixed"):
        Trainer(max_epochs=1, precision="bf16-true", **QUIET).fit(BeamformingModule(PlainLinear()), ChannelData(MODEL))


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_a_files_samples_can_be_pickled_for_a_spawned_worker(suffix, tmp_path):
    path = tmp_path / f"h{suffix}"
    (np.save if suffix == ".npy" else np.savez)(path, clustered(10))
    samples = ChannelData(file=ChannelFile(str(path), "torchbf")).train_dataloader().dataset
    assert torch.equal(pickle.loads(pickle.dumps(samples))[[7, 2]].channel, clustered(10)[[7, 2]])


@pytest.mark.slow
def test_a_spawned_worker_reads_a_file(tmp_path):
    np.save(tmp_path / "h.npy", clustered(10))
    loader = ChannelData(file=ChannelFile(str(tmp_path / "h.npy"), "torchbf"), num_workers=1).val_dataloader()
    loader.multiprocessing_context = "spawn"
    (batch,) = loader
    assert torch.equal(batch.channel, clustered(10)[loader.sampler.numbers])


@pytest.fixture
def mac(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    Path("c.yaml").write_text(CONFIG.replace(", accelerator: cpu", ""))


@pytest.mark.slow
def test_a_mac_trains_on_its_cpu(mac):
    main(["fit", "--config", "c.yaml", "--trainer.max_epochs", "1", "--trainer.logger", "false"])
    assert Path("run/model.pt").exists()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        (main, "fit --config c.yaml --device mps"),
        (main, "fit --config c.yaml --trainer.accelerator mps"),
        (torchbf_main, "solve --device mps"),
    ],
)
def test_mps_is_refused_in_one_line(mac, capsys, command, arguments):
    with pytest.raises(SystemExit):
        command(arguments.split())
    assert "error: mps (Apple's GPU) lacks" in capsys.readouterr().err.splitlines()[-1]
