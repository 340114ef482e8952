import itertools
import math
import runpy

import numpy as np
import pytest
import scipy.special
import torch

import torchbf
from tests.helpers import ROOT, clustered, gaussian
from torchbf.experiments.statistics import estimate, paired_difference
from torchbf.functional import qam_bit_error_rate


@pytest.mark.parametrize("order", [4, 16, 64, 256, 1024])
def test_the_bit_error_rate_adds_up_every_decision(order):
    levels, sinrs = math.isqrt(order), [0.01, 1.0, 30.0, 300.0]
    amplitudes = np.arange(1 - levels, levels, 2)
    edges = np.array([-np.inf, *(amplitudes[1:] - 1), np.inf])
    labels = [""]
    while len(labels) < levels:  # the reflected code
        labels = [f"0{label}" for label in labels] + [f"1{label}" for label in reversed(labels)]
    expected = np.zeros(len(sinrs))
    for sent, decided in itertools.product(range(levels), repeat=2):
        below = scipy.special.ndtr(np.outer(edges - amplitudes[sent], np.sqrt(sinrs / np.mean(amplitudes**2))))
        wrong = np.mean([a != b for a, b in zip(labels[sent], labels[decided], strict=True)])
        expected += wrong * (below[decided + 1] - below[decided]) / levels
    found = qam_bit_error_rate(torch.tensor([0.0, *sinrs], dtype=torch.float64), order)
    np.testing.assert_allclose(found, [0.5, *expected], rtol=1e-8, atol=1e-15)


class Untouched(torch.nn.Module):
    """Two streams from the first two antennas, and no receiver."""

    def forward(self, channel, power=1.0, noise=1.0):
        return torchbf.Design(None, torch.eye(5, 2).to(channel).expand(*channel.shape[:2], 5, 2) * (power / 2) ** 0.5)


@pytest.mark.parametrize("beamformer", [Untouched(), torchbf.MultiUserDigital("zf")])
def test_the_metric_counts_the_errors_of_sent_symbols(beamformer):
    channel, several = gaussian(3, 2, 3, 5), isinstance(beamformer, torchbf.MultiUserDigital)
    link = (channel @ beamformer(channel, 2.0).precoder).numpy()
    random = np.random.default_rng(0)
    bits = random.integers(2, size=(2, 3, 2, link.shape[-1], 20_000)) * 2 - 1
    noise = random.normal(size=(2, 3, 2, 3, 20_000))
    received = (link @ (bits[0] + 1j * bits[1]) + noise[0] + 1j * noise[1]) / 2**0.5
    adjoint = link.conj().swapaxes(-1, -2)
    symbols = (adjoint if several else np.linalg.solve(adjoint @ link + np.eye(2), adjoint)) @ received
    counted = np.mean(np.sign([symbols.real, symbols.imag]) != bits)
    result = torchbf.compare({"a": beamformer}, channel, snr_db=10 * math.log10(2), metric="ber", qam_order=4)
    assert result.records()[0]["ber"] == pytest.approx(counted, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [2.0, 6.0])
def test_the_metric_is_the_error_rate_of_bits_sent_through_sionna(noise):
    pytest.importorskip("sionna")
    example = runpy.run_path(str(ROOT / "examples" / "sionna_link.py"))
    response, solver = example["draw_channels"](2), torchbf.RateAscent(2, torchbf.Frontend(4), torchbf.Frontend(4))
    *_, counted = example["simulate"](response, noise)
    channel = torchbf.as_channel(response, "sionna")
    (record,) = torchbf.compare({"a": solver}, channel, snr_db=-10 * math.log10(noise), metric="ber").records()
    assert counted > 0.005 and record["ber"] == pytest.approx(counted, rel=0.03)  # a million bits count it to 1%


def test_the_outage_rate_is_missed_by_its_share_of_the_channels():
    channel, solver = clustered(50, 2, 2, 4), torchbf.FullyDigital(1)
    result = torchbf.compare({"a": solver}, channel, metric="outage", outage_probability=0.2)
    (record,), rates = result.records(), torchbf.spectral_efficiency(channel, solver(channel))
    assert (rates < record["outage"]).sum() == 10
    assert record["outage_ci95_low"] < record["outage"] < record["outage_ci95_high"] < record["rate"]
    assert "Rate at 20% outage (bit/s/Hz)" in str(result)


def test_the_intervals_of_quantiles_cover_the_truth():
    draws = np.random.default_rng(0).uniform(size=(2000, 100))
    assert 0.94 < np.mean([low <= 0.1 <= high for _, low, high in (estimate(row, 0.1) for row in draws)]) < 0.975
    assert math.isnan(estimate(draws[0, :10], 0.1).low)
    value, low, high = paired_difference(draws[0] + 1 + 0.01 * draws[1], draws[0], 0.1)
    assert 0.97 < low <= value <= high < 1.03


def test_scheduled_users_have_an_error_rate_too():
    cell, methods = torchbf.Cell(8, 2, 2, population=4), {"zf": torchbf.MultiUserDigital("zf")}
    options = {"samples": 2, "scheduling": {"slots": 3}, "sweep": {"snr_db": [0, 200]}}
    weak, strong = torchbf.compare(methods, cell, metric="ber", **options).records()
    assert (weak["ber"], strong["ber"]) == pytest.approx((0.5, 0), abs=1e-3)
    with pytest.raises(ValueError, match="a sample is a whole cell"):
        torchbf.compare(methods, cell, metric="outage", **options)
