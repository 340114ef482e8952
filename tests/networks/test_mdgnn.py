import numpy as np
import pytest
import torch

from tests.helpers import assert_same_design, clustered, gaussian, seeded
from tests.networks.batch_norms import as_if_trained, normalize
from torchbf import Frontend, user_rates
from torchbf.networks import MDGNN, MultiUserDigitalStage
from torchbf.networks.batch_norm import BatchNorm

SUBCARRIERS, USERS, ANTENNAS, CHAINS = 5, 3, 6, 4


def build(dimensions, **options):
    torch.manual_seed(0)
    return as_if_trained(MDGNN(Frontend(CHAINS), dimensions, USERS, layers=2, width=7, neighbor_scale=0.7, **options))


def channels():
    return clustered(2, SUBCARRIERS, USERS, ANTENNAS)


def literal_layer(layer, edges):
    """One hyperedge at a time, from the hyperedges that differ from it in one index."""
    weight = layer.weight.detach().numpy()
    result = np.zeros((*edges.shape[:-1], weight.shape[1]))
    for index in np.ndindex(edges.shape[:-1]):
        result[index] = weight[0] @ edges[index]
        for axis in range(len(index)):
            line = edges[(*index[:axis], slice(None), *index[axis + 1 :])]
            result[index] += 0.7 * weight[1 + axis] @ line.mean(0)
    return result


def literal(network, h, power, noise):
    """The network as published, whose last layer runs on every hyperedge before the means are taken."""
    gain = np.mean(np.abs(h) ** 2, (0, 2), keepdims=True)
    unit, level = h * np.sqrt(2 / gain), np.log(1 + ANTENNAS * gain * power / noise) / 2 - 2
    edges = np.stack([unit.real, unit.imag, np.broadcast_to(level, h.shape)], -1)
    if network.dimensions == 2:
        edges = np.concatenate([edges[:, user] for user in range(USERS)], -1)
    if network.dimensions == 4:
        edges = np.stack([edges + offset for offset in np.arange(-2, 2, 4 / CHAINS)], -2)
    for layer, norm in zip(network.body[::3], network.body[2::3], strict=True):
        edges = normalize(norm, np.maximum(literal_layer(layer, edges), 0))
    analog, digital = (literal_layer(head, edges).view(complex) for head in (network.analog_head, network.digital_head))
    analog = np.exp(1j * np.angle(analog.reshape(-1, ANTENNAS, CHAINS).mean(0)))
    digital = digital.mean(1 if network.dimensions == 2 else 2).reshape(SUBCARRIERS, USERS, CHAINS).swapaxes(1, 2)
    return analog, digital * np.sqrt(power) / np.linalg.norm(analog @ digital, axis=(1, 2), keepdims=True)


@pytest.mark.parametrize("dimensions", [2, 3, 4])
@torch.no_grad()
def test_the_design_follows_the_equations_hyperedge_by_hyperedge(dimensions):
    network, channel = build(dimensions), channels()
    design = network(channel, 3.0, 0.5)
    analog, digital = literal(network, channel[1].numpy(), 3.0, 0.5)
    np.testing.assert_allclose(design.analog_precoder[1].numpy(), analog, atol=1e-9)
    np.testing.assert_allclose(design.digital_precoder[1].numpy(), digital, atol=1e-9)


@pytest.mark.parametrize("dimensions", [2, 3, 4])
@pytest.mark.parametrize(("axis", "precoder_axis"), [(1, 1), (2, 3), (3, 2)], ids=["subcarriers", "users", "antennas"])
def test_permuting_an_axis_of_the_graph_permutes_the_precoder(dimensions, axis, precoder_axis):
    network, channel = build(dimensions), channels()
    order = torch.tensor([1, 2, 0, 4, 3, 5])[: channel.shape[axis]]
    actual = network(channel.index_select(axis, order)).precoder
    expected = network(channel).precoder.index_select(precoder_axis, order)
    assert torch.allclose(actual, expected, atol=1e-10) == ((dimensions, axis) != (2, 2))


def test_the_four_dimensional_layers_commute_with_permuting_the_chains():
    network, order = build(4), torch.tensor([2, 0, 3, 1])
    edges = gaussian(2, SUBCARRIERS, USERS, ANTENNAS, CHAINS, 3, dtype=torch.float64)
    torch.testing.assert_close(network.body(edges[..., order, :]), network.body(edges)[..., order, :])


def test_only_two_dimensions_fix_the_number_of_users():
    channel = clustered(1, 2, USERS + 1, 9)
    assert build(3)(channel).precoder.shape == (1, 2, 9, USERS + 1)
    with pytest.raises(ValueError, match="4 users, but this network has num_users=3"):
        build(2)(channel)
    with pytest.raises(ValueError, match="dimensions must be 2, 3 or 4, got 5"):
        build(5)


def test_the_wmmse_stage_follows_the_weights():
    channel, weights = channels(), torch.tensor([1.0, 0.0, 2.0], dtype=torch.float64)
    design = build(2, digital="wmmse")(channel, weights=weights)
    assert_same_design(design, MultiUserDigitalStage()(channel, design.analog_precoder, weights=weights.expand(2, 3)))
    assert (user_rates(channel, design)[:, 1] < 1e-9).all()


def test_users_share_the_power_equally_in_the_first_training_steps_only():
    network, channel = build(2, equal_power_steps=2), channels()

    def shared_equally():
        powers = network(channel, 6.0).precoder.abs().square().sum(-2)
        return torch.allclose(powers, torch.full_like(powers, 2.0))

    assert not shared_equally()
    network.train()
    assert [shared_equally() for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("digital", ["learned", "wmmse"])
def test_gradients_are_finite_with_blocked_users(digital):
    network, channel = build(3, digital=digital, equal_power_steps=1).train(), channels()
    channel[0], channel[1, :, 0] = 0, 0
    user_rates(channel, network(channel)).sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in network.parameters())


def test_batch_norm_learns_what_torchs_does_from_inputs_in_another_precision():
    ours, theirs, generator = BatchNorm(3), torch.nn.BatchNorm1d(3).double(), seeded()
    for training in (True, True, False):
        values = 2 + torch.randn(4, 5, 3, generator=generator, dtype=torch.float64)
        expected = theirs.train(training)(values.mT).mT
        torch.testing.assert_close(ours.train(training)(values), expected, rtol=0, atol=1e-6)
