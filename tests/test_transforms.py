"""A user's network on our layers under ``torch.func`` and ``torch.compile``, against plain autograd."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jvp, vmap
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

from tests.helpers import assert_same_design, seeded
from torchbf import ClusteredChannel, CoordinateDescent, Design, Frontend, functional, networks

PATHS = ClusteredChannel(6, 3, 4).sample_paths(2, seeded(), dtype=torch.complex128)
CASES = {
    "one user": (False, PATHS.dense()),
    "paths": (False, PATHS),
    "several users": (True, PATHS.dense()[..., :2, :]),
}


class Network(nn.Module):
    def __init__(self, multi_user):
        super().__init__()
        torch.manual_seed(0)
        self.multi_user, self.body = multi_user, nn.Sequential(nn.Linear(36, 18), nn.Tanh()).double()
        self.tx, self.rx = (
            networks.AnalogOutput(Frontend(2, phase_bits=3)),
            networks.AnalogOutput(Frontend(2, "partial")),
        )
        self.digital = networks.MultiUserDigitalStage() if multi_user else networks.DigitalStage(2)

    def forward(self, channel):
        """The summed rate."""
        features = networks.covariance_features(functional.transmit_covariance(channel))
        phases = 3 * self.body(features).unflatten(-1, (9, 2))
        if self.multi_user:
            return functional.user_rates(channel, self.digital(channel, self.tx(phases[..., :6, :]))).sum()
        design = self.digital(channel, self.tx(phases[..., :6, :]), self.rx(phases[..., 6:, :]))
        return functional.spectral_efficiency(channel, design).sum()


def rate_and_gradients(network, channel):
    rate = network(channel)
    return rate, torch.autograd.grad(rate, list(network.parameters()))


@pytest.mark.parametrize("case", CASES)
def test_function_transforms(case):
    multi_user, channel = CASES[case]
    network = Network(multi_user)
    weights, (_, expected) = dict(network.named_parameters()), rate_and_gradients(network, channel)

    def rate(weights, channel=channel):
        return functional_call(network, weights, (channel,))

    assert_close(list(grad(rate)(weights).values()), list(expected))
    slope = jvp(rate, (weights,), (dict(zip(weights, expected, strict=True)),))[1]
    assert_close(slope, sum(gradient.square().sum() for gradient in expected))
    if case == "one user":
        each = vmap(grad(rate), (None, 0))(weights, channel)
        assert_close([gradients.sum(0) for gradients in each.values()], list(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "backend"), [("one user", "inductor"), ("paths", "eager"), ("several users", "eager")]
)
def test_compiled_networks(case, backend):
    multi_user, channel = CASES[case]
    network, counters = Network(multi_user), torch._dynamo.utils.counters
    torch.compiler.reset()
    counters.clear()
    assert_close(
        rate_and_gradients(torch.compile(network, backend=backend), channel), rate_and_gradients(network, channel)
    )
    assert counters["stats"]["unique_graphs"] > 0


@pytest.mark.slow
def test_a_compiled_solver_keeps_its_kernels():
    solver = CoordinateDescent(2, Frontend(2), Frontend(2))
    assert_same_design(torch.compile(solver, backend="eager")(PATHS.dense()), solver(PATHS.dense()), 0)


def test_a_design_is_a_tree_of_its_tensors():
    design = replace(CoordinateDescent(2, Frontend(2))(PATHS), kind="single-user")
    assert list(map(id, tree_leaves(design))) == list(map(id, design.stages().values()))
    gradient = grad(lambda design: functional.transmit_power(design).sum())(design)
    assert isinstance(gradient, Design) and gradient.kind == "single-user" and gradient.analog_combiner is None
    assert_close(gradient.digital_precoder, 2 * design.analog_precoder.mH.unsqueeze(-3) @ design.precoder)
    assert_close(
        vmap(functional.spectral_efficiency)(PATHS.dense(), design), functional.spectral_efficiency(PATHS, design)
    )


def test_paths_are_a_tree_too():
    axes = tree_map(lambda tensor: None if tensor is PATHS.frequencies else 0, PATHS)
    assert_close(vmap(lambda paths: paths.dense(), (axes,))(PATHS), PATHS.dense())
    gradient = grad(lambda paths: paths.dense().abs().square().sum())(PATHS)
    # The energy is quadratic in the gains, so by Euler's theorem they and their gradient give twice its value.
    assert_close((gradient.gains.conj() * PATHS.gains).real.sum(), 2 * PATHS.dense().abs().square().sum())
