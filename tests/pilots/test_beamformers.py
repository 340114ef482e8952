import pytest
import torch

import torchbf
from tests.helpers import assert_same_design, clustered, gaussian, randomized, seeded
from tests.pilots.cases import PILOT_LIMITED
from torchbf import Frontend, pilots
from torchbf.networks import PilotNetwork
from torchbf.pilots import EstimateAndSolve, LeastSquares, MultiUserEstimateAndSolve, Sounding

TWO = Frontend(2)


@pytest.mark.parametrize("name", PILOT_LIMITED)
def test_what_the_sounding_cannot_see_changes_no_analog_stage(name):
    beamformer, channel = PILOT_LIMITED[name](), clustered(2, 5, 4, 10)
    matrices = beamformer.sounding(channel, 1.0).matrices.detach().transpose(0, 1).flatten(1)
    hidden = 5 * gaussian(*channel.shape, seed=1) @ (torch.eye(10) - matrices @ torch.linalg.pinv(matrices))
    assert hidden.norm() > channel.norm()
    plain, changed, other = (beamformer(given, 10.0) for given in (channel, channel + hidden, channel.flip(0)))
    for stage in {"analog_precoder", "analog_combiner"} & plain.stages().keys():
        torch.testing.assert_close(getattr(changed, stage), getattr(plain, stage))
    assert not torch.allclose(other.analog_precoder, plain.analog_precoder)


def test_complete_and_noiseless_pilots_give_the_solvers_design():
    channel, solver = clustered(2, 3, 2, 6), torchbf.MultiUserHybrid(TWO, "rzf")
    limited = MultiUserEstimateAndSolve(Sounding(3, TWO, 6, "codebook"), LeastSquares(), solver)
    weights = torch.tensor([1.0, 3.0])
    assert_same_design(limited(channel, 2.0, 0.5, weights, pilot_power=1e20), solver(channel, 2.0, 0.5, weights), 1e-6)
    channel, solver = clustered(2, 3, 4, 6), torchbf.CoordinateDescent(2, TWO, TWO)
    limited = EstimateAndSolve(Sounding(6, TWO, 6, "codebook", rx=TWO, rx_antennas=4), LeastSquares(), solver)
    known = solver(channel, 2.0)
    expected = torchbf.functional.complete_design(channel, known.analog_precoder, known.analog_combiner, 2, 2.0)
    assert_same_design(limited(channel, 2.0, pilot_power=1e20), expected, 1e-6)


def test_the_digital_stage_comes_from_a_noisy_frame():
    """With fixed beams and ZF, only that frame's error leaves interference, in proportion to the pilots' noise."""

    class Fixed(pilots.MultiUserPilotBeamformer):
        def beams(self, measurements, power, noise, weights):
            return measurements.matrices[:1]

    beamformer = Fixed(Sounding(1, TWO, 2, "codebook"), "zf")
    channel = 10 * beamformer.sounding.matrices.mH.to(torch.complex128).expand(1, 2000, 2, 2)
    for pilot_power, variance in ((None, 0.5 / 4), (50.0, 0.5 / 50)):
        design = beamformer(channel, 4.0, 0.5, pilot_power=pilot_power, generator=seeded())
        leaked = (channel @ design.precoder)[..., 0, 1].abs().square().mean()
        assert leaked == pytest.approx(variance * 4 / 2, rel=0.1)


def test_a_sweep_gives_each_user_its_best_free_beam():
    sounding = Sounding(4, TWO, 8, "codebook")
    beams = sounding.matrices.transpose(1, 2).flatten(0, 1)
    channel = torch.stack([2 * beams[5] + beams[1], 3 * beams[5] + 2 * beams[6]]).conj()[None]
    analog = pilots.MultiUserBeamSweep(sounding)(channel, 1e4).analog_precoder
    torch.testing.assert_close(analog, beams[[1, 5]].T)


def test_a_sweep_of_both_ends_finds_the_paths():
    sounding = Sounding(8, TWO, 8, "codebook", rx=TWO, rx_antennas=4)
    tx, rx = sounding.matrices[[1, 2], :, [0, 1]], sounding.rx_matrices[[1, 2], :, [1, 0]]
    design = pilots.BeamSweep(sounding, 2)((rx.T * torch.tensor([2.0, 1.0]) @ tx.conj())[None], 1e4)
    torch.testing.assert_close((design.analog_precoder, design.analog_combiner), (tx.T, rx.T))


@pytest.mark.parametrize("steps", [0, 4])
def test_every_weight_of_the_network_gets_a_gradient_even_beside_blocked_users(steps):
    network = PilotNetwork(Sounding(2, TWO, 8, learned=True), profiles=4, steps=steps)
    channel = clustered(3, 4, 2, 8, dtype=torch.complex64)
    channel[0], channel[1, :, 0] = 0, 0
    torchbf.user_rates(channel, network(channel, 10.0, generator=seeded())).sum().backward()
    for name, parameter in network.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), name


def test_the_networks_estimate_treats_all_users_alike():
    network = randomized(PilotNetwork(Sounding(2, Frontend(3), 8), profiles=4))
    measured = network.sounding(clustered(2, 4, 3, 8), 0.1, seeded())
    swapped = pilots.Measurements(measured.values.flip(3), measured.matrices, measured.noise)
    ones, weights = torch.ones(2, dtype=torch.float64), torch.ones(2, 3, dtype=torch.float64)
    beams = [network.beams(given, 10 * ones, ones, weights) for given in (measured, swapped)]
    torch.testing.assert_close(beams[1].flip(-1), beams[0], rtol=0, atol=1e-4)


class Misshapen(pilots.MultiUserPilotBeamformer):
    def beams(self, measurements, power, noise, weights):
        return measurements.matrices[0]


SOUNDING, BOTH = Sounding(2, TWO, 6), Sounding(2, TWO, 6, rx=TWO, rx_antennas=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pilots.BeamSweep(2, 1), "sounding must be a Sounding"),
        (lambda: pilots.MultiUserBeamSweep(BOTH), "the sounding must have no rx"),
        (lambda: pilots.BeamSweep(SOUNDING, 1)(gaussian(1, 2, 6), pilot_power=0.0), "pilot_power must be positive"),
        (lambda: EstimateAndSolve(BOTH, LeastSquares(), torchbf.EigenPhase(1, TWO)), "the solver has rx=None"),
        (lambda: EstimateAndSolve(SOUNDING, LeastSquares(), torchbf.MultiUserHybrid(TWO)), "into MultiUserEstimate"),
        (lambda: MultiUserEstimateAndSolve(SOUNDING, LeastSquares(), torchbf.EigenPhase(1, TWO)), "is single-user"),
        (lambda: EstimateAndSolve(SOUNDING, LeastSquares(), pilots.BeamSweep(SOUNDING, 1)), "on a channel tensor"),
        (
            lambda: EstimateAndSolve(SOUNDING, LeastSquares(), torchbf.FullyDigital(1))(gaussian(1, 2, 6)),
            "FullyDigital has no analog precoder",
        ),
        (lambda: Misshapen(SOUNDING)(gaussian(3, 1, 2, 6)), r"must give a complex analog precoder \(3, 6, 2\), got"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
