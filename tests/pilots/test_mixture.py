"""The Gaussian-mixture estimator, and what it shares with ``LinearMmse``."""

import numpy as np
import pytest
import torch

import torchbf
from tests import commands
from tests.helpers import DTYPES, gaussian, seeded, threads
from torchbf import ClusteredChannel, Frontend, IndependentUsers, Sounding, pilots
from torchbf.functional import recovery
from torchbf.functional.mixture import FLOOR, Mixture, conditional_mean, first_mixture, improve_mixture
from torchbf.networks import PilotNetwork
from torchbf.networks.recipes import fingerprint
from torchbf.pilots import GaussianMixture, LinearMmse, mixture

TWO, MODEL = Frontend(2), ClusteredChannel(8, 2, 4, 2)
HYBRID = {"rx": TWO, "rx_antennas": 3}
FITTED = {"linear-mmse": LinearMmse, "gaussian-mixture": GaussianMixture}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def behind_pilots(estimator):
    return pilots.MultiUserEstimateAndSolve(Sounding(2, TWO, 8), estimator)


def covariances(fitted):
    """Toeplitz, from each spectrum's Fourier transform."""
    points = fitted.spectra.shape[1]
    lags = np.subtract.outer(*[np.arange(fitted.antennas)] * 2)
    waves = np.exp(1j * np.pi * lags[..., None] * (2 * np.arange(points) / points - 1)) / fitted.antennas
    return np.moveaxis(waves @ fitted.spectra.numpy().T, -1, 0) + FLOOR * np.eye(fitted.antennas)


def textbook_mean(y, sensing, noise, weights, priors):
    """For columns ``y = sensing @ h + n`` that share a component, where ``n`` has the covariance ``noise``."""
    scatter, means, likelihoods = y @ y.conj().T / y.shape[1], [], []
    for weight, prior in zip(weights, priors, strict=True):
        seen = sensing @ prior @ sensing.conj().T
        power = (np.trace(np.linalg.solve(noise, scatter)) - len(y)) / np.trace(np.linalg.solve(noise, seen))
        for _ in range(3):
            inverse = np.linalg.inv(power * seen + noise)
            power *= np.trace(inverse @ seen @ inverse @ scatter) / np.trace(inverse @ seen)
        total = power * seen + noise
        misfit = np.trace(np.linalg.solve(total, scatter)) + np.log(np.linalg.det(total))
        likelihoods.append(weight * np.exp(-y.shape[1] * misfit.real))
        means.append(power * prior @ sensing.conj().T @ np.linalg.solve(total, y))
    return np.tensordot(likelihoods, means, 1) / sum(likelihoods)


@pytest.mark.parametrize("link", ["users", "digital receiver", "hybrid receiver"])
def test_the_estimate_is_the_conditional_mean(link):
    model = ClusteredChannel(6, 3, 2, 2)
    estimator = GaussianMixture(model, 4, 8, taps=None, rx_components=2)
    sounding = Sounding(2, TWO, 6, **(HYBRID if link == "hybrid receiver" else {}))
    measured = sounding(model.sample(1, 1, dtype=torch.complex128), 0.01, seeded())
    matrices, taps = measured.matrices.numpy(), np.fft.ifft(measured.values[0].numpy(), axis=1, norm="ortho")
    weights, priors = estimator.mixture().weights.numpy(), covariances(estimator.mixture()).conj()
    sensing, blocks = np.vstack([matrix.T for matrix in matrices]), [matrix.T @ matrix.conj() for matrix in matrices]
    if link == "hybrid receiver":
        beams, rx = measured.rx_matrices.numpy().conj().swapaxes(1, 2) / np.sqrt(3), estimator.mixture("rx")
        sensing = np.vstack([np.kron(beam, matrix.T) for beam, matrix in zip(beams, matrices, strict=True)])
        blocks, weights = [np.kron(np.eye(2), block) for block in blocks], np.kron(rx.weights.numpy(), weights)
        priors = [np.kron(receiver, prior) for receiver in covariances(rx).conj() for prior in priors]
    noise, expected = 0.01 * torch.block_diag(*map(torch.tensor, blocks)).numpy(), []
    for tap in taps.swapaxes(0, 1):
        rows = tap.swapaxes(1, 2).reshape(4, -1)
        groups = {"users": np.hsplit(rows, rows.shape[1]), "digital receiver": [rows]}.get(link, [tap.reshape(-1, 1)])
        expected.append(np.hstack([textbook_mean(y, sensing, noise, weights, priors) for y in groups]).T.reshape(3, 6))
    found = estimator(measured, one_receiver=link != "users")[0]
    np.testing.assert_allclose(found, np.fft.fft(expected, axis=0, norm="ortho"), atol=1e-6)


def test_one_component_is_linear_mmse():
    fitted = GaussianMixture(MODEL, 1, 8).mixture()
    values, sensing = Sounding(2, TWO, 8)(MODEL.sample(3, 1, dtype=torch.complex128), 0.1, seeded()).whitened()
    root = torch.linalg.cholesky(fitted.covariances()[0]).mH
    expected = recovery.linear_mmse(values[:, 0], sensing.responses(root.new_ones(1, 1), root)) @ root
    torch.testing.assert_close(conditional_mean(values[:, 0], sensing, fitted, power_steps=0)[0][:, :, 0], expected)


def test_the_fit_climbs_the_likelihood_and_finds_a_known_mixture():
    spectra = torch.zeros(3, 16, dtype=torch.float64)
    spectra[0, 2:4], spectra[1, 7:10], spectra[2, 13] = 4, 8 / 3, 8
    truth, counts = Mixture(torch.tensor([0.5, 0.3, 0.2]).double(), spectra, 8), [750, 450, 300]
    roots = torch.linalg.cholesky(torch.tensor(covariances(truth))).mH
    channels = torch.cat([gaussian(count, 8, seed=count) @ root for count, root in zip(counts, roots, strict=True)])
    units = (channels / channels.norm(dim=-1, keepdim=True)).numpy() * np.sqrt(8)
    grams = units.conj()[:, :, None] * units[:, None] + FLOOR * np.eye(8)
    channels = channels * torch.logspace(-8, 0, 1500)[torch.randperm(1500, generator=seeded()), None]
    fitted, likelihoods = first_mixture(channels, 3), []
    for _ in range(25):
        own = covariances(fitted)
        distances = np.einsum("kij,nji->nk", np.linalg.inv(own), grams).real / 8
        expected = np.log(distances**-8 @ (fitted.weights.numpy() / np.linalg.det(own).real)).mean()
        fitted, likelihood = improve_mixture(channels, fitted)
        assert likelihood.item() == pytest.approx(expected)
        likelihoods.append(expected)
    assert (np.diff(likelihoods) > -1e-9).all()
    order = fitted.spectra.argmax(-1).argsort()
    np.testing.assert_allclose(fitted.weights[order], truth.weights, atol=0.01)
    found, true = (c / c[:, :1, :1] for c in (covariances(fitted)[order], covariances(truth)))
    assert abs(found - true).max() < 0.1


@pytest.mark.parametrize("dtype", DTYPES)
def test_path_loss_and_blocked_users_change_nothing(dtype):
    training, channel = MODEL.sample(20, 0, dtype=dtype), MODEL.sample(3, 1, dtype=dtype)
    channel[0, :, 1] = 0
    faint = torch.cat([torch.zeros_like(training), training * 2.0 ** -torch.arange(10, 30)[:, None, None, None]])
    sounding, estimates = Sounding(2, TWO, 8), []
    for examples, scale in ((training, 1), (faint, 1e-6)):
        estimates.append(GaussianMixture(examples, 4)(sounding(channel * scale, 1e-4 * scale**2, seeded())) / scale)
    assert estimates[0].dtype == dtype and estimates[0][0, :, 1].abs().max() < 0.1
    torch.testing.assert_close(*estimates, atol=1e-3, rtol=0)
    silence = pilots.Measurements(torch.zeros(1, 2, 4, 1, 2, dtype=dtype), sounding.matrices.to(dtype), torch.ones(1))
    assert not GaussianMixture(training, 4)(silence).any()


def test_a_complete_sounding_gives_any_channel():
    channel = gaussian(2, 4, 2, 8, dtype=torch.complex64)
    measured = Sounding(4, TWO, 8, "codebook")(channel, 1e-20, seeded())
    assert torchbf.nmse(channel, GaussianMixture(MODEL, 4, 4)(measured)).max() < 1e-9


def test_the_fit_is_repeatable_and_leaves_the_global_generator_alone(monkeypatch):
    monkeypatch.setattr(mixture, "_MOST_TAPS", 30)
    state, prints = torch.get_rng_state(), []
    for count in (1, 2):
        mixture._fits.clear()
        with threads(count):
            prints.append(fingerprint(GaussianMixture(MODEL, 4, 40)))
    assert prints[0] == prints[1] and torch.equal(state, torch.get_rng_state())
    monkeypatch.setattr(mixture, "fit_toeplitz_mixture", None)
    assert fingerprint(GaussianMixture(MODEL, 4, 40)) == prints[0]


def test_a_planar_model_gives_its_rows():
    model = IndependentUsers(ClusteredChannel(16, 1, 2, 2, 1, tx_rows=4), 2)
    channel = model.sample(32, 1)
    measured = Sounding(3, TWO, 16)(channel, 0.01, seeded())
    planar, linear = (GaussianMixture(model, 32, 128, tx_rows=rows)(measured) for rows in (None, 1))
    assert torchbf.nmse(channel, planar).mean() < 0.8 * torchbf.nmse(channel, linear).mean()


def test_a_planar_arrays_covariances_are_those_of_its_directions():
    fitted, matrix = Mixture(torch.ones(2), gaussian(2, 24).abs(), 6, 2), gaussian(2, 6, 6)
    atoms, hermitian = fitted.atoms(), matrix @ matrix.mH
    torch.testing.assert_close(fitted.covariances(), fitted.times(torch.eye(6, dtype=torch.complex128)))
    torch.testing.assert_close(fitted.along_atoms(hermitian), (atoms @ hermitian @ atoms.mH).diagonal(0, 1, 2).real)


@pytest.mark.slow
def test_a_long_fit_to_a_few_single_paths_stays_bounded():
    channel = ClusteredChannel(8, 1, 1, 1, 1).sample(5, 0)
    estimator = GaussianMixture(channel, iterations=60)
    assert estimator.mixture().spectra.sum(-1).max() < 100
    assert torchbf.nmse(channel, estimator(Sounding(2, TWO, 8)(channel, 1e-4, seeded()))).max() < 0.1


def test_a_files_many_users_are_no_receiver():
    np.save("users.npy", gaussian(3000, 1, 4))
    estimator = GaussianMixture("users.npy", 2, layout="user subcarrier tx", iterations=1)
    assert (estimator.mixture("tx").antennas, estimator.mixture("rx").antennas) == (4, 1)


def test_what_it_cannot_honour_is_refused():
    estimator = GaussianMixture(MODEL, 2, 2)
    for words, attempt in {
        "trained on 8 tx antennas, but the channel has 5": lambda: Sounding(1, TWO, 5)(gaussian(1, 1, 1, 5), 1.0),
        "trained on 2 rx antennas, but the channel has 3": lambda: Sounding(1, TWO, 8, **HYBRID)(
            gaussian(1, 1, 3, 8), 1.0
        ),
        "empty or all zero": lambda: GaussianMixture(torch.zeros(2, 1, 1, 6, dtype=torch.complex64)),
        "8 antennas cannot have 3 rows": lambda: GaussianMixture(MODEL, samples=1, tx_rows=3),
        "layout is for a file": lambda: GaussianMixture(gaussian(2, 1, 1, 6), layout="tx rx subcarrier batch"),
        "components": lambda: GaussianMixture(MODEL, 0),
        "NaN": lambda: GaussianMixture(gaussian(2, 1, 1, 6) * torch.nan),
    }.items():
        with pytest.raises(ValueError, match=words):
            estimator(attempt())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FITTED.values())
@pytest.mark.parametrize("source", ["model", "tensor", "array", "paths", "file"])
def test_a_saved_model_needs_no_training_channels(kind, source, tmp_path):
    training, path = MODEL.sample(4, 0), tmp_path / "training.npy"
    np.save(path, training)
    given = {"model": MODEL, "tensor": training, "array": training.numpy(), "paths": MODEL.sample_paths(4, 0)}
    original = behind_pilots(kind(path, layout="torchbf") if source == "file" else kind(given[source], samples=4))
    torchbf.save_model("model.pt", original)
    path.unlink()
    designs = [each(MODEL.sample(2, 1), generator=seeded()) for each in (original, torchbf.load_model("model.pt"))]
    assert torch.equal(*(design.precoder for design in designs))


@pytest.mark.parametrize("kind", FITTED.values())
def test_other_training_channels_are_another_job(kind):
    def lasting(seed):
        np.save("training.npy", MODEL.sample(4, seed))
        return fingerprint(behind_pilots(kind("training.npy", layout="torchbf"))).partition("-")[0]

    assert lasting(0) == lasting(0) != lasting(1)


@pytest.mark.parametrize(("kind", "argument"), [(GaussianMixture, "components"), (LinearMmse, "taps")])
def test_a_sweep_fits_it_again(kind, argument):
    training, settings = MODEL.sample(8, 0), {"samples": 2, "metric": "nmse", "snr_db": 10}
    sweep = {f"estimator.{argument}": [1, 3]}
    swept = torchbf.compare({"it": behind_pilots(kind(training))}, MODEL, sweep=sweep, **settings)
    alone = torchbf.compare({"it": behind_pilots(kind(training, **{argument: 3}))}, MODEL, **settings)
    assert (swept.samples("it", 1) != swept.samples("it", 3)).all()
    np.testing.assert_array_equal(swept.samples("it", 3), alone.samples("it"))


@pytest.mark.parametrize("name", FITTED)
def test_solve_fits_it_to_a_file_that_is_read_in_the_same_way(name, capsys):
    training, channel = MODEL.sample(6, 0), MODEL.sample(2, 1)
    np.save("training.npy", training.mT), np.save("h.npy", channel.mT)
    command = ["solve", "h.npy", "--layout", "batch subcarrier tx user", "--chains", 2, "--pilot-frames", 2]
    commands.torchbf(*command, "--estimator", name, "--estimator-channels", "training.npy", "-o", "out.npz")
    method = pilots.MultiUserEstimateAndSolve(Sounding(2, TWO, 8), FITTED[name](training), torchbf.MultiUserHybrid(TWO))
    expected = torchbf.compare({"it": method}, channel).samples("it")
    np.testing.assert_allclose(torchbf.load_results("out.npz").arrays["rate"], expected, rtol=1e-4)
    assert "needs --estimator-channels" in commands.refusal(capsys, *command, "--estimator", name)
    assert "fitted to nothing" in commands.refusal(capsys, *command, "--estimator-channels", "training.npy")
    commands.torchbf(*command, "--estimator", name, "--estimator-channels", "h.npy")
    assert "that it is scored on" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_teaches_a_network():
    from lightning import Trainer

    import torchbf_training as training

    users, network = IndependentUsers(ClusteredChannel(8, 1, 4), 2), PilotNetwork(Sounding(2, TWO, 8), profiles=4)
    teacher, baseline = (behind_pilots(GaussianMixture(users, count, 8)) for count in (4, 1))
    module = training.BeamformingModule(network, teacher, {"one Gaussian": baseline}, loss="mix")
    trainer = Trainer(max_epochs=1, enable_progress_bar=False, accelerator="cpu")
    trainer.fit(module, training.ChannelData(users, epoch_samples=4, held_out_samples=4))
    assert trainer.callback_metrics["val/rate"] > 0


@pytest.mark.slow
def test_with_its_defaults_it_comes_within_7_percent_of_the_network():
    users = IndependentUsers(ClusteredChannel(64, 1, 16, 4), 4)
    sounding, ascent = Sounding(2, Frontend(4), 64), torchbf.MultiUserRateAscent(Frontend(4))
    methods = {
        "network": "pilots-2",
        "mixture": pilots.MultiUserEstimateAndSolve(sounding, GaussianMixture(users), ascent),
    }
    network, fitted = torchbf.compare(methods, users, samples=256, snr_db=10, seed=3).records()
    assert network["rate"] < 1.07 * fitted["rate"]
