"""Combinations whose right value is known beforehand."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
import torchbf_training as training
from tests import commands
from tests.helpers import gaussian
from torchbf import ClusteredChannel, Frontend, IndependentUsers, MultiUserDigital, Sounding, networks, pilots


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_energy_efficiency_pays_for_the_pilots():
    sweep = pilots.MultiUserBeamSweep(Sounding(1, Frontend(2), 16, "codebook"))
    settings = {"metric": "energy_efficiency", "coherence_symbols": 20, "samples": 20, "snr_db": 10}
    users = IndependentUsers(ClusteredChannel(16, 1, 2), 2)
    records = torchbf.compare({"it": sweep}, users, sweep={"sounding.frames": [2, 9]}, **settings).records()
    watts = torchbf.PowerModel().consumed_power(16, 1, Frontend(2), users=2)
    assert [r["energy_efficiency"] for r in records] == pytest.approx([records[0]["rate"] / watts, 0])
    assert records[0]["rate"] > 1


@pytest.mark.parametrize("weights", ["expected-rate", "proportional-fair"])
def test_blocked_users_in_a_pool_change_nothing(weights):
    pool, plan = gaussian(2, 1, 4, 16), {"weights": weights, "scheduler": "greedy", "users": 2, "slots": 5}
    alone, beside = (
        torchbf.compare({"it": MultiUserDigital()}, h, scheduling=plan).samples("it")
        for h in (pool, torch.cat([pool, pool.new_zeros(2, 1, 16, 16)], 2))
    )
    np.testing.assert_allclose(beside, alone, rtol=1e-6)


def squinted_taps(antennas=64, subcarriers=16):
    """One path whose beam squints over a tenth of the carrier: its rising subcarriers, and its taps."""
    offsets = (np.arange(subcarriers) - subcarriers // 2) / subcarriers
    rising = np.exp(1j * np.pi * 0.8 * np.outer(1 + 0.1 * offsets, np.arange(antennas)))[None, :, None]
    return rising, np.fft.ifft(np.fft.ifftshift(rising, 1), axis=1)


@pytest.mark.parametrize("lines", [[], ["--delays", 16]], ids=["phase shifters", "delay lines"])
def test_a_design_from_taps_gets_its_rate_at_the_true_frequencies(lines):
    rising, taps = squinted_taps()
    np.save("taps.npy", taps)
    reading = ["--layout", "batch tap rx tx", "--subcarriers", 16, "--save-channels", "-o", "d.npz"]
    commands.torchbf("solve", "taps.npy", *reading, "--solver", "rate-ascent", "--chains", 1, *lines)
    saved, band = torchbf.load_results("d.npz"), rising if lines else np.fft.ifftshift(rising, 1)
    np.testing.assert_allclose(saved.arrays["channel"], band, atol=1e-9)
    rate = np.log2(1 + abs(band @ saved.design.precoder.numpy()) ** 2).mean()
    assert saved.arrays["rate"].item() == pytest.approx(rate)
    assert (rate > 0.995 * np.log2(1 + 64)) == bool(lines)


def test_delay_lines_that_a_module_does_not_declare_need_centered_taps():
    class Hidden(torch.nn.Module):
        def forward(self, channel, power=1.0, noise=1.0):
            return torchbf.RateAscent(1, Frontend(1, delays=16))(channel, power, noise)

    np.save("taps.npy", squinted_taps()[1])
    reading = {"layout": "batch tap rx tx", "subcarriers": 16}
    with pytest.raises(ValueError, match="centered=True"):
        torchbf.compare({"it": Hidden()}, "taps.npy", **reading)
    assert torchbf.compare({"it": Hidden()}, "taps.npy", centered=True, **reading).samples("it") > 0.995 * np.log2(65)


@pytest.mark.filterwarnings("ignore")
def test_trainings_bound_has_the_networks_power_constraint():
    from lightning import Trainer
    from lightning.pytorch.loggers import TensorBoardLogger

    network = torchbf.CoordinateDescent(1, Frontend(2), power_constraint="total")
    network.unused = torch.nn.Parameter(torch.zeros(1))
    module = training.BeamformingModule(network, loss=lambda design, batch: network.unused)
    data = training.ChannelData(ClusteredChannel(4, 1, 8), snr_db=-15, epoch_samples=2, held_out_samples=4)
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    Trainer(max_epochs=1, logger=TensorBoardLogger("run", "", "student"), **quiet).fit(module, data)
    (logged, *_), channel = EventAccumulator("run/fully-digital").Reload().Scalars("val/rate"), data.examples(4).channel
    bounds = [torchbf.functional.capacity(channel, 1, 10**-1.5, power_constraint=c) for c in ("total", "subcarrier")]
    assert logged.value == pytest.approx(bounds[0].mean().item(), rel=1e-4) and logged.value > 1.05 * bounds[1].mean()


@pytest.mark.filterwarnings("ignore")
def test_a_loss_of_ones_own_gets_the_subcarriers_in_the_designs_order():
    rising, taps = squinted_taps(8, 4)
    np.save("taps.npy", taps.repeat(10, 0))
    data = training.ChannelData(file={"path": "taps.npy", "layout": "batch tap rx tx", "subcarriers": 4})

    def loss(design, batch):
        np.testing.assert_allclose(batch.channel, rising, atol=1e-9)
        return -torchbf.spectral_efficiency(batch.channel, design, 1.0)

    module = training.BeamformingModule(networks.Perceptron(1, Frontend(1, delays=2), None, 8, 1, width=4), loss=loss)
    batch = data.examples(1)
    assert module.training_step(batch, 0).item() == pytest.approx(-module.rates(module.network, batch).item())


def test_files_of_training_may_be_given_as_in_a_config():
    np.save("h.npy", gaussian(10, 2, 2, 4))
    np.save("e.npy", gaussian(10, 2, 2, 4, seed=1))
    data = training.ChannelData(file={"path": "h.npy", "layout": "torchbf"}, estimates={"path": "e.npy"})
    assert torch.equal(data.examples(1).estimate, gaussian(10, 2, 2, 4, seed=1)[data.numbers[1]])
    with pytest.raises(ValueError, match="estimates has the unknown key 'paths'; did you mean 'path'"):
        training.ChannelData(file=training.ChannelFile("h.npy", "torchbf"), estimates={"paths": "e.npy"})


@pytest.mark.filterwarnings("ignore:The digital stages differ")
def test_a_sweep_of_antennas_reaches_the_users_model_and_the_sounding():
    def methods(antennas):
        return {"digital": MultiUserDigital(), "sweep": pilots.MultiUserBeamSweep(Sounding(2, Frontend(2), antennas))}

    def users(antennas):
        return IndependentUsers(ClusteredChannel(antennas, 1, 2), 2)

    swept = torchbf.compare(methods(4), users(4), samples=3, sweep={"num_tx": [4, 8]})
    for name in methods(8):
        np.testing.assert_allclose(
            swept.samples(name, 8), torchbf.compare(methods(8), users(8), samples=3).samples(name)
        )
    for wrong, right in (("snr", "snr_db"), ("frames", "sounding.frames"), ("num_user", "num_users")):
        with pytest.raises(ValueError, match=f"did you mean '{right}'"):
            torchbf.compare(methods(4), users(4), sweep={wrong: [1, 2]})


def test_users_without_a_combiner_have_the_error_rate_of_mmse_ones():
    class Bare(torchbf.MultiUserMimoDigital):
        def solve(self, *arguments):
            return torchbf.Design(None, super().solve(*arguments).digital_precoder)

    methods = {"bare": Bare(2), "whole": torchbf.MultiUserMimoDigital(2)}
    result = torchbf.compare(methods, gaussian(2, 2, 3, 3, 6), metric="ber", snr_db=10)
    np.testing.assert_allclose(result.samples("bare"), result.samples("whole"), rtol=1e-5)
