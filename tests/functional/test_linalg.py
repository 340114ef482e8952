"""Factorisations in parts, and constants that are made once."""

import pytest
import torch

from tests.helpers import gaussian
from torchbf import Frontend
from torchbf.frontend import shared_mask
from torchbf.functional import linalg, project_analog

FUNCTIONS = {
    "eigh": lambda matrix: linalg.eigh(matrix)[0],
    "eigvalsh": linalg.eigvalsh,
    "inverse_cholesky": linalg.inverse_cholesky,
    "positive_inverse": linalg.positive_inverse,
    "shifted_log2det": linalg.shifted_log2det,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_parts_change_no_value_or_gradient(name, monkeypatch):
    rows, results = gaussian(2, 5, 4, 3).requires_grad_(), []
    for limit in (3, 10):
        monkeypatch.setattr(linalg, "MATRICES_AT_ONCE", limit)
        value = FUNCTIONS[name](rows.mH @ rows)
        results.append((value, torch.autograd.grad(value.abs().square().sum(), rows)))
    torch.testing.assert_close(*results)


def test_the_written_out_gradient_of_the_inverse_factor():
    rows = gaussian(2, 4, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: linalg._InverseCholesky.apply(x.mH @ x), rows)


def test_a_mask_is_made_once_and_a_users_copy_cannot_spoil_it():
    frontend, cpu = Frontend(2, "partial", 2), torch.device("cpu")
    with torch.inference_mode():
        first = shared_mask(frontend, 37, cpu)
    frontend.mask(37).fill_(False)
    assert shared_mask(frontend, 37, cpu) is first and first.sum() == 37
    # Made under inference_mode, it can still be saved for a backward pass.
    project_analog(gaussian(37, 2).requires_grad_(), frontend.unquantised()).real.sum().backward()
