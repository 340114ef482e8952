"""True-time delay lines, against their definition in NumPy and the closed form of their gain."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import clustered, gaussian, seeded
from torchbf import (
    Asymptotic,
    ClusteredChannel,
    Design,
    Frontend,
    Multipath,
    MultiUserRateAscent,
    RateAscent,
    UniformArray,
    functional,
    networks,
    spectral_efficiency,
    user_rates,
)
from torchbf.ascent import RateObjective
from torchbf.delay_lines import Band
from torchbf.hardware.delayed_rate import DelayedObjective
from torchbf.io.files import FileFormatError
from torchbf.kinds.feasibility import check_end

FULL, PARTIAL = Frontend(2, delays=4), Frontend(2, "partial", delays=2)


def random_end(frontend, antennas, seed):
    analog = functional.project_analog(gaussian(3, antennas, 2, seed=seed), frontend)
    return analog, gaussian(3, frontend.delays, 2, seed=seed + 1).abs()


def literal(analog, delays, subcarriers):
    """One sample's analog matrix on each subcarrier."""
    result = np.tile(analog.numpy(), (subcarriers, 1, 1))
    for k, chain in np.ndindex(subcarriers, analog.shape[1]):
        for line, run in enumerate(np.array_split(analog[:, chain].numpy().nonzero()[0], len(delays))):
            turns = delays[line, chain].item() * (k - subcarriers // 2) / subcarriers
            result[k, run, chain] *= np.exp(-2j * np.pi * turns)
    return result


def random_design():
    (precoder, tx_delays), (combiner, rx_delays) = random_end(FULL, 11, 0), random_end(PARTIAL, 7, 2)
    return Design(precoder, gaussian(3, 5, 2, 1), combiner, gaussian(3, 5, 2, 1, seed=5), tx_delays, rx_delays)


def squinted(samples, tx=64, rx=2, paths=2, **more):
    model = ClusteredChannel(tx, rx, 12, paths, 1, fractional_bandwidth=0.2, **more)
    return model.sample_paths(samples, seeded(), dtype=torch.complex128)


def test_products_and_metrics_follow_the_definition():
    channel, design = clustered(), random_design()
    one = design[1]
    analog_combiner = literal(one.analog_combiner, one.combiner_delays, 5)
    precoder = literal(one.analog_precoder, one.precoder_delays, 5) @ one.digital_precoder.numpy()
    combiner, received = analog_combiner @ one.digital_combiner.numpy(), channel[1].numpy() @ precoder
    np.testing.assert_allclose(design.precoder[1], precoder)
    np.testing.assert_allclose(design.combiner[1], combiner)
    np.testing.assert_allclose(torchbf.transmit_power(design)[1], (abs(precoder) ** 2).sum((1, 2)))
    sinr = abs((combiner.conj() * received).sum(1)) ** 2 / (abs(combiner) ** 2).sum(1)
    np.testing.assert_allclose(torchbf.stream_sinr(channel, design)[1], sinr)
    np.testing.assert_allclose(spectral_efficiency(channel, design)[1], np.log2(1 + sinr).mean())
    passed = (abs(analog_combiner @ np.linalg.pinv(analog_combiner) @ received) ** 2).sum((1, 2))
    analog_only = replace(design, digital_combiner=None)
    np.testing.assert_allclose(spectral_efficiency(channel, analog_only)[1], np.log2(1 + passed).mean())
    np.testing.assert_allclose(torchbf.transmit_power(functional.scale_to_power(design, 3.0)), 3)
    assert design.to(torch.complex64).precoder_delays.dtype == torch.float32


def test_distillation_sees_the_delays_but_not_a_common_one():
    design = random_design()
    assert functional.design_distance(replace(design, precoder_delays=design.precoder_delays + 1), design).max() < 1e-9
    assert functional.design_distance(replace(design, precoder_delays=design.precoder_delays * 3), design).min() > 0.05


@pytest.mark.parametrize("frontend", [FULL, PARTIAL])
def test_the_objective_and_the_layers_have_the_true_gradients(frontend):
    channel, (analog, delays) = clustered(), (x.requires_grad_() for x in random_end(frontend, 11, 0))
    basis = torch.linalg.qr(Design(analog, gaussian(3, 5, 2, 2), precoder_delays=delays).delayed_precoder).Q
    rate = functional.capacity(channel @ basis, 2)
    expected, mask = torch.autograd.grad(rate.sum(), (analog, delays)), analog != 0
    staged = spectral_efficiency(channel, networks.DigitalStage(2)(channel, analog, precoder_delays=delays))
    with torch.no_grad():
        written = DelayedObjective(RateObjective(channel, 2), frontend, delays, Band.whole(5)).evaluate(analog, delays)
    for value, by_analog, by_delay in (written, (staged, *torch.autograd.grad(staged.sum(), (analog, delays)))):
        torch.testing.assert_close(value, rate, rtol=1e-4, atol=0)
        torch.testing.assert_close((by_analog * mask, by_delay), (expected[0] * mask, expected[1]), rtol=0, atol=1e-4)


def test_the_multi_user_layer_is_wmmse_on_each_subcarriers_beams():
    channel, (analog, delays) = clustered(rx=2), random_end(FULL, 11, 0)
    design = networks.MultiUserDigitalStage()(channel, analog, 2.0, precoder_delays=delays)
    reduced = channel @ torch.linalg.qr(design.delayed_precoder).Q
    torch.testing.assert_close(
        user_rates(channel, design), user_rates(reduced, torchbf.MultiUserDigital()(reduced, 2.0))
    )


@pytest.mark.parametrize(("lines", "published"), [(1, 0.178), (8, 0.801), (16, 0.946), (32, 0.986)])
def test_the_closed_form_has_the_gain_of_one_lines_antennas(lines, published):
    offsets = (torch.arange(128).double() - 64) / 128
    steering = UniformArray(256).steering(torch.tensor([0.8], dtype=torch.float64).asin(), squint=1 + 0.1 * offsets)
    one = torch.ones(1).to(steering)
    paths = Multipath(one, 0 * one.real, one.expand(128, 1, 1), steering, offsets)
    gain = (steering.mH @ Asymptotic(1, Frontend(1, delays=lines))(paths).precoder).abs().flatten()
    squint = 0.1 * 0.8 * offsets.numpy() / 2
    np.testing.assert_allclose(gain, abs(np.sinc(256 // lines * squint) / np.sinc(squint)), atol=1e-9)
    assert gain.mean().item() == pytest.approx(published, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tx", "rx", "sizes"),
    [
        (Frontend(2, delays=8), None, {}),
        (Frontend(2, delays=7, max_delay=2.0), None, {}),
        (Frontend(2, "partial", 2, delays=4), None, {}),
        (Frontend(2, delays=8), None, {"tx": 128, "tx_rows": 2}),
        (Frontend(2), Frontend(2, delays=8), {"tx": 2, "rx": 64}),
        (Frontend(2, delays=4), Frontend(2, delays=4), {"tx": 32, "rx": 32}),
    ],
)
def test_the_ascent_finds_delays_as_good_as_the_true_paths_give(tx, rx, sizes):
    paths = squinted(5, **sizes)
    channel = paths.dense()
    design = RateAscent(2, tx, rx, effort=0.3)(channel)
    for end, frontend in (("tx", tx), ("rx", rx)):
        if frontend:
            check_end("the ascent", design, end, frontend)
    rate = spectral_efficiency(channel, design)
    plain = spectral_efficiency(channel, RateAscent(2, tx.plain(), rx and rx.plain(), effort=0.3)(channel))
    assert (rate >= plain - 1e-9).all() and rate.mean() > 1.05 * plain.mean()
    assert rate.mean() > 0.998 * spectral_efficiency(channel, Asymptotic(2, tx, rx)(paths)).mean()


def test_the_multi_user_ascent_nearly_reaches_fully_digital():
    channel = torch.cat(squinted(8, rx=1, paths=1).dense().chunk(2), -2) * torch.tensor([[1.0], [0.2]])
    solvers = [MultiUserRateAscent(Frontend(2, delays=lines), effort=0.3) for lines in (None, 16)]
    plain, delayed, digital = (
        user_rates(channel, solver(channel, 10.0)).sum(-1) for solver in (*solvers, torchbf.MultiUserDigital())
    )
    assert (delayed >= plain - 1e-9).all() and delayed.mean() > 0.99 * digital.mean() > 1.1 * plain.mean()


def test_a_warm_start_keeps_its_delays():
    paths = squinted(3)
    start = Asymptotic(2, FULL)(paths)
    cold, warm = (RateAscent(2, FULL, effort=0)(paths, start=given) for given in (None, start))
    assert (cold.precoder_delays == 0).all()
    assert (spectral_efficiency(paths, warm) >= spectral_efficiency(paths, start) - 1e-9).all()
    with pytest.raises(ValueError, match=r"start\.precoder_delays must have shape \(3, 8, 2\), got \(3, 4, 2\)"):
        RateAscent(2, Frontend(2, delays=8))(paths, start=start)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_saved_delays_come_back_and_are_refused_by_a_reader_of_version_1(tmp_path, monkeypatch, suffix):
    design, path, plain = random_design(), tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    torchbf.save_design(path, design)
    torchbf.save_design(plain, replace(design, precoder_delays=None, combiner_delays=None))
    torch.testing.assert_close(torchbf.load_design(path).stages(), design.stages(), rtol=0, atol=0)
    monkeypatch.setattr("torchbf.io.results.FORMAT_VERSION", 1)
    assert torchbf.load_design(plain).precoder_delays is None
    with pytest.raises(FileFormatError, match="format version 2"):
        torchbf.load_design(path)


def test_delays_that_do_not_fit_are_named():
    design = random_design()
    for changes, message in [
        ({"precoder_delays": torch.zeros(3, 4, 3)}, r"precoder_delays must be \(\.\.\., lines, chains\)"),
        ({"combiner_delays": torch.full((3, 2, 2), torch.nan)}, "combiner_delays has NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            spectral_efficiency(clustered(), replace(design, **changes))
    for frontend, delays, message in [
        (Frontend(2), design.precoder_delays, "set 4 delay lines"),
        (FULL, None, "set no delay lines"),
        (FULL, -design.precoder_delays, "negative or above"),
        (replace(FULL, max_delay=0.1), design.precoder_delays, "negative or above"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_end("it", replace(design, precoder_delays=delays), "tx", frontend)


@pytest.mark.slow
def test_users_with_several_antennas_gain_from_delays_and_switches_at_both_ends():
    channel = squinted(8, tx=32, rx=8).dense().unflatten(0, (4, 2))
    for tx, rx in [(Frontend(4, delays=8), Frontend(2, delays=2)), (Frontend(4, "dynamic"), Frontend(2, "dynamic"))]:
        solver, simpler = (
            torchbf.MultiUserMimoAscent(2, *ends, effort=0.1) for ends in [(tx, rx), (tx.plain(), rx.plain())]
        )
        design = solver(channel)
        torchbf.kinds.MULTI_USER_MIMO.check_feasible(solver, design, channel.shape, 1.0)
        rate, plain = (user_rates(channel, each).sum(-1) for each in (design, simpler(channel)))
        assert (rate >= plain - 1e-9).all() and rate.mean() > 1.01 * plain.mean()
