import numpy as np
import pytest
import torch

from tests.helpers import assert_same_design, clustered
from tests.networks.batch_norms import as_if_trained, normalize
from torchbf import Frontend, OrthogonalMatchingPursuit
from torchbf.networks import ManNet


def literal(end, targets, analog, iterations):
    """The real-valued least-squares problem ``z[k] ≈ B[k] x`` with its Kronecker products written out."""
    antennas, chains = analog.shape
    mask = np.repeat(np.abs(analog).ravel() > 0, 2)
    sizes = np.repeat(np.tile((np.abs(analog) > 0).sum(0), antennas), 2)
    z = [np.stack([target.real, target.imag], -1).ravel() for target in targets]
    loss, results = 0.0, []
    for _ in range(iterations):
        b = []
        for target in targets:
            digital = np.linalg.pinv(analog) @ target
            digital *= np.sqrt(target.shape[1]) / np.linalg.norm(analog @ digital)
            product = np.kron(np.eye(antennas), digital.T)
            b.append(np.kron(product.real, np.eye(2)) + np.kron(product.imag, [[0, -1], [1, 0]]))
        x = np.zeros(2 * antennas * chains)
        for depth, layer in enumerate(end.layers, 1):
            u = np.mean([bk.T @ bk @ x - bk.T @ zk for bk, zk in zip(b, z, strict=True)], 0) * sizes * mask
            w_x, w_u = (weight.detach().numpy().ravel() for weight in (layer.point_weight, layer.gradient_weight))
            y = normalize(layer.norm, w_x * x + w_u * u) * mask
            x = -1 + (np.maximum(y + 0.5, 0) - np.maximum(y - 0.5, 0)) / 0.5
            loss += np.log(depth) * np.mean([np.sum((zk - bk @ x) ** 2) for bk, zk in zip(b, z, strict=True)])
        analog = (np.exp(1j * np.arctan2(x[1::2], x[::2])) * mask[::2]).reshape(antennas, chains)
        results.append(analog)
    best = min(results, key=lambda result: np.linalg.norm(targets - result @ np.linalg.pinv(result) @ targets))
    return best, loss / iterations


@pytest.mark.parametrize("connection", ["full", "partial"])
def test_both_ends_and_the_loss_follow_the_real_valued_equations(connection):
    tx, rx, channel = Frontend(3, connection), Frontend(2, connection), clustered(2)
    network = as_if_trained(ManNet(2, tx, rx, 11, 7, layers=3, iterations=3, training_iterations=3))
    design, loss = network.forward_with_loss(channel)
    assert_same_design(network(channel), design, 0)
    for i, h in enumerate(channel):
        total = 0.0
        for end, link, actual in (
            (network.transmitter, h, design.analog_precoder),
            (network.receiver, h.mH, design.analog_combiner),
        ):
            targets = np.linalg.svd(link.resolve_conj().numpy())[2][:, :2].conj().swapaxes(1, 2)
            start = OrthogonalMatchingPursuit(2, end.frontend)(link).analog_precoder.numpy()
            expected, part = literal(end, targets, start, 3)
            np.testing.assert_allclose(actual[i].detach().numpy(), expected, atol=1e-7)
            total += part
        assert loss[i].item() == pytest.approx(total, rel=1e-8)


def test_the_loss_has_a_finite_gradient_on_degenerate_channels():
    channel = clustered(3, dtype=torch.complex64)
    channel[0], channel[1] = 0, channel[1, :, :1]
    network = ManNet(2, Frontend(3), Frontend(2, "partial"), 11, 7, layers=2)
    network.forward_with_loss(channel)[1].mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert all(end.layers[1].gradient_weight.grad.any() for end in (network.transmitter, network.receiver))


def test_only_an_end_with_phase_shifters_fixes_its_size():
    with pytest.raises(ValueError, match="11 tx antennas, but this network has num_tx=64"):
        ManNet(2, Frontend(3))(clustered())
    with pytest.raises(ValueError, match="7 rx antennas, but this network has num_rx=32"):
        ManNet(2, Frontend(3), Frontend(3), num_tx=11)(clustered())
    assert ManNet(2, Frontend(3), num_tx=11)(clustered()[0]).combiner.shape == (5, 7, 2)
