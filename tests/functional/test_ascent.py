import itertools

import pytest
import torch

from tests.helpers import BACKENDS, FRONTENDS, clustered, gaussian
from torchbf import Design, Frontend, functional, spectral_efficiency, user_rates
from torchbf.functional import RateObjective

WEIGHTS = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("constraint", ["subcarrier", "total"])
@pytest.mark.parametrize("connection", ["full", "partial"])
def test_gradients_at_both_ends_equal_autograds(connection, constraint, backend):
    channel, snr = clustered(subcarriers=11), torch.tensor([0.02, 1.0, 50.0], dtype=torch.float64)
    v, w = (functional.project_analog(gaussian(3, n, c), Frontend(c, connection)) for n, c in ((11, 5), (7, 3)))
    leaves = [v.clone().requires_grad_(), w.clone().requires_grad_()]
    rate = spectral_efficiency(
        channel, functional.complete_design(channel, *leaves, 2, snr, power_constraint=constraint)
    )
    expected = torch.autograd.grad(rate.sum(), leaves)
    with torch.inference_mode():
        views = (
            functional.transmitter_view(channel, w, snr, backend=backend),
            functional.receiver_view(channel, v, snr, backend=backend),
        )
        for view, analog, gradient in zip(views, (v, w), expected, strict=True):
            actual = functional.rate_gradient(view, analog, 2, power_constraint=constraint, backend=backend)
            torch.testing.assert_close(tuple(actual), (rate.detach(), gradient))


@pytest.mark.parametrize("backend", BACKENDS)
def test_sum_rate_gradient_equals_autograds_at_convergence(backend):
    channel, analog = gaussian(2, 3, 3, 6) / 2, gaussian(2, 6, 4, seed=1).sgn()
    digital = functional.multi_user_precoder(
        channel @ analog[:, None], analog, weights=WEIGHTS, tolerance=0, max_iterations=500
    )
    leaf = analog.clone().requires_grad_()
    rate = user_rates(channel, functional.scale_to_power(Design(leaf, digital))) @ WEIGHTS
    expected = rate.detach(), *torch.autograd.grad(rate.sum(), leaf)
    actual = functional.sum_rate_gradient(channel, analog, WEIGHTS, 300, backend=backend)
    torch.testing.assert_close(tuple(actual), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "objective", [{"num_streams": 2}, {"weights": WEIGHTS}, {"weights": WEIGHTS, "power_constraint": "total"}]
)
@pytest.mark.parametrize("frontend", FRONTENDS)
def test_kernels_take_the_steps_of_the_torch_path(frontend, objective):
    view, start = clustered(2, 9, 3), functional.project_analog(gaussian(2, 11, frontend.rf_chains), frontend)
    results = []
    for backend in BACKENDS:
        rate = RateObjective(view, **objective, backend=backend)
        if frontend.phase_bits:
            results.append(functional.tabu_search(rate, start, frontend, 15))
        else:
            results.append(functional.climb(rate, start, frontend, [0.5, 0.3, 0.2, 0.1], 0.6))
    torch.testing.assert_close(*results)
    assert (results[0][1] > rate(start)[0]).all()


def test_kernel_equals_torch_where_columns_coincide():
    view, analog = clustered(), gaussian(3, 11, 2).sgn()[..., [0, 1, 0]]
    torch.testing.assert_close(*(tuple(functional.rate_gradient(view, analog, 2, backend=b)) for b in BACKENDS))


def test_tabu_search_comes_close_to_brute_force():
    view, frontend = clustered(20, 2, 2, 5), Frontend(2, phase_bits=1)
    every = torch.tensor(list(itertools.product([1, -1], repeat=10))).reshape(-1, 1, 5, 2).cdouble()
    optimum = functional.rate_gradient(view, every, 2)[0].amax(0)
    _, found = functional.tabu_search(RateObjective(view, 2), gaussian(20, 5, 2), frontend, 60)
    assert (found <= optimum + 1e-9).all()
    assert found.mean() > 0.98 * optimum.mean()


def test_a_step_by_hand():
    analog, previous, gradient = (torch.tensor([[value]]).cdouble() for value in (1, -1j, 5j))
    stepped = functional.ascent_step(analog, previous, gradient, Frontend(1), 1.0, 0.5)
    assert stepped.item() == pytest.approx((1 + 1j) / 2**0.5, abs=1e-6)
