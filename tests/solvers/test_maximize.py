"""``Maximize`` on problems whose optimum is known, and on objectives that are awkward or wrong."""

import functools

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import gaussian, reference_file
from torchbf import Design, Frontend, Maximize, MultiUserDigital, MultiUserHybrid, MultiUserRateAscent, user_rates
from torchbf.ascent.quasi_newton import maximize
from torchbf.benchmarks.counting import OperationCounter
from torchbf.objectives import (
    MinRate,
    ProportionalFairness,
    SensingError,
    SensingTradeoff,
    SumRate,
    radar_covariance,
)


def sum_rate(channel, design, noise):
    return user_rates(channel, design, noise).sum(-1)


class Blind(torchbf.Beamformer):
    """Sends one stream from each of the first antennas, whatever the channel."""

    def __init__(self, streams):
        super().__init__()
        self.streams = streams

    def solve(self, channel, power, noise):
        precoder = torch.eye(channel.shape[-1], self.streams, dtype=channel.dtype).expand(*channel.shape[:2], -1, -1)
        return torchbf.functional.scale_to_power(Design(None, precoder), power)


def test_the_optimiser_solves_ill_conditioned_quadratics_each_on_its_own():
    bends, peaks = torch.logspace(0, 3, 10).double() * torch.tensor([[1e-9], [1], [1e9]]), gaussian(3, 10).real

    def evaluate(point):
        return -(bends * (point - peaks) ** 2).sum(-1), -2 * bends * (point - peaks)

    torch.testing.assert_close(maximize(evaluate, torch.zeros_like(peaks), 100), peaks, atol=1e-4, rtol=0)


def test_the_optimiser_steps_back_from_where_the_value_is_nan():
    def evaluate(point):
        return (point + (0.01 - point).log() / 1000)[:, 0], 1 - 1 / (1000 * (0.01 - point))

    assert maximize(evaluate, torch.zeros(1, 1).double(), 40).item() == pytest.approx(0.009, abs=1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("constraint", ["subcarrier", "total"])
def test_it_finds_water_filling(constraint):
    channel = gaussian(2, 3, 3, 4) * torch.tensor([1.0, 0.3, 2.0])[:, None, None]
    gains = np.linalg.svd(channel.numpy(), compute_uv=False).reshape(2, 1 if constraint == "total" else 3, -1) ** 2
    low, high = np.zeros((*gains.shape[:2], 1)), np.full((*gains.shape[:2], 1), 1e3)
    for _ in range(60):
        over = ((level := (low + high) / 2) - 1 / gains).clip(0).mean(-1, keepdims=True) > 2 / 3
        low, high = np.where(over, low, level), np.where(over, level, high)
    capacity = np.log2((level * gains).clip(1)).sum((1, 2)) / 3
    design = Maximize(torchbf.spectral_efficiency, Blind(3), effort=0.5, power_constraint=constraint)(channel, 2.0)
    np.testing.assert_allclose(torchbf.spectral_efficiency(channel, design), capacity, rtol=1e-4)


@pytest.mark.slow
def test_it_finds_the_max_min_sinr_that_duality_gives():
    channel = gaussian(3, 1, 3, 4) * torch.tensor([1.0, 0.2, 3.0])[:, None]
    expected = []
    for h in channel[:, 0].numpy():  # balance the SINRs of the dual uplink, which has the same total power
        powers = np.ones(3)
        for _ in range(500):
            heard = powers * np.diag(h @ np.linalg.solve(np.eye(4) + h.conj().T * powers @ h, h.conj().T)).real
            sinr = heard / (1 - heard)
            powers = 10 * (powers / sinr) / (powers / sinr).sum()
        expected.append(np.log2(1 + sinr.min()))
    design = Maximize(MinRate(), MultiUserDigital())(channel, 10.0)
    np.testing.assert_allclose(user_rates(channel, design).amin(-1), expected, rtol=2e-3)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "base", [torchbf.FullyDigital(1), torchbf.EigenPhase(1, Frontend(2))], ids=["digital", "hybrid"]
)
def test_it_finds_equal_gain_transmission(base):
    channel = gaussian(3, 1, 1, 6)
    design = Maximize(SumRate(), base, power_constraint="antenna")(channel, 3.0)
    assert design.precoder.abs().square().max() <= 3 / 6 * (1 + 1e-9)
    expected = torch.log2(1 + 3 / 6 * channel.abs().sum((1, 2, 3)) ** 2)
    torch.testing.assert_close(torchbf.spectral_efficiency(channel, design), expected, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_it_uses_less_power_where_that_pays():
    def rate_less_cost(channel, design, noise):
        return torchbf.spectral_efficiency(channel, design, noise) - torchbf.transmit_power(design).mean(-1)

    channel = gaussian(2, 1, 1, 4)
    design = Maximize(rate_less_cost, torchbf.FullyDigital(1), effort=0.3)(channel, 5.0)
    best = 1 / np.log(2) - 1 / channel.abs().square().sum((2, 3))
    torch.testing.assert_close(torchbf.transmit_power(design), best, rtol=1e-3, atol=0)


def distorted_rate(channel, design, noise):
    """One user's rate behind amplifiers with a cubic term."""
    h, v = channel[:, 0, 0], design.precoder[:, 0, :, 0]
    distortion = (-0.08 - 0.04j) * (h * v * v.abs().square()).sum(-1)
    return torch.log2(1 + ((h * v).sum(-1) + 2 * distortion).abs().square() / (2 * distortion.abs().square() + noise))


@pytest.mark.slow
def test_backing_off_does_not_hide_the_beam_that_cancels_the_distortion():
    channel = (1j * np.pi * torch.linspace(-1, 1, 40)[:, None, None, None] * torch.arange(32)).exp()
    gains = np.array([-(31 ** (1 / 3)), *[1] * 31])
    cancelling = np.log2(1 + 32 * gains.sum() ** 2 / (gains**2).sum() / 0.032)
    design = Maximize(distorted_rate, MultiUserDigital())(channel, 32.0, 0.032)
    assert distorted_rate(channel, design, 0.032).min() >= cancelling - 0.005


@pytest.mark.mostly_slow
@pytest.mark.parametrize("effort", [0, 0.02])
@pytest.mark.parametrize("budget", ["subcarrier", "total", "antenna"])
@pytest.mark.parametrize("tx", [Frontend(2, "partial", 1), Frontend(2)], ids=str)
def test_full_power_is_sent_where_the_base_sends_nothing(tx, budget, effort):
    channel = gaussian(2, 2, 2, 16)
    channel[0] = channel[1, 0] = 0
    objective = SensingTradeoff(radar_covariance(16, [-40, 0, 30]), 50.0)
    design = Maximize(objective, MultiUserHybrid(tx), effort=effort, power_constraint=budget)(channel, 2.0)
    sent = (abs(design.precoder.numpy()) ** 2).sum(-1)
    used = {"subcarrier": sent.sum(-1), "total": sent.sum(-1).mean(-1), "antenna": 16 * sent.mean(1).max(-1)}
    np.testing.assert_allclose(used[budget], 2.0)


@pytest.mark.parametrize("objective", [MinRate(), distorted_rate], ids=["closed form", "backing off"])
def test_a_second_climb_leaves_the_other_samples_alone(objective):
    channel, solver = gaussian(3, 1, 2, 4), Maximize(objective, MultiUserDigital("mrt"), effort=0.03)
    calm = solver(channel, 0.01, 1.0).precoder
    mixed = solver(channel, torch.tensor([0.01, 100, 0.01], dtype=torch.float64), 1.0).precoder
    assert torch.equal(mixed[::2], calm[::2])
    torch.testing.assert_close(mixed[1], solver(channel[1], 100.0, 1.0).precoder, rtol=1e-6, atol=1e-6)


def test_it_sets_the_digital_combiner_for_an_objective_that_reads_it():
    def closeness(channel, design, noise):
        return -(design.combiner[..., 0] - torch.tensor([0.2, 0.1j])).abs().square().sum((-2, -1))

    design = Maximize(closeness, torchbf.FullyDigital(1), effort=0.3)(gaussian(2, 2, 2, 3))
    assert closeness(None, design, None).min() > -1e-6


def test_switches_stay_and_the_rest_of_the_hardware_moves():
    channel, base = gaussian(2, 4, 4, 8), torchbf.RateAscent(1, Frontend(2, "dynamic"), Frontend(1, delays=2), effort=0)
    before, after = base(channel), Maximize(SumRate(), base, effort=0.1)(channel)
    assert torch.equal(after.analog_precoder != 0, before.analog_precoder != 0)
    for name in ("analog_precoder", "analog_combiner", "combiner_delays"):
        assert (getattr(after, name) - getattr(before, name)).abs().max() > 0.05, name
    assert (SumRate()(channel, after) > SumRate()(channel, before) + 0.1).all()


@pytest.mark.slow
def test_fairness_at_physical_scale_leaves_out_the_blocked_and_heeds_the_weights():
    channel, weights = gaussian(2, 2, 4, 6, dtype=torch.complex64) * 1e-6, torch.tensor([1.0, 2.0, 1.0, 0.0])
    channel[0, :, 2] = channel[1] = 0
    with torch.inference_mode():
        design = Maximize(MinRate(), MultiUserHybrid(Frontend(3)), effort=0.5)(channel.clone(), 1.0, 1e-13, weights)
    rates, values = user_rates(channel, design, 1e-13), MinRate()(channel, design, 1e-13, weights)
    assert rates[0, 1].item() == pytest.approx(2 * rates[0, 0].item(), rel=0.01) and rates[0, 0] > 1
    assert values.tolist() == pytest.approx([min(rates[0, 0], rates[0, 1] / 2).item(), 0])
    mean = ProportionalFairness()(channel, design, 1e-13, weights)
    assert mean.tolist() == pytest.approx([(rates[0, 0] * rates[0, 1] ** 2).item() ** (1 / 3), 0], rel=1e-5)


def test_no_sample_ends_below_its_start_by_the_true_objective():
    class Misleading(SumRate):
        def smoothed(self, channel, design, noise, softness):
            return -self(channel, design, noise)

    channel, base = gaussian(3, 2, 2, 4), MultiUserHybrid(Frontend(2))
    torch.testing.assert_close(Maximize(Misleading(), base, effort=0.05)(channel).precoder, base(channel).precoder)
    better = Maximize(SumRate(), base, effort=0.1)(channel)
    torch.testing.assert_close(Maximize(SumRate(), base, effort=0)(channel, start=better).precoder, better.precoder)


def test_the_sensing_error_is_its_formula():
    covariance, design = radar_covariance(5, [-30, 20], 10), Design(None, gaussian(2, 3, 5, 2))
    sent, channel = design.precoder.numpy() @ design.precoder.mH.resolve_conj().numpy(), gaussian(2, 3, 2, 5, seed=1)
    error = (abs(sent - 4 * covariance.numpy()) ** 2).sum((2, 3)).mean(1)
    np.testing.assert_allclose(SensingError(covariance)(channel, design, power=4.0), error)
    value = SensingTradeoff(covariance, 0.3)(channel, design, power=4.0)
    np.testing.assert_allclose(value, sum_rate(channel, design, 1.0) - 0.3 * error)


def test_a_radar_covariance_lights_its_directions():
    angles = np.arange(-90, 91)
    steering = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.radians(angles))))
    pattern = (steering.conj() * (radar_covariance(16, [-30, 20]).numpy() @ steering)).sum(0).real
    assert sorted(angles[pattern.argsort()[-2:]]) == [-30, 20] and pattern.max() == pytest.approx(8, rel=0.02)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda h, d, noise: user_rates(h, d, noise), r"one real value for each sample.* \(2,\).* \(2, 3\)"),
        (lambda h, d, noise: sum_rate(h, d, noise).mean(), r"one real value for each sample.* shape \(\)"),
        (lambda h, d, noise: sum_rate(h, d, noise).tolist(), "returned list"),
        (lambda h, d, noise: sum_rate(h, d, noise).detach(), "has no gradient"),
        (lambda h, d, noise: user_rates(h, d, noise).log().sum(-1), "not finite at the start.* in sample 1"),
        (lambda h, d, noise: user_rates(h, d, noise).sqrt().sum(-1), "gradient .* not finite at the start in sample 1"),
    ],
)
def test_a_faulty_objective_is_named(objective, message):
    channel = gaussian(2, 1, 3, 4)
    channel[1, :, 0] = 0
    with pytest.raises(ValueError, match=message):
        Maximize(objective, MultiUserDigital("rzf"))(channel)


def test_what_cannot_be_honoured_is_refused():
    sweep = torchbf.pilots.MultiUserBeamSweep(torchbf.Sounding(1, Frontend(2), 4))
    fair = Maximize(MinRate(), MultiUserHybrid(Frontend(2)))
    for make, message in [
        (lambda: Maximize(MinRate, fair), r"an instance such as MinRate\(\)"),
        (lambda: Maximize(MinRate(), sweep), "only from pilots"),
        (
            lambda: torchbf.pilots.MultiUserEstimateAndSolve(sweep.sounding, torchbf.pilots.LeastSquares(), fair),
            "objective",
        ),
        (lambda: MultiUserDigital(power_constraint="antenna"), "wrap the beamformer in Maximize"),
        (lambda: Maximize(SumRate(), Blind(1))(gaussian(1, 2, 2), weights=torch.ones(2)), "weights are for several"),
        (lambda: fair(gaussian(1, 2, 4), start=MultiUserDigital()(gaussian(1, 2, 4))), "a start has digital_precoder"),
        (lambda: SensingTradeoff(torch.eye(4), 1.0), "trace 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


class Around(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, channel, power=1.0, noise=1.0, weights=None):
        return self.inner(channel, power, noise, weights)


def test_a_base_of_ones_own_keeps_its_quantised_phases_and_its_kind_of_link():
    channel, base = gaussian(2, 2, 2, 4), Around(MultiUserHybrid(Frontend(2, phase_bits=1), "mrt"))
    design = Maximize(SumRate(), base, effort=0.05)(channel)
    assert torch.equal(design.analog_precoder, base(channel).analog_precoder)
    assert (sum_rate(channel, design, 1.0) > sum_rate(channel, base(channel), 1.0)).all()
    stack = Maximize(MinRate(), Around(torchbf.BlockDiagonalization(1)), effort=0.02)(gaussian(2, 2, 1, 2, 4))
    assert stack.kind == "multi-user-mimo"


def test_weights_are_heeded_or_named():
    def weighted(channel, design, noise, weights):
        return (user_rates(channel, design, noise) * weights).sum(-1)

    channel, bound = gaussian(1, 1, 2, 4), functools.partial(weighted, weights=torch.tensor([0.0, 1.0]))
    rates = user_rates(channel, Maximize(bound, MultiUserDigital(), effort=0.2)(channel))[0]
    assert rates.tolist() == pytest.approx([0, torch.log2(1 + channel[0, 0, 1].norm() ** 2).item()], abs=1e-3)
    with pytest.warns(UserWarning, match="sum_rate takes no weights"):
        Maximize(sum_rate, MultiUserDigital(), effort=0)(channel, weights=torch.tensor([2.0, 1.0]))


def test_an_objective_that_is_made_in_inference_mode():
    channel, base = gaussian(1, 1, 2, 4), MultiUserDigital()
    with torch.inference_mode():
        shipped, factor = SensingTradeoff(radar_covariance(4, [0]), 5.0), torch.ones(1, dtype=torch.float64)
        assert shipped(channel, Maximize(shipped, base, effort=0.05)(channel)) > shipped(channel, base(channel))
        with pytest.raises(ValueError, match="holds a tensor from inference mode"):
            Maximize(lambda *arguments: factor * sum_rate(*arguments), base)(channel)


@pytest.mark.slow
def test_the_host_does_not_wait_at_every_step():
    solver = Maximize(sum_rate, MultiUserDigital("rzf"), effort=0.3)
    # The CPU's kernels wrap NumPy arrays, which the counter cannot tell from copies to a device.
    with OperationCounter() as counter, torchbf.kernels.default_backend("torch"):
        solver(gaussian(2, 2, 2, 4))
    assert 0 < counter.waits.total() < 15  # in 84 steps


@pytest.mark.slow
def test_the_values_reached_in_a_cell():
    channel, base = torch.from_numpy(np.load(reference_file("cell_users.npy"))), MultiUserRateAscent(Frontend(8))
    assert user_rates(channel, Maximize(MinRate(), base)(channel)).amin(-1).mean() >= 2.94
    assert user_rates(channel, Maximize(ProportionalFairness(), base)(channel)).log().mean(-1).exp().mean() >= 3.74
    limited = Maximize(sum_rate, base, power_constraint="antenna")(channel)
    assert sum_rate(channel, limited, 1.0).mean() >= 17.7
    assert limited.precoder.abs().square().sum(-1).mean(-2).max() <= (1 + 1e-5) / 64
    climbed = Maximize(sum_rate, MultiUserHybrid(Frontend(8)))(channel)
    assert sum_rate(channel, climbed, 1.0).mean() >= 0.98 * sum_rate(channel, base(channel), 1.0).mean()


@pytest.mark.slow
def test_the_value_reached_with_sensing():
    data, power = np.load(reference_file("sensing.npz")), 10**1.2
    design = Maximize(SensingTradeoff(data["covariance"], 0.3), MultiUserRateAscent(Frontend(4)))(
        data["channels"], power
    )
    sent = (design.precoder @ design.precoder.mH)[:, 0].numpy()
    error = (abs(sent - power * data["covariance"]) ** 2).sum((1, 2))
    np.testing.assert_allclose(np.trace(sent, axis1=1, axis2=2).real, power, rtol=1e-4)
    assert (sum_rate(data["channels"], design, 1.0).numpy() - 0.3 * error).mean() >= 15.8
