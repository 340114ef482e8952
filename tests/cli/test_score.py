"""Labelled data sets out of ``solve``, and other programs' designs into ``score``."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchbf as library
from tests.cli.scoring import link_rate, scored, users_rates
from tests.commands import refusal, torchbf
from tests.helpers import assert_same_design, gaussian
from torchbf.jobs.sources import ChannelFile, FileSource
from torchbf.jobs.splits import split_record, split_samples
from torchbf.networks.recipes import add_training_split

H = gaussian(5, 3, 2, 6).numpy()
PHASES = np.exp(1j * np.angle(gaussian(5, 6, 4, seed=1).numpy()))
DIGITAL = gaussian(5, 3, 4, 2, seed=2).numpy()
DIGITAL /= np.linalg.norm(PHASES[:, None] @ DIGITAL, axis=(-2, -1), keepdims=True)
SCORE = ["score", "h.npy", "--layout", "torchbf"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)


@pytest.mark.parametrize("name", ["set.npz", "set.mat", "streamed.mat"])
def test_a_labelled_set_is_whole_without_torchbf(name):
    sizes = ["--samples", 11, "--num-tx", 6, "--num-rx", 2, "--num-subcarriers", 3, "--digital-receiver"]
    torchbf("solve", *sizes, "--save-channels", "-o", name, "--memory", 0.005 if name == "streamed.mat" else 64)
    names = ("channel", "analog_precoder", "digital_precoder", "rate")
    if name == "set.npz":
        channel, analog, digital, rate = (np.load(name)[key] for key in names)
    else:
        if name == "set.mat":
            *arrays, rate = (scipy.io.loadmat(name)[key] for key in names)
        else:
            with h5py.File(name) as file:
                arrays, rate = [file[key][()].view(np.complex64).T for key in names[:3]], file["rate"][()]
        channel, analog, digital = (array.T.swapaxes(-1, -2) for array in arrays)
    assert channel.shape == (11, 3, 2, 6)
    np.testing.assert_allclose(link_rate(channel, analog[:, None] @ digital), rate.ravel(), rtol=1e-4)


@pytest.mark.parametrize("weights", ["4,0.5", "random"])
def test_solve_takes_the_users_weights(weights, capsys):
    options = ["solve", "h.npy", "--layout", "batch subcarrier user tx", "--weights", weights, "--chains", 2]
    rate = scored(*options)
    saved = library.load_results("rates.npz")
    given = saved.arrays["weights"]
    assert given.tolist() == [[4, 0.5]] * 5 if weights != "random" else len(given.unique()) == 10
    assert_same_design(saved.design, library.MultiUserHybrid(library.Frontend(2))(torch.tensor(H), weights=given))
    np.testing.assert_allclose(rate, (users_rates(H, saved.design.precoder.numpy()) * given.numpy()).sum(-1))
    assert "weighted sum rate" in capsys.readouterr().out
    np.testing.assert_allclose(scored(*options, "--memory", 1e-6), rate)


def test_solve_keeps_a_model_from_its_training_samples(capsys):
    network = library.networks.GraphNetwork(1, library.Frontend(2))
    add_training_split(network, split_record(FileSource(ChannelFile("h.npy", "torchbf")), 1, seed=3))
    library.save_model("net.pt", network)
    options = ["solve", "h.npy", "--layout", "torchbf", "--model", "net.pt"]
    whole = scored(*options)
    assert "trained on 3 of these 5 channels" in capsys.readouterr().err
    part, numbers = scored(*options, "--split", "test"), split_samples(5, 1, 3)["test"]
    np.testing.assert_allclose(part, whole[numbers])
    assert np.load("rates.npz")["channel_indices"].tolist() == numbers and "warning" not in capsys.readouterr().err


def test_a_design_in_matlabs_conventions(capsys):
    """Phase shifters of modulus 1/√N, a power of one for each stream, and a combiner of one column."""
    combiner = gaussian(5, 3, 2, 1, seed=3).numpy()
    arrays = {"F_RF": PHASES / 6**0.5, "Fbb": DIGITAL[..., :1] * 12**0.5, "W": combiner}
    scipy.io.savemat("d.mat", {name: array.swapaxes(-1, -2).T for name, array in arrays.items()})
    assert "--scale-power" in refusal(capsys, *SCORE, "d.mat")
    precoder = PHASES[:, None] @ DIGITAL[..., :1]
    precoder *= 10**0.5 / np.linalg.norm(precoder, axis=-2, keepdims=True)
    np.testing.assert_allclose(
        scored(*SCORE, "d.mat", "--scale-power", "--snr-db", 10), link_rate(H, precoder, combiner)
    )
    assert "as 'antenna chain batch'" in capsys.readouterr().out


def test_designs_in_numpys_order(capsys):
    precoder = PHASES[:, None] @ DIGITAL
    np.savez("d.npz", analog_precoder=PHASES, mine=DIGITAL)
    scipy.io.savemat("whole.mat", {"F": precoder})
    for arguments in (["d.npz", "--digital-precoder", "mine"], ["whole.mat"]):
        np.testing.assert_allclose(scored(*SCORE, *arguments), link_rate(H, precoder))
    np.testing.assert_allclose(scored(*SCORE, "whole.mat", "--multi-user"), users_rates(H, precoder).sum(-1))
    assert "warning" not in capsys.readouterr().err
    torchbf(*SCORE, "whole.mat", "--snr-db", 20)
    assert "transmits at most 0.01 times the power" in capsys.readouterr().err


def test_users_with_several_antennas_and_delay_lines():
    channel, delays = gaussian(5, 2, 3, 2, 6), gaussian(5, 3, 4).abs()
    design = library.Design(PHASES, DIGITAL, None, gaussian(5, 2, 3, 2, 1), delays, kind="multi-user-mimo")
    np.save("h.npy", channel)
    scipy.io.savemat("d.mat", {name: array.swapaxes(-1, -2).T for name, array in design.numpy().items()})
    rate = scored("score", "h.npy", "d.mat", "--layout", "batch user subcarrier rx tx", "--multi-user", "--scale-power")
    np.testing.assert_allclose(rate, library.user_rates(channel, library.functional.scale_to_power(design)).sum(-1))


def test_a_design_of_our_own_keeps_its_link_budget():
    torchbf("solve", "h.npy", "--layout", "torchbf", "--snr-db", 7, "--phase-bits", 2, "-o", "d.mat")
    np.testing.assert_allclose(scored(*SCORE, "d.mat", "--phase-bits", 2), scipy.io.loadmat("d.mat")["rate"].ravel())


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"FRF": PHASES * np.arange(1, 7)[:, None]}, ["--scale-power"], "modulus is neither 1 nor 0"),
        ({}, ["--phase-bits", 3], "does not keep to"),
        ({}, ["--connection", "partial"], "does not keep to"),
        ({}, ["--rx-phase-bits", 1], "without an analog combiner"),
        ({}, ["--weights", "1,2"], "weights are for several users"),
        ({"FBB": DIGITAL * np.array([1, 1, 2, 1, 1])[:, None, None, None]}, [], "4 times the power in sample 2"),
        ({"FBB": DIGITAL[:4]}, [], "must be 5 (batch) × 3 (subcarrier) × 4 (chain) × any (stream)"),
        ({"FBB": DIGITAL * np.nan}, [], "NaN or Inf in sample 0"),
        ({"FBB": DIGITAL[..., :1]}, ["--multi-user", "--scale-power"], "no multi-user design"),
        ({"VRF": PHASES}, [], "choose one with --analog-precoder"),
        ({"FBB": 1.0}, [], "FBB (scalar float64) does not fit"),
        ({}, ["-o", "d.npz"], "would overwrite the design"),
    ],
)
def test_a_faulty_design_is_refused(arrays, options, message, capsys):
    np.savez("d.npz", **{"FRF": PHASES, "FBB": DIGITAL} | arrays)
    assert message in refusal(capsys, *SCORE, "d.npz", *options)
