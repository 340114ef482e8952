import pytest
import torch

from tests.helpers import FRONTENDS, clustered, gaussian, randomized
from torchbf import Design, Frontend, FullyDigital, functional, networks, spectral_efficiency


@pytest.mark.parametrize("frontend", FRONTENDS)
def test_outputs_are_the_projection_with_a_straight_through_gradient(frontend):
    phases = gaussian(2, 7, frontend.rf_chains).real.requires_grad_()
    layer, exact = networks.AnalogOutput(frontend), (1j * phases).exp()
    output = layer(phases)
    torch.testing.assert_close(output, functional.project_analog(exact, frontend), atol=1e-15, rtol=0)
    torch.testing.assert_close(layer(3 * exact), output)
    (gradient,) = torch.autograd.grad(output.imag.sum(), phases)
    torch.testing.assert_close(gradient, phases.cos() * frontend.mask(7))


def test_holding_the_digital_stage_loses_no_gradient():
    channel, leaves = clustered(), [gaussian(3, n, 3).sgn().requires_grad_() for n in (11, 7)]
    designs = networks.DigitalStage(2)(channel, *leaves, 0.3), functional.complete_design(channel, *leaves, 2, 0.3)
    torch.testing.assert_close(*(torch.autograd.grad(spectral_efficiency(channel, d).sum(), leaves) for d in designs))


def test_distillation_ignores_column_phase_and_order():
    student, teacher = (Design(gaussian(9, 3, seed=s), gaussian(2, 3, 2), gaussian(5, 3, seed=s + 2)) for s in (1, 2))

    def scrambled(design):
        phases = gaussian(3).sgn()
        return Design(
            design.analog_precoder[:, [2, 0, 1]] * phases,
            design.digital_precoder,
            design.analog_combiner.flip(1) * phases,
        )

    distance = functional.design_distance(student, teacher)
    assert 0.2 < distance < 1
    torch.testing.assert_close(functional.design_distance(scrambled(student), teacher), distance)
    torch.testing.assert_close(functional.design_distance(student, scrambled(teacher)), distance)
    assert functional.design_distance(scrambled(teacher), teacher) == pytest.approx(0, abs=1e-12)


def test_distance_by_hand_and_to_a_digital_teacher():
    axes = torch.eye(4).cdouble()
    assert functional.subspace_distance(axes[:, :2], axes[:, 1:3]) == pytest.approx(0.5)
    teacher = FullyDigital(1)(gaussian(2, 3, 6))
    spanning = Design(teacher.precoder[..., 0].T, gaussian(2, 2, 1))
    assert functional.design_distance(spanning, teacher) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("kind", [networks.UnfoldedAscent, networks.GraphNetwork, networks.MultiUserUnfoldedAscent])
def test_gradients_reach_every_weight_and_survive_degenerate_channels(kind):
    torch.manual_seed(0)
    network = randomized(kind(Frontend(3)) if kind.multi_user else kind(2, Frontend(3), Frontend(3, phase_bits=2)))
    channel = clustered(rx=4, dtype=torch.complex64)
    channel[1], channel[2] = 0, channel[2, :1, :1]
    spectral_efficiency(channel, network(channel)).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())


def test_the_graph_network_does_not_mind_the_antennas_order():
    network, channel = randomized(networks.GraphNetwork(2, Frontend(3), Frontend(3))), clustered()
    shuffled = channel.roll((2, 5), (-2, -1))
    torch.testing.assert_close(*(spectral_efficiency(h, network(h)) for h in (channel, shuffled)))
