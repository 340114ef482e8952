"""No estimator is worse than an estimate of zero, and none pays for that where the channel is clear."""

import functools
from dataclasses import replace

import pytest
import torch

import torchbf
from tests.helpers import assert_same_design, gaussian, seeded
from torchbf import ClusteredChannel, Frontend, Sounding, pilots
from torchbf.pilots import GaussianMixture, LeastSquares, LinearMmse, SimultaneousOmp, SparseBayesian

TWO, FOUR = Frontend(2), Frontend(4)
LINKS = {
    "user": (ClusteredChannel(32, 1, 16, 4), Sounding(2, FOUR, 32)),
    "digital receiver": (ClusteredChannel(8, 2, 16, 3), Sounding(4, TWO, 8, "codebook")),
    "hybrid receiver": (ClusteredChannel(8, 3, 8, 3), Sounding(3, TWO, 8, rx=TWO, rx_antennas=3)),
}
ESTIMATORS = {
    LeastSquares: lambda model, taps: LeastSquares(taps),
    LinearMmse: lambda model, taps: LinearMmse(model, 16, taps=taps),
    GaussianMixture: lambda model, taps: GaussianMixture(model, 8, 16, taps=taps, rx_components=2),
    SimultaneousOmp: lambda model, taps: SimultaneousOmp(oversampling=2, taps=taps),
    SparseBayesian: lambda model, taps: SparseBayesian(oversampling=2, taps=taps),
}


@functools.cache
def sounded(model, sounding, snr_db):
    channel = model.sample(128, 1)
    return channel, sounding(channel, 10 ** (-snr_db / 10), seeded())


def error(estimate, channel):
    misses, energies = ((abs(x.numpy(force=True)) ** 2).sum((1, 2, 3)) for x in (estimate - channel, channel))
    return (misses / energies).mean()


def assert_never_worse_than_zero(estimate, model, sounding):
    for snr_db in (-30, -20, -15, -10, -5, 0):
        channel, measured = sounded(model, sounding, snr_db)
        assert error(estimate(measured), channel) < (1.05 if snr_db < 0 else 1), snr_db
    channel, measured = sounded(model, sounding, 20)
    assert error(estimate(measured), channel) <= 1.001 * error(estimate(replace(measured, shrink=False)), channel)


def test_every_estimator_is_listed():
    shipped = [getattr(pilots, name) for name in pilots.__all__]
    kinds = {kind for kind in shipped if isinstance(kind, type) and issubclass(kind, pilots.Estimator)}
    assert kinds - {pilots.Estimator} == set(ESTIMATORS)


@pytest.mark.parametrize("taps", [None, 4])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.mostly_slow
def test_an_estimator_is_never_worse_than_zero(kind, link, taps):
    model, sounding = LINKS[link]
    estimator = ESTIMATORS[kind](model, taps)
    assert_never_worse_than_zero(functools.partial(estimator, one_receiver=link != "user"), model, sounding)


@pytest.mark.parametrize("name", ["pilots-2", "pilots-4"])
@torch.no_grad()
def test_a_networks_estimate_is_never_worse_than_zero(name):
    network = torchbf.pretrained(name)
    assert_never_worse_than_zero(network.estimate_channel, ClusteredChannel(64, 1, 16, 4), network.sounding)


@pytest.mark.parametrize("kind", [GaussianMixture, SimultaneousOmp, SparseBayesian])
@pytest.mark.parametrize(("subcarriers", "snr_db"), [(1, 0), (256, -24)])
def test_a_path_is_kept_that_only_its_direction_or_its_delay_shows(kind, subcarriers, snr_db):
    """All measurements together have too little energy to tell it from noise."""
    channel = torch.ones(16, subcarriers, 1, 32, dtype=torch.complex64)
    measured = Sounding(8, FOUR, 32, "codebook")(channel, 10 ** (-snr_db / 10), seeded())
    estimator = ESTIMATORS[kind](channel[:1] if kind is GaussianMixture else None, 1)
    assert error(estimator(measured), channel) < 0.4


def test_chains_that_repeat_each_other_add_no_noise():
    channel, twice = gaussian(8, 64, 1, 2), torch.ones(1, 2, 2, dtype=torch.complex128)
    heard = (channel + 0.9 * gaussian(8, 64, 1, 2, seed=1)).unsqueeze(1) @ twice
    noise = torch.full((8,), 0.81, dtype=torch.float64)
    both, one = (LeastSquares()(pilots.Measurements(heard[..., :n], twice[..., :n], noise)) for n in (2, 1))
    torch.testing.assert_close(both, one)


def test_without_shrinking_least_squares_is_the_textbooks():
    channel = gaussian(64, 8, 1, 4)
    measured = Sounding(2, TWO, 4, "codebook")(channel, 100.0, seeded())
    assert (LeastSquares()(replace(measured, shrink=False)) - channel).var().item() == pytest.approx(100, rel=0.05)


def test_an_estimator_of_ones_own_is_not_shrunk():
    class Own(pilots.Estimator):
        atoms, recover = LeastSquares.atoms, LeastSquares.recover

    measured = Sounding(2, TWO, 4)(gaussian(2, 3, 1, 4), 100.0, seeded())
    assert torch.equal(Own()(measured), LeastSquares()(replace(measured, shrink=False)))


@pytest.mark.parametrize("multi_user", [False, True])
def test_beams_are_chosen_on_the_estimate_at_full_size(multi_user):
    class Unshrunk(torch.nn.Module):
        def forward(self, measurements, **options):
            return SparseBayesian(taps=2)(replace(measurements, shrink=False), **options)

    def design(estimator):
        method = pilots.MultiUserEstimateAndSolve if multi_user else pilots.EstimateAndSolve
        solver = None if multi_user else torchbf.EigenPhase(1, TWO)
        return method(Sounding(2, TWO, 8), estimator, solver)(gaussian(4, 4, 2, 8), 0.1, generator=seeded())

    assert_same_design(design(SparseBayesian(taps=2)), design(Unshrunk()), 1e-12)


def test_a_comparison_measures_the_shrunk_estimate():
    model, sounding = LINKS["user"]
    method = pilots.MultiUserEstimateAndSolve(sounding, ESTIMATORS[GaussianMixture](model, 8))
    (record,) = torchbf.compare({"it": method}, model, samples=16, snr_db=-20, metric="nmse").records()
    assert record["nmse"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("gain", "snr_db", "most"), [(1, 0, 0.56), (1, -5, 1), (1, -30, 1.05), (1e-3, 20, 1.05)])
def test_a_fitted_estimator_counts_on_the_strength_of_its_training_channels(gain, snr_db, most):
    """At 0 dB the true covariance gives 0.5. Channels that are far weaker than it has seen are still shrunk."""
    channel = gain * gaussian(1000, 1, 1, 16, seed=1)
    measured = Sounding(4, FOUR, 16, "codebook")(channel, 10 ** (-snr_db / 10) * (0.1 if gain < 1 else 1), seeded(2))
    assert error(LinearMmse(gaussian(1000, 1, 1, 16))(measured), channel) < most


def test_the_textbooks_least_squares_in_a_comparison():
    method = pilots.MultiUserEstimateAndSolve(Sounding(4, FOUR, 16, "codebook"), LeastSquares(shrink=False))
    (record,) = torchbf.compare({"it": method}, gaussian(32, 8, 1, 16), snr_db=-10, metric="nmse").records()
    assert record["nmse"] == pytest.approx(10, rel=0.06)


@pytest.mark.filterwarnings("ignore:GaussianMixture's training")
@pytest.mark.parametrize("kind", [LinearMmse, GaussianMixture])
@pytest.mark.parametrize("count", [8, 20, 40])
def test_few_training_channels_of_an_uncalibrated_array_are_better_than_zero(kind, count):
    model, phases = ClusteredChannel(32, 1, 1, 2, 1), gaussian(32, dtype=torch.complex64).sgn()
    channel = model.sample(200, 2) * phases
    assert error(kind(model.sample(count, 1) * phases)(Sounding(4, FOUR, 32)(channel, 0.01, seeded())), channel) < 0.9
