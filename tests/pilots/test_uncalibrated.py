"""The Gaussian mixture on arrays whose covariances are not Toeplitz."""

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import gaussian, seeded
from torchbf import ClusteredChannel, Frontend, Sounding, pilots
from torchbf.functional.mixture import FullMixture, Mixture, conditional_mean
from torchbf.pilots import GaussianMixture, LinearMmse

RAYS, FOUR = ClusteredChannel(32, 1, 4, 2, 1), Frontend(4)
PHASES = gaussian(32, dtype=torch.complex64).sgn()


def nmse_db(estimator, channel, sounding=None):
    estimate = estimator((sounding or Sounding(4, FOUR, channel.shape[-1]))(channel, 0.01, seeded()))
    return 10 * np.log10(torchbf.nmse(channel, estimate).mean().item())


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_fixed_phase_at_each_antenna_costs_little():
    training, channel = RAYS.sample(512, 0), RAYS.sample(32, 1)
    calibrated, uncalibrated = GaussianMixture(training), GaussianMixture(training * PHASES)
    assert isinstance(calibrated.mixture(), Mixture) and isinstance(uncalibrated.mixture(), FullMixture)
    error = nmse_db(uncalibrated, channel * PHASES)
    assert error < min(-20, nmse_db(calibrated, channel) + 3, nmse_db(LinearMmse(training * PHASES), channel * PHASES))


def test_a_hybrid_receiver_gets_full_covariances_of_its_own():
    model, phases = ClusteredChannel(4, 8, 1, 1, 1), PHASES[:8, None]
    estimator = GaussianMixture(model.sample(256, 0) * phases, 8, rx_components=16)
    assert isinstance(estimator.mixture("tx"), Mixture) and isinstance(estimator.mixture("rx"), FullMixture)
    sounding = Sounding(3, Frontend(2), 4, rx=Frontend(2), rx_antennas=8)
    assert nmse_db(estimator, model.sample(16, 1) * phases, sounding) < -12


def test_full_covariances_give_the_same_estimate_as_equal_toeplitz_ones():
    toeplitz = GaussianMixture(RAYS, 4, 16).mixture()
    full = FullMixture(toeplitz.weights, torch.linalg.cholesky(toeplitz.covariances()).mH)
    values, sensing = Sounding(2, FOUR, 32)(RAYS.sample(3, 1, dtype=torch.complex128), 0.1, seeded()).whitened()
    torch.testing.assert_close(*(conditional_mean(values[:, 0], sensing, each) for each in (toeplitz, full)))


@pytest.mark.slow
def test_too_few_channels_give_a_warning_whose_advice_helps():
    planar = ClusteredChannel(16, 1, 4, 2, 1, tx_rows=4)
    few, channel = planar.sample(48, 0), planar.sample(64, 1)
    sounding = Sounding(2, FOUR, 16)
    with pytest.warns(UserWarning, match="not those of a uniform, calibrated tx array.*give it more, or tx_rows"):
        warned = nmse_db(GaussianMixture(few), channel, sounding)
    for advised in (GaussianMixture(few, tx_rows=4), GaussianMixture(planar.sample(1024, 0))):
        assert nmse_db(advised, channel, sounding) < warned - 1


def test_a_stored_fit_of_either_kind_replaces_the_other(tmp_path):
    training, channel = RAYS.sample(128, 0), RAYS.sample(2, 1)
    fits = [GaussianMixture(examples, 16) for examples in (training, training * PHASES)]
    for stored, examples in zip(fits, (training * PHASES, training), strict=True):
        loaded = GaussianMixture(examples, 16)
        loaded.load_state_dict(stored.state_dict())
        assert nmse_db(loaded, channel) == nmse_db(stored, channel)
    original = pilots.MultiUserEstimateAndSolve(Sounding(4, FOUR, 32), fits[1])
    torchbf.save_model(tmp_path / "model.pt", original)
    assert nmse_db(torchbf.load_model(tmp_path / "model.pt").estimator, channel) == nmse_db(fits[1], channel)
