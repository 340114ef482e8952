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


@pytest.mark.slow
def test_delay_lines_that_a_module_does_not_declare_need_centered_taps():
    class Hidden(torch.nn.Module):
        def forward(self, channel, power=1.0, noise=1.0):
            return torchbf.RateAscent(1, Frontend(1, delays=16))(channel, power, noise)

    np.save("taps.npy", squinted_taps()[1])
    reading = {"layout": "batch tap rx tx", "subcarriers": 16}
    with pytest.raises(ValueError, match="centered=True"):
        torchbf.compare({"it": Hidden()}, "taps.npy", **reading)
    assert torchbf.compare({"it": Hidden()}, "taps.npy", centered=True, **reading).samples("it") > 0.995 * np.log2(65)


@pytest.mark.slow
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


def test_a_module_around_a_pilot_limited_one_pays_for_the_pilots():
    class Around(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, channel, power=1.0, noise=1.0, weights=None, generator=None):
            return self.inner(channel, power, noise, weights, generator=generator)

    sweep = pilots.MultiUserBeamSweep(Sounding(2, Frontend(2), 4))
    methods = {"around": Around(sweep), "itself": sweep, "known": MultiUserDigital("zf")}
    result = torchbf.compare(methods, gaussian(3, 2, 2, 4), coherence_symbols=12, csi_error_db=0)
    np.testing.assert_allclose(result.samples("around"), result.samples("itself"))
    with pytest.raises(ValueError, match="takes no pilot_power"):
        torchbf.compare(methods, gaussian(3, 2, 2, 4), pilot_snr_db=0)


def test_the_truth_decides_which_users_are_dropped_from_the_estimates():
    truth, estimates = gaussian(6, 2, 4), gaussian(6, 2, 4, seed=1)
    truth[[1, 2]] = estimates[4] = 0
    np.savez("h.npz", H=truth, E=estimates)
    reading = {"layout": "user subcarrier tx", "variable": "H", "users": 2, "drop_blocked": True}
    result = torchbf.compare({"it": MultiUserDigital()}, "h.npz", estimates={"variable": "E"}, **reading)
    channel, known = (h[torch.tensor([[0, 3], [4, 5]])].transpose(1, 2) for h in (truth, estimates))
    np.testing.assert_allclose(result.samples("it"), torchbf.user_rates(channel, MultiUserDigital()(known)).sum(-1))
    with pytest.raises(ValueError, match="both be taps or both be subcarriers"):
        torchbf.compare(
            {"it": MultiUserDigital()}, "h.npz", estimates={"variable": "E", "layout": "user tap tx"}, **reading
        )


def test_score_names_the_arrays_that_it_leaves_unread(capsys):
    rising = squinted_taps()[0]
    design = torchbf.RateAscent(1, Frontend(1, delays=16))(rising).numpy()
    np.save("h.npy", rising)
    np.savez("d.npz", FRF=design.analog_precoder, FBB=design.digital_precoder, tau=design.precoder_delays)
    command = ["score", "h.npy", "d.npz", "--layout", "torchbf", "--scale-power"]
    commands.torchbf(*command)
    assert "use --precoder-delays tau" in capsys.readouterr().err
    commands.torchbf(*command, "--precoder-delays", "tau", "-o", "s.npz")
    assert torchbf.load_results("s.npz").arrays["rate"] > 0.995 * np.log2(65)


def test_a_setting_of_another_metric_is_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match="qam_order changes nothing unless the metric is ber"):
        torchbf.compare({"it": MultiUserDigital()}, gaussian(2, 1, 2, 2), qam_order=4)
