"""What is known of a channel, against the closed forms, and the digital stages that are made from it."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchbf
from tests.advice.following import APART, close, rates, shared
from tests.helpers import ROOT, gaussian, seeded
from torchbf import ClusteredChannel, Frontend, IndependentUsers, MultiUserHybrid, csi
from torchbf.io.config import read_config

USERS = IndependentUsers(ClusteredChannel(8, 1, 2, num_clusters=2), 2)
PAPER = MultiUserHybrid(Frontend(2))


def correlation(speed_kmh, delay_s, carrier_hz):
    return special.j0(2 * np.pi * speed_kmh / 3.6 * carrier_hz / 299_792_458 * delay_s)


@pytest.mark.parametrize("motion", [(0, 1e-3, 28e9), (3, 1e-3, 28e9), (30, 1e-3, 28e9), (5, 2e-3, 60e9)])
def test_an_outdated_channel_follows_the_bessel_function(motion):
    paths = ClusteredChannel(4, 2, 2).sample_paths(3000, seed=0)
    now, old = paths.dense().numpy(), csi.Outdated(*motion)(paths, seeded(1)).dense().numpy()
    energy, expected = np.vdot(now, now).real, correlation(*motion)
    assert np.vdot(now, old) / energy == pytest.approx(expected, abs=0.03)
    assert np.vdot(old - now, old - now).real / energy == pytest.approx(2 * (1 - expected), abs=0.06)


def test_each_path_has_its_own_doppler_shift():
    paths = ClusteredChannel(4, 2, 2).sample_paths(200, seed=0, dtype=torch.complex128)
    ratio = (csi.Outdated(3.6, 1e-3, 29_979_245_800)(paths, seeded()).gains / paths.gains).numpy()
    close(abs(ratio), 1)
    cosines = np.angle(ratio) / (2 * np.pi * 0.1)
    assert stats.kstest(cosines.ravel(), stats.arcsine(-1, 2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(cosines[:, 0], cosines[:, 1])[0, 1]) < 0.2


@pytest.mark.parametrize(("bits", "columns"), [(0, 3), (1, 2), (4, 4), (10, 8), (40, 4)])
def test_feedback_misses_by_the_beta_function_and_keeps_the_norm(bits, columns):
    truth = gaussian(4000, 1, 2, columns, seed=3) * torch.tensor([[1], [1e-6]])
    true, fed = truth.numpy(), csi.Feedback(bits)(truth, seeded()).numpy()
    close(np.linalg.norm(fed, axis=-1), np.linalg.norm(true, axis=-1))
    missed = 1 - abs((true.conj() * fed).sum(-1)) ** 2 / np.linalg.norm(true, axis=-1) ** 4
    assert missed.mean() == pytest.approx(2**bits * special.beta(2**bits, columns / (columns - 1)), rel=0.03)


def test_feedback_is_distributed_as_the_search_of_a_random_codebook():
    truth, words = gaussian(3000, 1, 1, 3, seed=3), gaussian(3000, 1, 8, 3, seed=4)
    direction, words = (rows / rows.norm(dim=-1, keepdim=True) for rows in (truth, words))
    nearest = words.gather(2, (words @ direction.mH).abs().argmax(2, True).expand(-1, -1, 1, 3))
    fed, probe = csi.Feedback(3)(direction, seeded()), gaussian(3000, 1, 1, 3, seed=5)
    across = probe - direction * (probe @ direction.mH)  # what a zero-forcing beam for another user leaks along
    for other in (direction, across / across.norm(dim=-1, keepdim=True)):
        assert stats.ks_2samp((fed @ other.mH).abs().flatten(), (nearest @ other.mH).abs().flatten()).pvalue > 0.01


def test_feedback_of_a_blocked_user_is_zero():
    assert not csi.Feedback(4)(torch.zeros(1, 1, 2, 3, dtype=torch.complex64), seeded()).any()


def test_earlier_channels_tend_to_the_covariance_of_the_paths():
    paths = ClusteredChannel(4, 1, 1).sample_paths(1, seed=0, dtype=torch.complex128)
    rows, steering = csi.LongTerm(3000)(paths, seeded())[0, :, 0].numpy(), paths.tx_steering[0].numpy()
    powers = (paths.gains * paths.rx_steering[:, 0]).abs().square().numpy()
    expected = steering * powers @ steering.conj().T
    np.testing.assert_allclose(rows.conj().T @ rows / 3000, expected, atol=0.06 * abs(expected).max())


def test_the_short_form_is_the_same_error():
    np.testing.assert_array_equal(
        rates(PAPER, USERS, samples=3, csi=csi.Noisy(-5)), rates(PAPER, USERS, samples=3, csi_error_db=-5)
    )


def test_stored_estimates_may_be_a_tensor_or_an_array():
    truth, estimate = gaussian(3, 2, 2, 4), gaussian(3, 2, 2, 4) + 0.5 * gaussian(3, 2, 2, 4, seed=1)
    expected = torchbf.user_rates(truth, PAPER(estimate)).sum(-1)
    for given in (estimate, estimate.numpy()):
        close(rates(PAPER, truth, estimates=given), expected)
    with pytest.raises(ValueError, match="estimates"):
        rates(PAPER, truth, estimates=estimate[:2])


def test_a_function_of_the_users_cannot_change_the_truth():
    def swapped(channel, generator):
        return channel.copy_(channel.flip(-2))

    truth = gaussian(3, 2, 2, 4)
    expected = torchbf.user_rates(truth, PAPER(truth.flip(-2))).sum(-1)
    close(rates(PAPER, truth, csi=swapped), expected)
    assert torch.equal(truth, gaussian(3, 2, 2, 4))


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda h, g: h[..., :2], "shape"), (lambda h, g: h.real, "complex"), (lambda h, g: h / 0, "not finite")],
)
def test_a_wrong_estimate_is_refused(function, words):
    with pytest.raises(ValueError, match=f"csi .*{words}"):
        rates(PAPER, gaussian(3, 2, 2, 4), csi=function)


@pytest.mark.parametrize("known", [csi.Outdated(3, 1e-3, 28e9), csi.LongTerm(2)])
def test_a_tensor_has_no_paths_to_turn(known):
    with pytest.raises(TypeError, match="needs paths"):
        known(gaussian(1, 2, 2, 4))
    with pytest.raises(ValueError, match="needs paths"):
        rates(PAPER, gaussian(1, 2, 2, 4), csi=known, digital_csi=csi.Exact())


@pytest.mark.parametrize(
    "solver",
    [
        *(MultiUserHybrid(Frontend(3), digital=scheme) for scheme in ("wmmse", "zf", "rzf", "mrt")),
        torchbf.MultiUserDigital("zf"),
        torchbf.CoordinateDescent(2, Frontend(3), power_constraint="total"),
        torchbf.FullyDigital(2),
    ],
    ids=repr,
)
def test_the_digital_stage_is_made_again_by_the_methods_own_scheme(solver):
    truth = gaussian(3, 2, 2, 6)
    np.testing.assert_allclose(rates(solver, truth, digital_csi=csi.Exact()), rates(solver, truth), rtol=1e-3)


def test_zero_forcing_on_the_present_channel_behind_old_beams():
    truth, old, solver = gaussian(3, 1, 2, 6), gaussian(3, 1, 2, 6, seed=1), MultiUserHybrid(Frontend(2), digital="zf")
    beams = solver(old, 1e4).analog_precoder.numpy()[:, None]
    costs = (abs(beams @ np.linalg.inv(truth.numpy() @ beams)) ** 2).sum(-2)[:, 0]
    level = (1e4 + costs.sum(-1, keepdims=True)) / 2
    close(rates(solver, truth, snr_db=40, estimates=old, digital_csi=csi.Exact()), np.log2(level / costs).sum(-1))


def test_a_fully_digital_array_is_designed_anew():
    close(rates(torchbf.MultiUserDigital(), APART, csi_error_db=10, digital_csi=csi.Exact()), shared())


def test_each_setting_has_its_own_random_stream():
    """A setting that draws numbers but changes nothing leaves the others' draws as they were."""
    idle = {"csi": csi.Noisy(-200), "digital_csi": csi.Noisy(-200), "impairments": "GainError(0)"}
    active = {"csi": csi.Noisy(-3), "digital_csi": csi.Feedback(2), "impairments": "PhaseError(30)"}
    for name, value in active.items():
        others = {key: own for key, own in idle.items() if (name, key) != ("csi", "digital_csi")}
        others |= {name: [others[name], value] if name == "impairments" else value}
        close(rates(PAPER, USERS, samples=3, **others), rates(PAPER, USERS, samples=3, **{name: value}), rtol=2e-3)


def test_the_chunks_do_not_change_the_draws():
    settings = {"csi": "Outdated(9, 1e-3, 28e9)", "digital_csi": "Feedback(3)", "impairments": "PhaseError(20)"}
    close(rates(PAPER, USERS, samples=7, **settings)[:2], rates(PAPER, USERS, samples=2, **settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("panel", "value", "method", "independent"),
    [
        ("Imperfect phase shifters", 0, "MultiUserRateAscent", 22.69),
        ("Both stages 5 ms old", 30, "MultiUserRateAscent", 3.96),
        ("Analog stage 5 ms old", 30, "MultiUserRateAscent", 13.49),
        ("Long-term analog stage", 16, "MultiUserHybrid", 15.71),
        ("Long-term analog stage", 16, "MultiUserRateAscent", 15.48),
    ],
)
def test_the_shipped_comparison_agrees_with_an_independent_simulation_of_48_slots(panel, value, method, independent):
    config = read_config(ROOT / "configs/compare/robustness.yaml")
    own = config["panels"][panel]
    settings = own | {"sweep": own["sweep"] | {"values": [value]}, "snr_db": config["snr_db"], "samples": 128}
    model = IndependentUsers(ClusteredChannel(**config["channel"]["init_args"]["model"]["init_args"]), 4)
    found = torchbf.compare({"it": getattr(torchbf, method)(Frontend(4))}, model, **settings).samples("it", value)
    assert abs(found.mean() - independent) < 2.5 * found.std() * (1 / 48 + 1 / 128) ** 0.5


def test_the_nmse_of_a_fully_digital_array_is_that_of_what_it_designs_on():
    digital, settings = torchbf.MultiUserDigital(), {"samples": 3, "metric": "nmse"}
    assert not rates(digital, USERS, csi="Noisy(-5)", digital_csi="Exact()", **settings).any()
    close(rates(digital, USERS, digital_csi=lambda h, generator: h / 2, **settings), 0.25)
