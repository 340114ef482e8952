import numpy as np
import pytest
import torch

from tests.helpers import BACKENDS, DTYPES, FRONTENDS, clustered, gaussian, seeded
from torchbf import ClusteredChannel, CoordinateDescent, Design, Frontend, FullyDigital, spectral_efficiency
from torchbf.benchmarks import literal


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("tx", "rx"), list(zip(FRONTENDS, [*FRONTENDS[1:], None], strict=True)))
def test_equals_the_literal_algorithm(tx, rx, backend):
    channel = clustered()
    design = CoordinateDescent(2, tx, rx, backend=backend)(channel, 3.0, 0.5)
    rates = spectral_efficiency(channel, design, 0.5)
    masks = tx.mask(11).numpy(), rx and rx.mask(7).numpy()
    for i, h in enumerate(channel.numpy()):
        v_rf, v_d, w_rf, w_d = literal.single_user(h, 2, *masks, 3.0, 0.5, (tx.phase_bits, rx and rx.phase_bits))
        np.testing.assert_allclose(design.analog_precoder[i], v_rf, atol=1e-8)
        # A stream's phase is free, and cancels between its precoder and its combiner.
        expected = v_rf @ v_d @ (w_rf @ w_d).conj().swapaxes(1, 2)
        np.testing.assert_allclose(design.precoder[i] @ design.combiner[i].mH, expected, atol=1e-8)
        assert rates[i] == pytest.approx(literal.spectral_efficiency(h, v_rf @ v_d, w_rf @ w_d, 0.5))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("rx", "streams", "chains", "bound", "shares"),
    [
        (32, 2, 4, 15.6, {("full", None): 0.952, ("partial", None): 0.713, ("full", 1): 0.761, ("full", 2): 0.896}),
        (8, 8, 8, 20.1, {("full", None): 0.939, ("partial", None): 0.681, ("full", 1): 0.777}),
    ],
)
@pytest.mark.mostly_slow
def test_reference_rates_at_the_papers_settings(rx, streams, chains, bound, shares, dtype):
    channel = ClusteredChannel(64, rx, 64).sample(100, seeded(), dtype=dtype)
    digital = spectral_efficiency(channel, FullyDigital(streams)(channel)).mean()
    assert digital == pytest.approx(bound, rel=0.015)
    for hardware, share in shares.items():
        frontend = Frontend(chains, *hardware)
        design = CoordinateDescent(streams, frontend, frontend if chains < rx else None)(channel)
        assert spectral_efficiency(channel, design).mean() / digital == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("power", [1e-4, 1.0, 1e6])
def test_line_of_sight_reaches_the_array_gain(power, dtype, backend):
    channel = ClusteredChannel(16, 8, 3, num_clusters=1, num_rays=1).sample(4, seeded(), dtype=dtype)
    solver = CoordinateDescent(2, Frontend(3), Frontend(2), backend=backend)
    capacity = torch.log2(1 + power * channel[:, 0].abs().double().square().sum((1, 2)))
    rate = spectral_efficiency(channel, solver(channel, power))
    torch.testing.assert_close(rate.double(), capacity, rtol=5e-3, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("frontend", FRONTENDS)
def test_history_rises_at_both_ends(frontend, backend):
    solver = CoordinateDescent(2, frontend, frontend, max_sweeps=12, tolerance=0, backend=backend)
    for history in solver.history(clustered(dtype=torch.complex64), torch.tensor([1e-4, 1, 1e6])):
        assert history.shape == (3, 13)
        assert (history.diff() >= 0).all()
        assert (history[:, -1] > history[:, 0]).all()


def test_total_power_beats_equal_power_on_a_faded_band():
    channel = clustered() * torch.logspace(0, -2, 5)[:, None, None]
    rates = [
        spectral_efficiency(channel, CoordinateDescent(2, Frontend(3), power_constraint=kind)(channel))
        for kind in ("subcarrier", "total")
    ]
    assert (rates[1] > 1.05 * rates[0]).all()


def test_gradients_reach_the_channel():
    channel = clustered().requires_grad_()
    spectral_efficiency(channel.detach(), CoordinateDescent(2, Frontend(3))(channel)).sum().backward()
    assert channel.grad.isfinite().all()


def test_impossible_requests_are_named():
    with pytest.raises(ValueError, match="num_streams=3 is more than rx's rf_chains=2"):
        CoordinateDescent(3, Frontend(4), Frontend(2))
    with pytest.raises(ValueError, match="rx has rf_chains=4, more than its 3 antennas"):
        CoordinateDescent(2, Frontend(4), Frontend(4))(gaussian(1, 3, 8))
    with pytest.raises(ValueError, match="num_streams=4 is more than a channel of 3 rx"):
        CoordinateDescent(4, Frontend(4))(gaussian(1, 3, 8))
    with pytest.raises(TypeError, match="tx must be a Frontend"):
        CoordinateDescent(2, 4)
    with pytest.raises(ValueError, match="backend must be one of"):
        CoordinateDescent(2, Frontend(4), backend="fast")
    with pytest.raises(ValueError, match=r"overflows torch\.complex64 in sample 0"):
        CoordinateDescent(2, Frontend(4))(gaussian(1, 3, 8, dtype=torch.complex64), 1e60)


def test_rates_stay_finite_at_an_absurd_snr():
    channel = clustered(8, dtype=torch.complex64)
    design = CoordinateDescent(2, Frontend(3))(channel, 1e20)
    repeated = Design(design.analog_precoder, design.digital_precoder[..., [0, 0]])
    assert (spectral_efficiency(channel, repeated) > 60).all()
