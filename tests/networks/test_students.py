"""The unfolded WMMSE against its equations, and what the students learn."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbf
from tests.advice.following import close, rates
from tests.helpers import gaussian
from torchbf import Frontend, IndependentUsers, MultiUserDigital, MultiUserHybrid, RayleighChannel, user_rates
from torchbf.networks import UnfoldedWmmse

USERS = IndependentUsers(RayleighChannel(4, 1), 4)


def literal(h, power, weights, sizes):
    """The published layers at noise 1, one user at a time: the last precoder at full power, and each layer's rate."""
    v, found = h.conj().T * power**0.5 / np.linalg.norm(h), []
    for layer in sizes:
        heard = (abs(h @ v) ** 2).sum(1) + 1
        u, w = np.diag(h @ v) / heard, heard / (heard - abs(np.diag(h @ v)) ** 2)
        a = sum(weights[i] * w[i] * abs(u[i]) ** 2 * np.outer(h[i].conj(), h[i]) for i in range(len(h)))
        for size in layer:
            v = v - size * np.stack(
                [2 * a @ v[:, i] - 2 * weights[i] * w[i] * u[i] * h[i].conj() for i in range(len(h))], 1
            )
            v = v * min(1, power**0.5 / np.linalg.norm(v))
        signal = abs(np.diag(h @ v)) ** 2
        found.append(weights @ np.log2(1 + signal / ((abs(h @ v) ** 2).sum(1) - signal + 1)))
    return v * power**0.5 / np.linalg.norm(v), found


@torch.no_grad()
def test_the_layers_are_the_published_ones():
    h, weights, network = gaussian(1, 1, 3, 4), np.array([0.5, 1.0, 1.5]), UnfoldedWmmse(2, 3).double()
    h = h / h.abs().square().mean().sqrt()
    network.sizes.copy_(gaussian(2, 3).abs())
    design, loss = network.forward_with_loss(h, 10.0, 1.0, torch.from_numpy(weights))
    precoder, layers = literal(h[0, 0].numpy(), 10.0, weights, network.sizes.numpy())
    close(design.precoder[0, 0], precoder)
    close(loss, -sum(layers))


@torch.no_grad()
def test_behind_a_base_it_is_the_digital_network_on_the_beams():
    h, base = gaussian(3, 2, 2, 6), MultiUserHybrid(Frontend(3))
    behind = h @ torch.linalg.qr(base(h).analog_precoder).Q[:, None]
    expected = user_rates(behind, UnfoldedWmmse()(behind)).sum(-1)
    close(rates(UnfoldedWmmse(base=base), h), expected)
    close(rates(UnfoldedWmmse(base=base), h, digital_csi="Exact()"), expected)


def test_the_shipped_weights_beat_their_untrained_network_and_the_linear_precoders():
    methods = {"ours": "unfolded-wmmse", "untrained": UnfoldedWmmse(), "rzf": MultiUserDigital("rzf")}
    ours, *others = (record["rate"] for record in torchbf.compare(methods, USERS, samples=2000, snr_db=10).records())
    assert ours > 9.5 and ours > 1.05 * max(others)


def test_rayleigh_entries_are_independent_gaussians_on_their_taps():
    h = RayleighChannel(3, 2, 4, num_taps=2).sample(4000, seed=0, dtype=torch.complex128).numpy()
    taps = np.fft.ifft(h, axis=1)
    entries = taps[:, :2].reshape(4000, -1) * 2**0.5
    np.testing.assert_allclose(entries.conj().T @ entries / 4000, np.eye(12), atol=0.06)
    assert abs(taps[:, 2:]).max() < 1e-12 and stats.kstest(abs(entries.ravel()) ** 2, "expon").pvalue > 0.01


def test_a_base_that_it_cannot_follow_is_refused():
    with pytest.raises(ValueError, match="single-antenna users"):
        UnfoldedWmmse(base=torchbf.FullyDigital(1))
    with pytest.raises(ValueError, match="each subcarrier's power"):
        UnfoldedWmmse(base=MultiUserHybrid(Frontend(2), power_constraint="total"))
