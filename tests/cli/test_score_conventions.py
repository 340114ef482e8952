"""Designs in other programs' conventions. Each remedy that ``score`` gives is followed to the right rate."""

import numpy as np
import pytest
import scipy.io

from tests.cli.scoring import link_rate, scored, users_rates
from tests.commands import refusal, torchbf
from tests.helpers import gaussian

SCORE = ["score", "h.npy", "--layout", "torchbf"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def link(batch=5, subcarriers=3, rx=4, tx=8, chains=4, streams=2, flat=False):
    """A saved channel, and an analog and a digital precoder of power 1."""
    channel = gaussian(batch, subcarriers, rx, tx).numpy()
    np.save("h.npy", channel)
    analog = np.exp(1j * np.angle(gaussian(batch, tx, chains, seed=1).numpy()))
    digital = gaussian(batch, 1 if flat else subcarriers, chains, streams, seed=2).numpy()
    return channel, analog, digital / np.linalg.norm(analog[:, None] @ digital, axis=(-2, -1), keepdims=True)


def batch_last(array):
    return array.swapaxes(-1, -2).T


def gives(expected, *arguments):
    np.testing.assert_allclose(scored(*SCORE, *arguments), expected)


def test_one_array_settles_the_order_of_a_whole_file(capsys):
    h, analog, digital = link(4, 4, streams=4)
    scipy.io.savemat("d.mat", {"FRF": analog, "FBB": digital})
    np.savez("d.npz", FRF=batch_last(analog), FBB=batch_last(digital))
    for name in ("d.mat", "d.npz"):
        gives(link_rate(h, analog[:, None] @ digital), name)
    assert "fits without --design-order" in refusal(capsys, *SCORE, "d.mat", "--design-order", "batch-last")


def test_mixed_orders_are_refused(capsys):
    _, analog, digital = link()
    np.savez("d.npz", FRF=analog, FBB=batch_last(digital))
    assert "axes in one order" in refusal(capsys, *SCORE, "d.npz")


@pytest.mark.parametrize("order", ["batch-first", "batch-last"])
def test_two_orders_that_fit_are_a_question(order, capsys):
    h, analog, digital = link(4, 4, tx=4, streams=4)
    arrange = batch_last if order == "batch-last" else np.asarray
    scipy.io.savemat("d.mat", {"FRF": arrange(analog), "FBB": arrange(digital)})
    assert f"--design-order {order} for" in refusal(capsys, *SCORE, "d.mat")
    gives(link_rate(h, analog[:, None] @ digital), "d.mat", "--design-order", order)


@pytest.mark.parametrize("batch", [1, 5])
def test_row_vectors(batch, capsys):
    h, analog, digital = link(batch, rx=6)
    frf, fbb = analog.swapaxes(-1, -2), digital.swapaxes(-1, -2)
    wrf, wbb = np.exp(1j * np.angle(gaussian(batch, 6, 3, seed=3).numpy())), gaussian(batch, 3, 3, 2, seed=4).numpy()
    # With one sample, these are the shapes of omphybweights, which puts the subcarriers first.
    arrange = (lambda array: array[0]) if batch == 1 else batch_last
    scipy.io.savemat("d.mat", {"Frf": arrange(frf), "Fbb": arrange(fbb), "Wrf": arrange(wrf), "Wbb": arrange(wbb)})
    combiner = wrf[:, None] @ wbb
    heard = fbb @ frf[:, None] @ h.swapaxes(-1, -2) @ combiner
    signal, noise = (matrix.conj().swapaxes(-1, -2) @ matrix for matrix in (heard, combiner))
    assert "give --row-vectors" in refusal(capsys, *SCORE, "d.mat")
    gives(np.log2(np.linalg.det(np.eye(2) + np.linalg.solve(noise, signal)).real).mean(-1), "d.mat", "--row-vectors")
    np.savez("d.npz", FRF=analog, FBB=digital)
    assert "fits without --row-vectors" in refusal(capsys, *SCORE, "d.npz", "--row-vectors")


@pytest.mark.parametrize("chains", [1, 4])
def test_an_analog_precoder_alone(chains):
    h, analog, _ = link(chains=chains)
    beam = np.exp(1j * np.angle(gaussian(5, 4, 1, seed=3).numpy()))
    precoder = analog[:, None] * (10 / 8 / chains) ** 0.5
    np.savez("d.npz", FRF=analog.squeeze() / 8**0.5, WRF=beam)
    gives(link_rate(h, precoder, beam[:, None]), "d.npz", "--snr-db", 10)
    if chains == 4:
        np.savez("d.npz", FRF=analog)
        gives(users_rates(h, precoder).sum(-1), "d.npz", "--snr-db", 10, "--multi-user")


def test_arrays_by_unknown_or_several_names(capsys):
    h, analog, digital = link()
    whole, alone = link_rate(h, analog[:, None] @ digital), link_rate(h, analog[:, None] / 32**0.5)
    np.save("d.npy", analog)
    assert "--analog-precoder NAME" in refusal(capsys, *SCORE, "d.npy")
    gives(alone, "d.npy", "--analog-precoder", "array")
    np.savez("d.npz", mine=analog[:, None] @ digital)
    assert "--digital-precoder NAME" in refusal(capsys, *SCORE, "d.npz")
    gives(whole, "d.npz", "--digital-precoder", "mine")
    np.savez("d.npz", FRF=analog, mine=digital)
    assert "Use --digital-precoder mine, or --digital-precoder none" in refusal(capsys, *SCORE, "d.npz")
    gives(whole, "d.npz", "--digital-precoder", "mine")
    gives(alone, "d.npz", "--digital-precoder", "none")
    np.savez("d.npz", FRF=analog, F=analog[:, None] @ digital)
    assert "Use --analog-precoder none" in refusal(capsys, *SCORE, "d.npz")
    gives(whole, "d.npz", "--analog-precoder", "none")
    np.savez("d.npz", FRF=analog, VRF=analog.conj(), F=digital, f=28e9)
    assert "choose one with --analog-precoder" in refusal(capsys, *SCORE, "d.npz")
    assert "--digital-precoder F if" in refusal(capsys, *SCORE, "d.npz", "--analog-precoder", "FRF")
    gives(whole, "d.npz", "--analog-precoder", "FRF", "--digital-precoder", "F")


@pytest.mark.parametrize("batch", [1, 5])
def test_one_precoder_for_all_subcarriers(batch):
    h, analog, digital = link(batch, flat=True)
    precoder, combiner = analog[:, None] @ digital, gaussian(batch, 3, 4, 2, seed=3).numpy()
    np.savez("a.npz", FRF=analog, FBB=digital, W=combiner)
    scipy.io.savemat("b.mat", {"F": batch_last(precoder).squeeze(), "W": batch_last(combiner[:, 0]).squeeze()})
    gives(link_rate(h, precoder, combiner), "a.npz")
    gives(link_rate(h, precoder, combiner[:, :1]), "b.mat", "--frequency-flat")


def test_streams_or_subcarriers_are_a_question(capsys):
    h, analog, digital = link(subcarriers=4, streams=4, flat=True)
    np.savez("d.npz", FRF=analog, FBB=digital[:, 0])
    assert "give --frequency-flat if" in refusal(capsys, *SCORE, "d.npz")
    gives(link_rate(h, analog[:, None] @ digital), "d.npz", "--frequency-flat")
    h, analog, digital = link(subcarriers=4, streams=1)
    np.savez("d.npz", FRF=analog, FBB=digital[..., 0])
    gives(link_rate(h, analog[:, None] @ digital), "d.npz", "--no-frequency-flat")
    np.savez("d.npz", FRF=analog, FBB=digital)
    gives(link_rate(h, analog[:, None] @ digital), "d.npz")


def test_a_design_for_another_band_is_not_taken_as_flat(capsys):
    _, analog, digital = link(subcarriers=7, streams=1)
    scipy.io.savemat("d.mat", {"FRF": batch_last(analog), "FBB": batch_last(digital).squeeze()})
    assert "so leave out --frequency-flat" in refusal(capsys, *SCORE, "d.mat", "--frequency-flat")
    link(subcarriers=3)
    assert "does not fit" in refusal(capsys, *SCORE, "d.mat")


def test_delays_in_seconds(capsys):
    h, analog, _ = link(chains=1)
    seconds, bandwidth = gaussian(5, 2, 1, seed=3).abs().numpy() * 1e-10, 1e10
    frequencies = (np.arange(3) - 1) * bandwidth / 3
    turns = np.exp(-2j * np.pi * frequencies[:, None, None] * seconds.repeat(4, 1)[:, None])
    expected = link_rate(h, analog[:, None] * turns / 8**0.5)
    np.savez("d.npz", FRF=analog, precoder_delays=seconds)
    torchbf(*SCORE, "d.npz")
    assert "if they are in seconds, give --bandwidth-hz" in capsys.readouterr().err
    gives(expected, "d.npz", "--bandwidth-hz", bandwidth)
    np.savez("d.npz", FRF=analog, precoder_delays=seconds * bandwidth)
    assert "leave it out" in refusal(capsys, *SCORE, "d.npz", "--bandwidth-hz", bandwidth)
    assert "save them for columns" in refusal(capsys, *SCORE, "d.npz", "--row-vectors")
    gives(expected, "d.npz")
    np.savez("d.npz", beam=analog, FBB=np.full((5, 3), 8**-0.5), precoder_delays=seconds * bandwidth)
    assert "name it with --analog-precoder" in refusal(capsys, *SCORE, "d.npz")
    gives(expected, "d.npz", "--analog-precoder", "beam")
    np.savez("d.npz", FRF=analog, FBB=np.full((5, 3), 8**-0.5), tau=seconds)
    assert "--precoder-delays" in refusal(capsys, *SCORE, "d.npz", "--bandwidth-hz", bandwidth)
    gives(expected, "d.npz", "--bandwidth-hz", bandwidth, "--precoder-delays", "tau")


def test_the_remedies_for_the_power(capsys):
    h, analog, digital = link()
    shares = np.sqrt([0.5, 1.5, 1])[:, None, None]
    np.savez("d.npz", FRF=analog, FBB=digital * shares)
    assert "--power-constraint total allows, or --scale-power" in refusal(capsys, *SCORE, "d.npz")
    gives(link_rate(h, analog[:, None] @ digital), "d.npz", "--scale-power")
    gives(link_rate(h, analog[:, None] @ digital * shares), "d.npz", "--power-constraint", "total")
    torchbf("score", "h.npy", "rates.npz")
    assert "These are the rates" in capsys.readouterr().out
