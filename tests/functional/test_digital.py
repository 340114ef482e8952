import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

from tests.helpers import BACKENDS, gaussian
from torchbf import Design, Frontend, functional, spectral_efficiency, transmit_power


@given(st.lists(st.just(0.0) | st.floats(1e-6, 1e6), min_size=1, max_size=8), st.floats(1e-6, 1e6))
def test_water_filling_meets_the_kkt_conditions(gains, power):
    gains = torch.tensor(gains, dtype=torch.float64)
    shares = functional.water_filling(gains, power)
    assert (shares >= 0).all()
    assert shares.sum() == pytest.approx(power if gains.any() else 0, rel=1e-12)
    slopes = gains / (1 + gains * shares)
    np.testing.assert_allclose(slopes[shares > 0], slopes.max(), rtol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_total_power_has_one_water_level(backend):
    channel = gaussian(11, 3, 4) * torch.logspace(0, -1.5, 11)[:, None, None]
    analog = torch.eye(4, dtype=channel.dtype)
    digital = functional.digital_precoder(channel, analog, 2, 0.7, power_constraint="total", backend=backend)
    shares, floors = digital.abs().square().sum(1), torch.linalg.svdvals(channel)[:, :2] ** -2
    level = (shares + floors)[0, 0]
    assert shares.sum() == pytest.approx(11 * 0.7)
    assert (shares == 0).any()
    torch.testing.assert_close(shares, (level - floors).clamp(min=0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_repeated_analog_column_changes_nothing(backend):
    channel, analog = gaussian(3, 4, 6), gaussian(6, 2, seed=1).sgn()
    combiner = gaussian(4, 2, seed=2).sgn()

    def link(v, w):
        digital = functional.digital_precoder(channel @ v, v, 2, backend=backend)
        return Design(v, digital, w, functional.mmse_combiner(channel @ v @ digital, w, backend=backend))

    plain, repeated = link(analog, combiner), link(analog[:, [0, 1, 0]], combiner[:, [1, 1, 0]])
    torch.testing.assert_close(spectral_efficiency(channel, repeated), spectral_efficiency(channel, plain))
    torch.testing.assert_close(transmit_power(repeated), torch.ones(3).double())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("connection", ["full", "partial"])
@pytest.mark.parametrize("constraint", ["subcarrier", "total"])
@pytest.mark.parametrize("power", [0.05, 5.0])
def test_digital_precoder_gradcheck(connection, constraint, power):
    analog = functional.project_analog(gaussian(6, 3, seed=1), Frontend(3, connection))
    inputs = [x.requires_grad_() for x in (gaussian(2, 2, 3), analog, torch.tensor(power).double())]
    assert gradcheck(lambda e, v, p: functional.digital_precoder(e, v, 2, p, power_constraint=constraint), inputs)


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 4, 3)])
def test_eigen_precoder_gradcheck(shape):
    assert gradcheck(lambda h: functional.eigen_precoder(h, 2, 4.0), gaussian(*shape).requires_grad_())


def test_mmse_combiner_gradcheck():
    analog = functional.project_analog(gaussian(4, 2, seed=1), Frontend(2, "partial"))
    inputs = [x.requires_grad_() for x in (gaussian(2, 4, 2), analog, torch.tensor(0.3).double())]
    assert gradcheck(functional.mmse_combiner, inputs)
    assert gradcheck(functional.mmse_combiner, inputs[:1])


@pytest.mark.parametrize("rank", [0, 1])
def test_gradients_are_finite_on_singular_input(rank):
    channel = (gaussian(2, 4, rank) @ gaussian(2, rank, 6, seed=1)).requires_grad_()
    analog = torch.ones(6, 3, dtype=channel.dtype, requires_grad=True)
    digital = functional.digital_precoder(channel @ analog, analog, 2)
    combiner = functional.mmse_combiner(channel @ analog @ digital)
    spectral_efficiency(channel, Design(analog, digital, None, combiner)).backward()
    assert channel.grad.isfinite().all() and analog.grad.isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("rx", "tx", "rank"), [(7, 12, 7), (9, 4, 4), (1, 5, 1), (6, 6, 2), (5, 5, 0), (2, 2, 2)])
def test_mode_gains_and_capacity(rx, tx, rank, backend):
    channel, count = gaussian(2, 11, rx, rank) @ gaussian(2, 11, rank, tx, seed=1), min(rx, tx, 3)
    channel[0, 0] = torch.eye(rx, tx)
    expected = np.linalg.svd(channel.numpy(), compute_uv=False)[..., :count] ** 2
    np.testing.assert_allclose(
        functional.mode_gains(channel * 1e-20, count, backend=backend) * 1e40, expected, atol=1e-11
    )
    rate = spectral_efficiency(channel, Design(None, functional.eigen_precoder(channel, count, 3.0)))
    torch.testing.assert_close(functional.capacity(channel, count, 3.0, backend=backend), rate)
