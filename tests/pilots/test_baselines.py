"""The pilot-limited methods are fair baselines: no setting makes them needlessly weak."""

import pytest
import torch

import torchbf
from tests import commands
from tests.helpers import assert_same_design, clustered, gaussian, seeded
from torchbf import ClusteredChannel, Frontend, IndependentUsers, Sounding, pilots
from torchbf.pilots import EstimateAndSolve, LeastSquares, MultiUserBeamSweep, MultiUserEstimateAndSolve

TWO, FOUR = Frontend(2), Frontend(4)
SWEPT = [FOUR, Frontend(4, "partial"), Frontend(4, "full", 1), Frontend(4, "partial", 2)]


class FirstFrame(pilots.MultiUserPilotBeamformer):
    def beams(self, measurements, power, noise, weights):
        return measurements.matrices[:1].expand(len(power), -1, -1)


def users(count, antennas, samples):
    return IndependentUsers(ClusteredChannel(antennas, 1, 4, 4), count).sample(samples, seeded())


@torch.no_grad()
def mean_rate(beamformer, channel, power=10.0, weights=1.0, **options):
    if not beamformer.multi_user:
        return torchbf.spectral_efficiency(channel, beamformer(channel, power, generator=seeded(), **options)).mean()
    design = beamformer(channel, power, 1.0, weights, generator=seeded(), **options)
    return (torchbf.user_rates(channel, design) * weights).sum(-1).mean()


def assert_rising(rates, slack):
    rates = torch.stack(rates)
    assert (rates >= (1 - slack) * rates.cummax(0).values).all(), rates


@pytest.mark.parametrize("count", [5, 8])
@pytest.mark.parametrize(
    "build",
    [
        lambda: torchbf.pretrained("pilots-4"),
        lambda: MultiUserEstimateAndSolve(Sounding(4, FOUR, 64), LeastSquares()),
        lambda: MultiUserBeamSweep(Sounding(4, FOUR, 64, "codebook")),
        lambda: FirstFrame(Sounding(1, FOUR, 64)),
    ],
)
def test_more_users_than_chains_get_the_rate_of_wmmse(build, count):
    channel, default, best = users(count, 64, 16), build(), build()
    best.digital = "wmmse"
    for weights in (1.0, torch.linspace(0, 3, count)):
        assert mean_rate(default, channel, weights=weights) > 0.96 * mean_rate(best, channel, weights=weights)


@pytest.mark.parametrize("digital", ["rzf", "zf", "mrt"])
def test_users_are_left_out_only_for_want_of_chains_and_gradients_pass(digital):
    beamformer, channel = FirstFrame(Sounding(1, TWO, 4, learned=True), digital), gaussian(2, 3, 3, 4)
    if digital != "zf":  # whose water-filling may switch a user off
        assert beamformer(channel[:, :, :2], 0.1, generator=seeded()).digital_precoder.any(-2).all()
    design = beamformer(channel, 10.0, 1.0, torch.tensor([[1.0, 1, 1], [1, 0, 1]]), generator=seeded())
    served = design.digital_precoder.any(-2)
    assert (served.sum(-1) <= 2).all() and not served[1, :, 1].any()
    torchbf.user_rates(channel, design).sum().backward()
    assert beamformer.sounding.phases.grad.isfinite().all() and beamformer.sounding.phases.grad.any()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("hybrid", [False, True])
@pytest.mark.parametrize("frontend", SWEPT)
def test_more_frames_cost_a_sweep_no_rate(frontend, hybrid):
    channel = ClusteredChannel(32, 8, 2).sample(200, seeded())
    receiver = {"rx": frontend, "rx_antennas": 8} if hybrid else {}
    soundings = [Sounding(frames, frontend, 32, "codebook", **receiver) for frames in (*range(1, 10), 16, 17, 32, 64)]
    assert_rising([mean_rate(pilots.BeamSweep(one, 2), channel, pilot_power=1e4) for one in soundings], 0.005)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("frontend", SWEPT)
def test_more_frames_cost_a_sweep_for_several_users_no_rate(frontend):
    channel = users(4, 32, 400)
    sweeps = [MultiUserBeamSweep(Sounding(n, frontend, 32, "codebook"), "rzf") for n in (*range(1, 10), 16, 32, 64)]
    assert_rising([mean_rate(sweep, channel, pilot_power=1e4) for sweep in sweeps], 0.01)


@pytest.mark.parametrize("frames", [2, 3, 7, 17])
def test_any_number_of_frames_sweeps_both_ends_and_keeps_the_earlier_pairs(frames):
    few, more = (Sounding(n, FOUR, 32, "codebook", rx=FOUR, rx_antennas=8) for n in (frames, frames + 1))
    for phases, longer in ((few.phases, more.phases), (few.rx_phases, more.rx_phases)):
        assert len(phases.unique(dim=0)) > 1 and torch.equal(phases, longer[:-1])


@pytest.mark.parametrize("frontend", SWEPT)
def test_a_complete_codebook_repeats_few_beams(frontend):
    beams = Sounding(4, frontend, 16, "codebook").matrices.transpose(0, 1).flatten(1)
    assert torch.linalg.matrix_rank(beams) >= (14 if frontend.phase_bits == 1 else 16)


@pytest.mark.parametrize("power", [1.0, 10.0, 100.0])
def test_least_squares_has_no_dip_where_the_sounding_is_square(power):
    channel, link = users(4, 16, 200), ClusteredChannel(8, 4, 4).sample(100, seeded())
    methods = [MultiUserEstimateAndSolve(Sounding(frames, FOUR, 16), LeastSquares()) for frames in range(2, 7)]
    assert_rising([mean_rate(method, channel, power) for method in methods], 0.005)
    soundings = [Sounding(frames, TWO, 8, rx=TWO, rx_antennas=4) for frames in range(6, 11)]
    methods = [EstimateAndSolve(one, LeastSquares(), torchbf.EigenPhase(2, TWO, TWO)) for one in soundings]
    assert_rising([mean_rate(method, link, power) for method in methods], 0.005)


def test_least_squares_is_exact_without_noise_on_a_square_sounding():
    channel = gaussian(2, 3, 2, 16)
    torch.testing.assert_close(LeastSquares()(Sounding(4, FOUR, 16)(channel, 1e-24, seeded())), channel)


def test_the_solvers_power_constraint_and_iterations_hold():
    channel = clustered(2, 3, 2, 6) * torch.tensor([0.1, 1, 3])[:, None, None]
    sounding, total = Sounding(3, TWO, 6, "codebook"), {"power_constraint": "total", "backend": "torch"}
    single = torchbf.CoordinateDescent(2, TWO, **total)
    several = torchbf.MultiUserHybrid(TWO, max_iterations=1, **total)
    for limited in (
        EstimateAndSolve(sounding, LeastSquares(), single),
        MultiUserEstimateAndSolve(sounding, LeastSquares(), several, "wmmse"),
    ):
        assert (limited.power_constraint, limited.backend) == ("total", "torch")
        assert_same_design(limited(channel, pilot_power=1e20), limited.solver(channel), 1e-6)
    assert MultiUserEstimateAndSolve(sounding, LeastSquares()).power_constraint == "subcarrier"


def test_a_solvers_own_digital_stage_is_not_replaced_in_silence():
    with pytest.warns(UserWarning, match="digital='zf' is replaced by digital='rzf'"):
        MultiUserEstimateAndSolve(Sounding(1, TWO, 6), LeastSquares(), torchbf.MultiUserHybrid(TWO, "zf"))


def test_solve_has_the_same_least_squares_and_takes_a_total_power(tmp_path):
    def solve(*options):
        reading = [tmp_path / "h.pt", "--layout", "batch subcarrier user tx", "--snr-db=10", "-o", tmp_path / "out.npz"]
        commands.torchbf("solve", *reading, "--estimator=least-squares", *options)
        return torchbf.load_results(tmp_path / "out.npz")

    torch.save(users(4, 16, 64), tmp_path / "h.pt")
    rates = [solve(f"--pilot-frames={frames}").arrays["user_rates"].mean() for frames in (3, 4)]
    assert rates[1] > rates[0]
    powers = solve("--pilot-frames=4", "--power-constraint=total", "--digital=zf").design.precoder.abs().square()
    powers = powers.sum((-2, -1)) / powers.sum((-2, -1)).mean()
    assert powers.std(-1).min() > 1e-3 > powers.mean(-1).std()
