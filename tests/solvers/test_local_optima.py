"""Channels on which a search from one start stalls: neighbouring users, and structured matrices."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbf
from tests import commands
from tests.helpers import BACKENDS, FRONTENDS, assert_same_design, clustered, gaussian, reference_file, seeded
from torchbf import (
    Design,
    Frontend,
    MultiUserDigital,
    MultiUserHybrid,
    MultiUserRateAscent,
    RateAscent,
    functional,
    spectral_efficiency,
    user_rates,
)
from torchbf.functional.subsets import best_subset


def zero_forcing_rate(h, subset, weights, power):
    """Equal-power ZF on one subcarrier's ``(users, tx)``."""
    rows = h[list(subset)]
    if np.linalg.matrix_rank(rows) < len(rows):
        return 0.0
    gains = 1 / np.linalg.norm(np.linalg.pinv(rows), axis=0) ** 2
    return weights[list(subset)] @ np.log2(1 + power / len(rows) * gains)


def best_zero_forcing_rate(h, weights, power):
    users = range(len(h))
    if len(h) <= 6:
        subsets = [subset for size in users for subset in itertools.combinations(users, size + 1)]
    else:
        subsets = [()]
        for _ in users:
            larger = [(*subsets[-1], user) for user in users if user not in subsets[-1]]
            subsets.append(max(larger, key=lambda subset: zero_forcing_rate(h, subset, weights, power)))
    return max(zero_forcing_rate(h, subset, weights, power) for subset in subsets if subset)


def rates_by_subcarrier(channel, design, weights):
    narrowband = Design(None, design.precoder.unsqueeze(-3))
    return user_rates(channel.unsqueeze(-3), narrowband) @ weights


@st.composite
def groups(draw):
    """Three subcarriers of users in nearly parallel groups, with unequal strengths and weights."""
    users, antennas, seed = draw(st.integers(1, 9)), draw(st.integers(2, 12)), draw(st.integers(0, 1000))
    membership = torch.randint(draw(st.integers(1, 4)), (users,), generator=seeded(seed))
    spread = draw(st.sampled_from([0, 1e-3, 0.03, 0.3]))
    channel = gaussian(3, 4, antennas, seed=seed)[:, membership] + spread * gaussian(3, users, antennas, seed=seed + 1)
    strengths, weights = (gaussian(2, users, seed=seed + 2).real * draw(st.sampled_from([0, 1.5]))).exp()
    weights[users // 2] *= draw(st.sampled_from([0, 1, 1]))
    return channel * strengths[:, None], weights, 10.0 ** draw(st.integers(-1, 4))


@pytest.mark.slow
@given(groups())
def test_no_subcarrier_is_below_zero_forcing_on_the_best_subset(case):
    channel, weights, power = case
    floor = [best_zero_forcing_rate(h, weights.numpy(), power) for h in channel.numpy()]
    for solver in (MultiUserDigital(), MultiUserDigital(max_iterations=2, backend="torch")):
        rates = rates_by_subcarrier(channel, solver(channel, power, 1.0, weights), weights)
        assert (rates.numpy() >= np.multiply(floor, 1 - 1e-6)).all()
    chosen = best_subset(power * channel @ channel.mH, weights)
    found = [
        zero_forcing_rate(h, np.flatnonzero(users), weights.numpy(), power) if users.any() else 0
        for h, users in zip(channel.numpy(), chosen.numpy(), strict=True)
    ]
    assert found == pytest.approx(floor, rel=1e-5)


@given(groups())
def test_the_rate_does_not_fall_with_the_snr(case):
    channel, weights, _ = case
    channel, powers = channel.expand(9, *channel.shape), torch.logspace(-2, 6, 9)
    assert ((user_rates(channel, MultiUserDigital()(channel, powers, 1.0, weights)) @ weights).diff() >= 0).all()


@pytest.mark.slow
@given(groups())
def test_the_digital_stages_start_alike_behind_an_analog_one(case):
    channel, weights, power = case
    tx = Frontend(2)
    hybrid = MultiUserHybrid(tx)(channel, power, 1.0, weights)
    stage = torchbf.networks.MultiUserDigitalStage()(channel, hybrid.analog_precoder, power, 1.0, weights)
    for design in (hybrid, stage, MultiUserRateAscent(tx, effort=0.02)(channel, power, 1.0, weights)):
        behind = (channel @ functional.orthonormal_basis(design.analog_precoder)).numpy()
        floor = [best_zero_forcing_rate(h, weights.numpy(), power) for h in behind]
        assert (rates_by_subcarrier(channel, design, weights).numpy() >= np.multiply(floor, 1 - 1e-6)).all()


@pytest.mark.parametrize("constraint", ["subcarrier", "total"])
@pytest.mark.parametrize("users", [3, 8])
def test_backends_agree_on_neighbours(users, constraint):
    channel, weights = gaussian(2, 11, 1, 9) + 0.1 * gaussian(2, 11, users, 9, seed=1), gaussian(users).abs()
    solvers = (MultiUserDigital(max_iterations=9, power_constraint=constraint, backend=b) for b in BACKENDS)
    assert_same_design(*(solver(channel, 30.0, 1.0, weights) for solver in solvers), 1e-6)


def test_line_of_sight_neighbours():
    angles = torch.rand(30, 1, generator=seeded()) + 0.002 * torch.arange(4)
    channel = (1j * math.pi * torch.arange(32) * angles.sin()[..., None]).exp()[:, None] * gaussian(30, 1, 4, 1).sgn()
    for solver in (MultiUserDigital(), MultiUserHybrid(Frontend(4)), MultiUserRateAscent(Frontend(4))):
        assert user_rates(channel, solver(channel, 100.0)).sum(-1).min() > math.log2(1 + 32 * 100) - 0.01


@pytest.mark.parametrize("solver", ["coordinate-descent", "rate-ascent"])
@pytest.mark.slow
def test_ray_traced_neighbours(solver, tmp_path, references):
    options = ["--layout", "sionna-rt", "--users", 4, "--snr-db", 100, "--solver", solver, "-o", tmp_path / "d.npz"]
    commands.torchbf("solve", reference_file("street_users.npy"), *options)
    saved = np.load(tmp_path / "d.npz")
    assert saved["rate"].mean() > 8.70 and (torch.cat(references).numpy() >= saved["rate"] - 1e-4).all()


def test_the_ascent_serves_a_weak_user_where_that_pays():
    """In these slots a climb that leaves one user out ends at 17.13, 9.28 and 18.96."""
    channel = torchbf.Cell().sample_paths(300, seeded(3))[[50, 64, 121]].dense()
    rates = user_rates(channel, MultiUserRateAscent(Frontend(8))(channel, 10**9.4))
    assert (rates.sum(-1) > torch.tensor([17.4, 9.5, 19.15])).all() and (rates > 0.05).all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("frontend", [Frontend(2), *FRONTENDS[1:4]])
def test_no_channel_is_below_eigen_phase(frontend):
    channel = clustered(64, 16, 32, 64, dtype=torch.complex64)
    floor = spectral_efficiency(channel, torchbf.EigenPhase(2, frontend, frontend)(channel))
    for effort in (0, 0.1):
        assert (
            spectral_efficiency(channel, RateAscent(2, frontend, frontend, effort=effort)(channel)) >= floor - 1e-5
        ).all()


def structured_channels():
    index = torch.arange(16.0)
    matrices = [
        torch.eye(8, 16),
        torch.eye(16)[torch.randperm(16, generator=seeded())][:8],
        (-2j * math.pi * index[:8, None] * index / 16).exp(),
        torch.block_diag(torch.ones(4, 8), torch.ones(4, 8)),
        torch.block_diag(*gaussian(2, 4, 8)),
    ]
    return torch.stack([matrix.to(torch.complex64).expand(4, 8, 16) for matrix in matrices])


def test_structured_channels_reach_their_capacity():
    channel = structured_channels()
    rate = spectral_efficiency(channel, RateAscent(2, Frontend(4), Frontend(4))(channel))
    torch.testing.assert_close(rate, functional.capacity(channel, 2), rtol=1e-5, atol=0)
    assert rate[0] == pytest.approx(2 * math.log2(1.5), rel=1e-5)


@pytest.mark.parametrize("frontend", [Frontend(2), Frontend(4, "partial"), Frontend(4, phase_bits=1)])
def test_structured_channels_are_not_left_to_altmin(frontend):
    channel = structured_channels()
    solvers = RateAscent(2, frontend, frontend), torchbf.AltMin(2, frontend, frontend, max_iterations=20)
    ours, theirs = (spectral_efficiency(channel, solver(channel)).mean() for solver in solvers)
    assert ours >= theirs


@pytest.mark.slow
def test_a_poor_warm_start_in_a_better_basin_is_climbed_from():
    channel, frontend = clustered(48, 8, 16, 32, dtype=torch.complex64), Frontend(4, "partial")
    solver = RateAscent(2, frontend, frontend, effort=0.3)
    best = RateAscent(2, frontend, frontend, effort=5)(channel)
    shaken = [
        analog * (1j * gaussian(*analog.shape).angle() / 2.2).exp().cfloat()
        for analog in (best.analog_precoder, best.analog_combiner)
    ]
    start = functional.complete_design(channel, *shaken, 2)
    designs = (
        start,
        torchbf.CoordinateDescent(2, frontend, frontend)(channel),
        solver(channel),
        best,
        solver(channel, start=start),
    )
    start, paper, cold, best, warm = (spectral_efficiency(channel, design) for design in designs)
    chosen = (start < paper) & (best > cold + 0.1)
    assert chosen.sum() >= 3 and (warm >= cold - 1e-5).all()
    assert (warm - cold)[chosen].mean() > 0.7 * (best - cold)[chosen].mean()


def test_zero_forcing_names_the_analog_stage_where_that_has_lost_rank():
    with pytest.warns(
        functional.ZeroForcingWarning, match=r"the analog stage has lost rank: it leaves 16 users \d+ dim"
    ):
        MultiUserHybrid(Frontend(16), "zf")(gaussian(2, 1, 16, 16), 0.1)
