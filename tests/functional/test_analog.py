import itertools

import numpy as np
import pytest
import torch

from tests.helpers import BACKENDS, FRONTENDS, clustered
from torchbf import Frontend, functional
from torchbf.frontend import phase_settings


def objective(covariance, analog):
    return np.log2(np.linalg.det(np.eye(analog.shape[1]) + analog.conj().T @ covariance @ analog).real)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("frontend", FRONTENDS)
def test_no_single_phase_shifter_can_do_better(frontend, backend):
    covariance = functional.transmit_covariance(clustered(1, tx=5)[0], 0.1)
    analog, history = functional.coordinate_descent_history(
        covariance, frontend, tolerance=1e-12, max_sweeps=300, backend=backend
    )
    reached = objective(covariance.numpy(), analog.numpy())
    assert history[-1] == pytest.approx(reached)
    for (i, j), setting in itertools.product(frontend.mask(5).nonzero(), phase_settings(frontend.phase_bits or 6)):
        changed = analog.numpy().copy()
        changed[i, j] = setting
        assert objective(covariance.numpy(), changed) <= reached + 1e-7


@pytest.mark.parametrize("backend", BACKENDS)
def test_finds_the_brute_force_optimum_of_a_real_rank_one_covariance(backend):
    beam = np.array([0.3, -1.0, 0.7, -0.2, -0.9])
    covariance = np.outer(beam, beam) + 0j
    best = max(objective(covariance, np.array(signs)[:, None]) for signs in itertools.product([1, -1], repeat=5))
    analog = functional.coordinate_descent(torch.tensor(covariance), Frontend(1, phase_bits=1), backend=backend)
    assert objective(covariance, analog.numpy()) == pytest.approx(best)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_phase_shifter_that_nothing_pulls_is_one(backend):
    covariance = torch.diag(torch.tensor([1.0, 2, 3, 0])).cdouble()
    assert (functional.coordinate_descent(covariance, Frontend(1), backend=backend) == 1).all()


def test_projection_picks_the_nearest_setting():
    values = torch.tensor([[0, 2 + 0.1j], [-0.1 - 3j, -1 + 0.9j]])
    assert functional.project_analog(values, Frontend(2, phase_bits=2)).tolist() == [[1, 1], [-1j, -1]]
    assert functional.project_analog(values, Frontend(2, "partial", 1)).tolist() == [[1, 0], [0, -1]]
    assert functional.phase_codes(values, 2).tolist() == [[0, 0], [3, 2]]
