import pytest
import torch

from tests.helpers import seeded
from torchbf.channels import Cell, ProportionalFair, noisy_estimate


def test_users_are_uniform_on_the_disc_with_the_papers_path_loss():
    population = Cell().populate(200, seeded())
    distance = population.distance_km
    assert distance.min() == 0.01 and distance.max() <= 0.2
    assert (distance < 0.1).double().mean() == pytest.approx(0.25, abs=0.01)
    assert population.path_gain[distance == 0.01][0].log10() * 10 == pytest.approx(-52.9)


def test_users_of_one_cluster_share_steering_vectors_and_have_their_path_gain():
    population = Cell(num_tx=8, num_subcarriers=5, num_clusters=1, num_rays=3, population=4).populate(3000, seeded())
    users = population.schedule(seeded(1))
    assert (users.sort().values == torch.arange(4)).all()
    channel = (
        population.channels(users, seeded(2)).dense() / population.path_gain.gather(1, users).sqrt()[:, None, :, None]
    )
    assert channel.abs().square().mean() == pytest.approx(1, rel=0.02)
    assert torch.linalg.matrix_rank(channel[0].flatten(0, 1)) == 3
    assert not torch.allclose(channel[:, 0], channel[:, 1])


def test_fixed_weights_are_inverse_to_simulated_rates():
    population = Cell(num_tx=8, num_subcarriers=1, population=4).populate(1, seeded())
    draws = torch.cat([population.channels(torch.arange(4).repeat(1, 50), seeded(seed)).dense() for seed in range(20)])
    rates = torch.log2(1 + 1e10 / 4 * draws.abs().square().sum(-1)).reshape(-1, 4).mean(0)
    torch.testing.assert_close(
        population.fixed_weights(1e10, 1.0, seeded(2))[0], 4 / rates / (1 / rates).sum(), rtol=0.08, atol=0
    )


def test_proportional_fair_by_hand():
    record = ProportionalFair(torch.tensor([[1.0, 1.0, 2.0]]))
    record.update(torch.tensor([[0, 2]]), torch.tensor([[3.0, 0.0]]))
    record.update(torch.tensor([[0]]), torch.tensor([[8.0]]))
    assert record.average_rates.tolist() == [[5.5, 0, 0]]
    assert record.weights[0].tolist() == pytest.approx([1 / 3, 4 / 3, 4 / 3])


def test_every_user_has_the_same_relative_estimation_error():
    channel = Cell().sample(2, seeded())
    error = noisy_estimate(channel, -10, seeded(1)) - channel
    ratio = error.abs().square().mean((1, 3)) / channel.abs().square().mean((1, 3))
    torch.testing.assert_close(ratio, torch.full((2, 4), 0.1), rtol=0.08, atol=0)
