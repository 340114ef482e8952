"""Imperfect hardware against its closed forms, and against symbols sent through a real quantiser."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import torchbf
from tests.advice.following import close, one_stream, rates
from tests.helpers import gaussian
from torchbf import CoordinateDescent, Frontend, FullyDigital, Maximize, MultiUserDigital, MultiUserHybrid
from torchbf.impairments import Adc, Dac, GainError, Impairment, PhaseError
from torchbf.objectives import Impaired, MinRate

BEAM, FLAT = CoordinateDescent(1, Frontend(1)), torch.ones(1500, 1, 1, 8, dtype=torch.complex128)


def lloyd_max(bits):
    """The thresholds, the levels and the distortion of the best quantiser of a standard Gaussian."""
    levels = stats.norm.ppf((np.arange(2**bits) + 0.5) / 2**bits, scale=3**0.5)
    for _ in range(400):
        edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
        shares = np.diff(stats.norm._cdf(edges))
        levels = -np.diff(stats.norm._pdf(edges)) / shares
    return edges[1:-1], levels, 1 - shares @ levels**2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("degrees", [10, 40, 90])
def test_phase_errors_leave_their_share_of_a_matched_beam(degrees):
    kept = np.exp(-(np.radians(degrees) ** 2))
    gains = 2 ** rates(BEAM, FLAT, impairments=[PhaseError(degrees)]) - 1
    assert abs(gains.mean() / 8 - kept - (1 - kept) / 8) < 3.5 * stats.sem(gains / 8)


def test_gain_errors_are_lognormal_and_buy_no_power():
    factors = 10 ** (np.random.default_rng(0).normal(0, 3, (4000, 8)) / 20)
    expected = factors.sum(1) ** 2 / np.maximum((factors**2).sum(1), 8)
    gains = 2 ** rates(BEAM, FLAT[:500], impairments=[GainError(3)]) - 1
    assert gains.max() < 8 and stats.ks_2samp(gains, expected).pvalue > 0.01


def test_a_fully_digital_array_has_no_phase_shifters():
    h = gaussian(3, 2, 2, 4)
    close(rates(FullyDigital(1), h, impairments=[PhaseError(40), GainError(3)]), one_stream(h))


@pytest.mark.parametrize("bits", [1, 2, 3, 4, 5, 6, 7])
@pytest.mark.parametrize("converter", [Dac, Adc])
def test_a_converter_on_one_antenna(converter, bits):
    lost, snr = lloyd_max(bits)[2], 10.0**bits
    sinr = (1 - lost) ** 2 * snr / (1 + lost * (1 - lost) * snr)
    sinr = sinr if converter is Dac else (1 - lost) * snr / (1 + lost * snr)
    found = 2 ** rates(FullyDigital(1), FLAT[:1, ..., :1], snr_db=10 * bits, impairments=[converter(bits)]) - 1
    np.testing.assert_allclose(found, sinr, rtol=3e-3 if bits <= 5 else 0.04)


def test_the_rate_is_that_of_symbols_through_real_quantisers():
    """On many subcarriers, the samples in time are Gaussian and nearly uncorrelated, as the model takes them to be."""
    h, noise = gaussian(1, 64, 2, 4) / 2, 0.05
    design, (edges, levels, _) = MultiUserDigital("zf")(h, 1.0, noise), lloyd_max(2)

    def quantised(spectrum):
        samples = np.fft.ifft(spectrum, axis=0)
        size = np.sqrt((abs(samples) ** 2).mean((0, 2), keepdims=True) / 2)
        real, imaginary = (levels[np.searchsorted(edges, part / size)] for part in (samples.real, samples.imag))
        return np.fft.fft(size * (real + 1j * imaginary), axis=0)

    symbols, added = gaussian(2, 64, 2, 1500, seed=1).numpy()
    heard = quantised(h[0].numpy() @ quantised(design.precoder[0].numpy() @ symbols) + noise**0.5 * added)
    gain = (heard * symbols.conj()).mean(-1, keepdims=True) / (abs(symbols) ** 2).mean(-1, keepdims=True)
    sinr = abs(gain[..., 0]) ** 2 / (abs(heard - gain * symbols) ** 2).mean(-1)
    modelled = Impaired([Dac(2), Adc(2)])(h, design, noise).item()
    assert modelled == pytest.approx(np.log2(1 + sinr).mean(0).sum(), rel=0.02)
    assert modelled < 0.7 * torchbf.user_rates(h, design, noise).sum()


def test_several_streams_are_decoded_jointly_in_coloured_noise():
    h, solver = gaussian(2, 3, 4, 6), CoordinateDescent(2, Frontend(3), Frontend(2))
    design, lost = solver(h, 10.0), 0.1175
    beams, combiner = design.analog_precoder.numpy()[:, None], design.analog_combiner.numpy()[:, None]
    combiner, digital = combiner.conj().swapaxes(-1, -2), design.digital_precoder.numpy()

    def outer(x):
        return x @ x.conj().swapaxes(-1, -2)

    def distortion(covariance):
        return lost * (1 - lost) * covariance.mean(1, keepdims=True) * np.eye(covariance.shape[-1])

    between = combiner @ h.numpy() @ beams
    signal = outer((1 - lost) * between @ digital)
    rest = outer(combiner) + outer(between @ np.sqrt(distortion(outer(digital))))
    rest = rest + distortion(signal + rest) / (1 - lost) ** 2
    expected = np.log2(np.linalg.det(np.eye(2) + np.linalg.solve(rest, signal)).real).mean(1)
    close(rates(solver, h, snr_db=10, impairments=[Dac(2), Adc(2)]), expected)


def test_the_converters_bits_reach_the_consumed_power():
    h = gaussian(1, 1, 2, 4)
    for solver, chains in ((FullyDigital(1), (4, 2)), (CoordinateDescent(1, Frontend(2), Frontend(1)), (2, 1))):
        ideal, coarse = (rates(solver, h, metric="consumed_power", impairments=each) for each in ([], [Dac(6), Adc(7)]))
        close(ideal - coarse, 2 * 0.56 * (0.75 * chains[0] + 0.5 * chains[1]))


def test_impairments_of_the_users_own():
    class Backoff(Impairment):
        def transmit_chain(self, power):
            return 0.5, 0.0

    def halved(design, normal):
        return dataclasses.replace(design, digital_precoder=design.digital_precoder / 2)

    h = gaussian(3, 2, 2, 4)
    close(rates(FullyDigital(1), h, impairments=[Backoff(), halved]), one_stream(h, 1 / 16))
    with pytest.raises(TypeError, match="must return a"):
        rates(FullyDigital(1), h, impairments=[lambda design, normal: None])


def test_gradients_pass_through_every_impairment():
    h, goal = gaussian(1, 2, 2, 3), Impaired([PhaseError(10), GainError(1), Dac(2), Adc(3)], draws=2)
    stages = CoordinateDescent(1, Frontend(2), Frontend(1))(h).stages()

    def value(*given):
        return goal(h, torchbf.Design(**dict(zip(stages, given, strict=True))))

    assert torch.autograd.gradcheck(
        value, [stage.clone().requires_grad_() for stage in stages.values()], fast_mode=True
    )


@pytest.mark.slow
def test_maximize_gains_on_errors_that_it_has_not_seen():
    h, base, errors = gaussian(48, 2, 3, 8), MultiUserHybrid(Frontend(4)), [PhaseError(10), Dac(2)]
    methods = {"base": base, "aware": Maximize(Impaired(errors), base, effort=0.15)}
    result = torchbf.compare(methods, h, snr_db=20, impairments=errors, seed=1)
    gain = result.samples("aware") - result.samples("base")
    assert gain.mean() > 4 * stats.sem(gain)


def test_an_impaired_objective_is_that_objective_measured_under_the_impairments():
    h, base, errors = gaussian(3, 2, 3, 8), MultiUserHybrid(Frontend(4)), [Dac(2), Adc(3)]
    close(
        rates(base, h, objective=Impaired(errors, MinRate())), rates(base, h, objective=MinRate(), impairments=errors)
    )
    with pytest.raises(ValueError, match="twice"):
        rates(base, h, objective=Impaired(errors), impairments=errors)


def test_an_impaired_search_ends_no_lower_than_zero_forcing():
    h = gaussian(2, 1, 4, 8)
    h[:, :, 1] = h[:, :, 0] + 0.02 * h[:, :, 1]
    goal = Impaired([Dac(12)], MinRate())
    found, floor = (Maximize(each, MultiUserDigital(), effort=0)(h, 1.0, 1e-5) for each in (goal, MinRate()))
    assert (goal(h, found, 1e-5) >= goal(h, floor, 1e-5) - 1e-6).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Dac(0)", "bits"),
        ("Dac(2), Dac(3)", "twice"),
        ("Dax(2)", "Dac"),
        ("Dac(len('ab'))", "plain numbers"),
        ("Noisy(-3)", "PhaseError"),
        ("PhaseError(-1)", "std_deg"),
    ],
)
def test_a_wrong_impairment_is_named(text, words):
    with pytest.raises(ValueError, match=words):
        rates(BEAM, FLAT[:1], impairments=text)


@pytest.mark.parametrize("hook", ["transmit_chain", "receive_chain"])
def test_a_common_phase_of_the_chains_changes_no_rate(hook):
    turned = type("Turned", (Impairment,), {hook: lambda self, power: ((0.7j + 0 * power).exp(), 0.0)})()
    h, solver, coarse = gaussian(3, 2, 3, 4), CoordinateDescent(2, Frontend(2), Frontend(2)), [Dac(2), Adc(2)]
    for order in ([turned, *coarse], [*coarse, turned]):
        close(rates(solver, h, impairments=order), rates(solver, h, impairments=coarse))


def test_an_impairment_that_does_nothing_or_returns_too_little_is_refused():
    with pytest.raises(TypeError, match="none of design"):
        rates(BEAM, FLAT[:1], impairments=[type("Misspelt", (Impairment,), {"transmit": None})()])
    with pytest.raises(TypeError, match="a gain and a noise power"):
        rates(BEAM, FLAT[:1], impairments=[type("Short", (Impairment,), {"transmit_chain": lambda _, power: power})()])


def test_sensing_is_refused_where_distortion_is_radiated():
    error = torchbf.objectives.SensingError(torchbf.objectives.radar_covariance(8, [0]))
    with pytest.raises(ValueError, match="leave Dac"):
        rates(BEAM, FLAT[:1], objective=error, impairments=[Dac(2)])
    with pytest.raises(ValueError, match="leave Dac"):
        Impaired([Dac(2)], error)
    close(rates(BEAM, FLAT[:1], objective=error, impairments=[Adc(2)]), rates(BEAM, FLAT[:1], objective=error))
