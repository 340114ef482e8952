import numpy as np
import pytest
import torch

from tests.helpers import gaussian, seeded
from torchbf import ClusteredChannel, Frontend
from torchbf.functional import recovery
from torchbf.functional.user_beams import served_users, user_beams
from torchbf.pilots import LeastSquares, LinearMmse, SimultaneousOmp, Sounding, SparseBayesian, estimators

HYBRID = {"rx": Frontend(2), "rx_antennas": 4}


def error(estimate, channel):
    return ((estimate - channel).norm() / channel.norm()).item()


def on_grid(antennas, points, oversampling=2):
    return np.exp(-2j * np.pi * np.outer(points, np.arange(antennas)) / (oversampling * antennas))


def test_least_squares_has_least_norm_and_weighs_by_the_noise():
    channel = gaussian(2, 3, 2, 6)
    for frames in (2, 5):
        measured = Sounding(frames, Frontend(2), 6)(channel, 0.003, seeded())
        matrices, values = measured.matrices.numpy(), measured.values.numpy()
        heard = sum(values[:, frame] @ np.linalg.pinv(matrix) for frame, matrix in enumerate(matrices))
        projectors = sum(matrix @ np.linalg.pinv(matrix) for matrix in matrices)
        np.testing.assert_allclose(LeastSquares()(measured), heard @ np.linalg.pinv(projectors, 1e-9), atol=1e-8)


@pytest.mark.parametrize("receiver", [{}, HYBRID])
@pytest.mark.parametrize("one_receiver", [False, True])
@pytest.mark.parametrize("taps", [None, 3])
def test_a_complete_sounding_gives_the_channel(receiver, one_receiver, taps):
    channel = gaussian(2, 3, 4, 6) * 1e-6
    measured = Sounding(6, Frontend(2), 6, "codebook", **receiver)(channel, 1e-24, seeded())
    for estimator in (LeastSquares(taps), LinearMmse(gaussian(9, 2, 4, 6), taps=taps), SparseBayesian(1, taps=taps)):
        assert error(estimator(measured, one_receiver), channel) < 1e-4


def test_linear_mmse_is_the_wiener_filter_of_the_training_covariance():
    training = gaussian(40, 1, 1, 6) @ gaussian(6, 6, seed=1)
    training = training / training.norm(dim=-1, keepdim=True)
    measured = Sounding(2, Frontend(2), 6)(gaussian(1, 7, 1, 6, seed=2), 0.2, seeded())
    rows, matrices = training.reshape(40, 6).numpy(), measured.matrices.numpy()
    sensing, values = np.hstack(list(matrices)), np.hstack(list(measured.values[0, :, :, 0].numpy()))
    noise = 0.2 * torch.block_diag(*(measured.matrices.mH @ measured.matrices)).numpy()
    prior, weight = rows.conj().T @ rows, np.linalg.inv(noise)
    seen = sensing.conj().T @ prior @ sensing
    power = (np.trace(values.conj().T @ values @ weight) / 7 - 4) / np.trace(seen @ weight)
    expected = values @ np.linalg.inv(seen + noise / power) @ sensing.conj().T @ prior
    loud = training * torch.logspace(-6, 0, 40)[:, None, None, None]
    np.testing.assert_allclose(LinearMmse(loud)(measured)[0, :, 0], expected, atol=1e-5)


def test_linear_mmse_learns_both_ends_and_reads_files(tmp_path):
    """Every channel is one known path, so a single frame is enough."""
    path = gaussian(4, 1) @ gaussian(1, 6, seed=1)
    np.save(tmp_path / "training.npy", (gaussian(8, 2, 1, 1, seed=2) * path).numpy())
    estimator, channel = (
        LinearMmse(str(tmp_path / "training.npy"), layout="batch subcarrier rx tx"),
        gaussian(2, 3, 1, 1, seed=3) * path,
    )
    assert error(estimator(Sounding(1, Frontend(2), 6, **HYBRID)(channel, 1e-6, seeded()), True), channel) < 1e-2
    with pytest.raises(ValueError, match="trained on 6 tx antennas, but the channel has 5"):
        estimator(Sounding(1, Frontend(2), 5)(gaussian(1, 1, 1, 5), 1.0))
    with pytest.raises(ValueError, match="empty or all zero"):
        LinearMmse(torch.zeros(2, 1, 1, 6, dtype=torch.complex64))


@pytest.mark.parametrize("estimator", [SimultaneousOmp(8, oversampling=2), SparseBayesian(60, oversampling=2)])
def test_noiseless_paths_on_the_grid_are_recovered_exactly(estimator):
    gains = gaussian(2, 8, 3).numpy()
    users = torch.tensor(np.stack([gains[0] @ on_grid(32, [3, 20, 47]), gains[1] @ on_grid(32, [9, 30, 60])], 1))[None]
    assert error(estimator(Sounding(4, Frontend(4), 32)(users, 1e-20, seeded())), users) < 1e-6
    link = torch.tensor(np.einsum("kp,pr,pt->krt", gains[0], on_grid(4, [1, 4, 6]), on_grid(8, [2, 7, 12])))[None]
    assert error(estimator(Sounding(6, Frontend(2), 8, **HYBRID)(link, 1e-20, seeded()), True), link) < 1e-6


def test_a_planar_array_has_a_planar_grid():
    path = ClusteredChannel(16, 1, tx_rows=2).tx_array.steering(torch.tensor([0.5]).asin(), torch.zeros(1)).mH
    channel = gaussian(1, 4, 1, 1, dtype=torch.complex64) * path * torch.tensor([1, 1j]).repeat_interleave(8)
    measured = Sounding(2, Frontend(3), 16)(channel, 1e-12, seeded())
    assert (
        error(SimultaneousOmp(1, tx_rows=2)(measured), channel)
        < 1e-4
        < 0.1
        < error(SimultaneousOmp(1)(measured), channel)
    )
    with pytest.raises(ValueError, match="16 antennas cannot have 3 rows"):
        SimultaneousOmp(tx_rows=3)(measured)


def test_pursuit_stops_each_sample_at_the_noise():
    responses = gaussian(30, 12)
    gains = torch.zeros(2, 200, 30, dtype=torch.complex128)
    gains[0, :, 4], gains[1, :, [7, 9, 20]] = 5 * gaussian(200, seed=1), 5 * gaussian(200, 3, seed=2)
    found = recovery.simultaneous_omp(gains @ responses + 0.9 * gaussian(2, 200, 12, seed=3), responses, 6)
    assert torch.equal(found.abs().sum(1) > 0, gains.abs().sum(1) > 0)


@pytest.mark.parametrize("update", ["em", "mackay"])
@pytest.mark.parametrize(("snapshots", "table_entries"), [(1, 2**20), (5, 2**20), (5, 0)])
def test_sparse_bayesian_learning_is_the_textbook_iteration(update, snapshots, table_entries, monkeypatch):
    monkeypatch.setattr(recovery, "_TABLE_ENTRIES", table_entries)
    responses, values = gaussian(9, 4), 3 * gaussian(snapshots, 4, seed=1)
    phi, y = responses.numpy().T, values.numpy().T
    gamma = np.full(9, np.mean(abs(y) ** 2) * 4 / np.sum(abs(phi) ** 2))
    for _ in range(4):
        sigma = np.linalg.inv(phi.conj().T @ phi + np.diag(1 / gamma))
        mean, variance = sigma @ phi.conj().T @ y, np.diag(sigma).real
        energy = np.mean(abs(mean) ** 2, 1)
        gamma = energy + variance if update == "em" else energy / (1 - variance / gamma)
    np.testing.assert_allclose(recovery.sparse_bayesian(values, responses, 3, update), mean.T, atol=1e-8)


def test_working_in_pieces_changes_nothing(monkeypatch):
    measured = Sounding(2, Frontend(2), 6)(gaussian(3, 4, 2, 6), 0.1, seeded())
    whole = SparseBayesian(2, taps=2)(measured)
    monkeypatch.setattr(estimators, "_WORKING_ENTRIES", 1)
    torch.testing.assert_close(SparseBayesian(2, taps=2)(measured), whole)


def test_chains_go_to_the_users_of_highest_priority():
    priorities = torch.tensor([1.0, 5.0, 3.0])
    assert [served_users(priorities, chains).tolist() for chains in (2, 3, 5)] == [[1, 2], [0, 1, 2], [0, 1, 2, 1, 2]]


@pytest.mark.parametrize("snapshots", [3, 9])
def test_user_beams_are_eigenvectors(snapshots):
    left, right = torch.linalg.qr(gaussian(2, snapshots, 3)).Q, torch.linalg.qr(gaussian(2, 6, 3, seed=1)).Q
    channel = (left * torch.tensor([3.0, 2.0, 1.0])) @ right.mH
    beams = user_beams(channel[None], 3, torch.tensor([[1.0, 2.0]]))[0]
    expected = torch.stack([right[0, :, 0], right[1, :, 0], right[1, :, 1]], 1)
    torch.testing.assert_close((beams.conj() * expected).sum(0).abs(), torch.ones(3, dtype=torch.float64))
