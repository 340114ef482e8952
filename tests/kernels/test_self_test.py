"""The guard's self-test passes right kernels on awkward input, and stops wrong ones.

The Numba twins stand in for Triton's: they take the same arguments, and round differently from torch.
"""

import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from tests.helpers import gaussian
from torchbf import Frontend, kernels
from torchbf.benchmarks.kernel_calls import Sizes, kernel_calls
from torchbf.kernels import agreement, cpu, self_test

CALLS = {one.name: one for one in kernel_calls(Sizes(8, 4, 2, 3, 2, 3, samples=2), torch.device("cpu"))}


def check(name, twin, *arguments):
    with kernels.default_backend("torch"):
        self_test.check(name, CALLS[name].reference, twin, arguments, twin(*arguments))


def awkward(kind):
    view = gaussian(2, 2, 3, 8)
    return {
        "blocked": view * 0,
        "blocked user": view * torch.tensor([1, 0, 1])[:, None],
        "physical": view * 1e-6,
        "rank one at 60 dB": view[..., :1] * view[:, :1, :1].sgn() * 1e3,
        "repeated gains": torch.eye(3, 8).expand(2, 2, 3, 8) * (1 + 0j),
    }[kind].to(torch.complex64)


@pytest.mark.parametrize("kind", ["blocked", "blocked user", "physical", "rank one at 60 dB", "repeated gains"])
def test_awkward_input_raises_no_alarm(kind):
    view, analog = awkward(kind), gaussian(2, 8, 3, seed=1).sgn().to(torch.complex64)
    analog[1, :, 2] = analog[1, :, 0]
    weights = torch.ones(3, dtype=torch.float64)
    check("coordinate_descent", cpu.coordinate_descent, (view.mH @ view).mean(1), Frontend(3, phase_bits=1), 9, 1e-4)
    check("rate_gradient", cpu.rate_gradient, view, analog, 2, False)
    check("rate_gradient", cpu.rate_gradient, view[..., :3], analog[:, :3], 2, False)
    check("sum_rate_gradient", cpu.sum_rate_gradient, view, analog, weights, 4, False)
    check("climb", cpu.climb, (view, None, 2, 0, False), analog, Frontend(3), (0.5,) * 8, 0.7)
    subarrays = Frontend(3, "partial", 2)
    check("tabu_search", cpu.tabu_search, (view, None, 2, 0, False), analog * subarrays.mask(8), subarrays, 8, 2)


def test_only_a_long_search_may_end_a_little_lower():
    _, reference, (problem, start, frontend, *_), how, _ = CALLS["climb"]

    def stopping_early_passes(step, long_search):
        results = reference(problem, start, frontend, (), 0.5)
        arguments = (problem, start, frontend, (step,), 0.5)
        return agreement.compare(how, reference, arguments, results, long_search=long_search).holds

    with kernels.default_backend("torch"):
        assert stopping_early_passes(0.01, True)
        assert not stopping_early_passes(0.01, False) and not stopping_early_passes(0.3, True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", self_test.COMPARISONS)
def test_an_error_in_any_result_is_caught(name):
    _, reference, arguments, _, _ = CALLS[name]
    check(name, reference, *arguments)
    for place in range(len(tree_flatten(reference(*arguments))[0])):

        def faulty(*given, place=place):
            results, structure = tree_flatten(reference(*given))
            results[place] = results[place] * 1.01
            return tree_unflatten(results, structure)

        with pytest.raises(ArithmeticError, match="disagrees"):
            check(name, faulty, *arguments)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("climb", lambda problem, start, frontend, steps, momentum: cpu.climb(problem, start, frontend, steps, 0.0)),
        ("tabu_search", lambda problem, start, frontend, *_: cpu.tabu_search(problem, start, frontend, 0, 0)),
    ],
)
def test_a_search_that_is_honest_but_wrong_is_caught_even_on_blocked_channels(name, twin):
    (view, *problem), *rest = CALLS[name].arguments
    with pytest.raises(ArithmeticError, match="disagrees"):
        check(name, twin, (view * 0, *problem), *rest)
