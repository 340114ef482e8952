"""The compiled products and rate under autograd, against finite differences and the torch path."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import gaussian
from torchbf import kernels
from torchbf.functional import apply_digital, effective_channel
from torchbf.functional.subspace_rate import subspace_rate


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (effective_channel, [(2, 3, 2, 5), (2, 5, 3)]),
        (effective_channel, [(3, 2, 5), (2, 5, 1)]),
        (apply_digital, [(2, 3, 4, 2), (3, 2, 3)]),
        (subspace_rate, [(9, 4, 2), (9, 4, 2)]),
        (subspace_rate, [(3, 4, 2), (1, 4, 3)]),
        (lambda received: subspace_rate(received, None), [(3, 2, 3)]),
        (lambda received: subspace_rate(received, received.square()), [(2, 4, 2)]),
    ],
)
def test_first_and_second_derivatives(function, shapes):
    inputs = [gaussian(*shape, seed=seed).requires_grad_() for seed, shape in enumerate(shapes)]
    with kernels.default_backend("torch"):
        expected = function(*inputs)
    actual = function(*inputs)
    assert type(actual.grad_fn) is not type(expected.grad_fn)
    torch.testing.assert_close(actual, expected)
    assert gradcheck(function, inputs, fast_mode=True, check_batched_grad=True)
    assert gradgradcheck(function, inputs, fast_mode=True)
    plain, recorded = (torch.autograd.grad(function(*inputs).real.sum(), inputs, create_graph=c) for c in (False, True))
    torch.testing.assert_close(plain, recorded)


def test_combiners_that_lose_rank_get_the_torch_paths_rate_and_gradient():
    received, combiner = gaussian(4, 5, 3), gaussian(4, 5, 3, seed=1)
    combiner[0, :, 1], combiner[1, :, 2], combiner[2] = 0, 2j * combiner[1, :, 0], 0
    combiner[3, :, 0] *= 1e-9
    inputs, results = [received.requires_grad_(), combiner.requires_grad_()], []
    for backend in ("auto", "torch"):
        with kernels.default_backend(backend):
            rate = subspace_rate(*inputs)
            results.append((rate, *torch.autograd.grad(rate.sum(), inputs)))
    torch.testing.assert_close(*results)
