"""The fully digital row of each shipped objective is never below a closed form, which is written here in NumPy."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger

import torchbf
from tests import commands
from tests.helpers import gaussian
from torchbf import Frontend, Maximize, MultiUserDigital, MultiUserHybrid, objectives
from torchbf.experiments.sources import ChannelFile
from torchbf.objectives import MinRate, ProportionalFairness, SensingTradeoff, SumRate, radar_covariance
from torchbf_training import BeamformingModule, ChannelData

NOISE, RADAR = 1e-5, radar_covariance(8, [-40, 0, 30], 20).numpy()
SHIPPED = [SumRate(), MinRate(), ProportionalFairness(), SensingTradeoff(RADAR, 1e4)]
each_objective = pytest.mark.parametrize("objective", SHIPPED, ids=lambda objective: type(objective).__name__)


def close_users(samples=3, subcarriers=1):
    """Four users on eight antennas, two of them 2% apart."""
    channel = gaussian(samples, subcarriers, 4, 8)
    channel[:, :, 1] = channel[:, :, 0] + 0.02 * channel[:, :, 1]
    return channel


def rates(h, v):
    heard = abs(h @ v) ** 2
    signal = heard.diagonal(axis1=-2, axis2=-1)
    return np.log2(1 + signal / (heard.sum(-1) - signal + NOISE)).mean(-2)


def value(objective, h, v):
    each = rates(h, v)
    if isinstance(objective, SensingTradeoff):
        return each.sum(-1) - objective.weight * (abs(v @ v.conj().swapaxes(-1, -2) - RADAR) ** 2).sum((2, 3)).mean(1)
    return {SumRate: each.sum(-1), MinRate: each.min(-1), ProportionalFairness: each.prod(-1) ** 0.25}[type(objective)]


def largest(fits, shape, high):
    """The largest number that still fits, by bisection."""
    low, high = np.zeros(shape), np.full(shape, float(high))
    for _ in range(70):
        good = fits(middle := (low + high) / 2)
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return low


def closed_form(objective, h):
    """The value of the best of zero forcing with three allocations, and of the radar's own precoder."""
    inverse = np.linalg.pinv(h)
    costs = (abs(inverse) ** 2).sum(-2, keepdims=True)
    floors = NOISE * costs
    level = largest(lambda x: (x - floors).clip(0).sum(-1, keepdims=True) <= 1, floors[..., :1].shape, 1e3)
    powers = (level - floors).clip(0), 1 / h.shape[-2], costs / costs.sum(-1, keepdims=True)
    precoders = [inverse * np.sqrt(power / costs) for power in powers]
    if isinstance(objective, SensingTradeoff):
        values, vectors = (x[..., :-5:-1] for x in np.linalg.eigh(RADAR))
        precoders.append(np.broadcast_to(vectors * np.sqrt(values + (1 - values.sum()) / 4), inverse.shape))
    return np.max([value(objective, h, v) for v in precoders], 0)


def assert_not_below(found, floor):
    assert np.all(np.asarray(found) >= floor - 1e-5 * abs(floor)), (found, floor)


def test_every_shipped_objective_is_here():
    classes = [value for name in objectives.__all__ if isinstance(value := getattr(objectives, name), type)]
    wrapper = objectives.Impaired  # starts where the objective inside it does
    assert {kind for kind in classes if not getattr(kind, "lower_is_better", False)} == {*map(type, SHIPPED), wrapper}


@each_objective
@pytest.mark.parametrize("effort", [0, 0.03])
@pytest.mark.parametrize("base", ["wmmse", "mrt"])
def test_a_search_ends_no_lower(objective, effort, base):
    h = close_users(subcarriers=2)
    v = Maximize(objective, MultiUserDigital(base), effort=effort)(h, 1.0, NOISE).precoder.numpy()
    assert (abs(v) ** 2).sum((2, 3)).max() <= 1 + 1e-9
    assert_not_below(value(objective, h.numpy(), v), closed_form(objective, h.numpy()))


@pytest.mark.slow
@pytest.mark.parametrize("channel", [close_users(), gaussian(1, 1, 32, 64) / 10**0.5], ids=["close", "many"])
def test_the_weakest_user_after_a_long_search_in_single_precision(channel):
    v = Maximize(MinRate(), MultiUserDigital(), effort=0.3)(channel.to(torch.complex64), 1.0, NOISE).precoder.numpy()
    assert_not_below(rates(channel.numpy(), v).min(-1), closed_form(MinRate(), channel.numpy()))


@pytest.mark.slow
@each_objective
def test_the_row_of_solve_and_of_compare(objective, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(torchbf.jobs.measured.SHIPPED, "min-rate", lambda: objective)
    h = close_users(2).numpy()
    np.save("h.npy", h / NOISE**0.5)
    flags = ["--multi-user", "--chains", 4, "--snr-db", 0, "--objective-effort", 0.01, "--measure-only"]
    commands.torchbf("solve", "h.npy", "--layout", "torchbf", *flags, "--objective", "min-rate", "-o", "out.npz")
    assert_not_below(np.load("out.npz")["fully_digital_objective"], floor := closed_form(objective, h))
    methods = {"digital": Maximize(objective, MultiUserDigital(), effort=0)}
    (record,) = torchbf.compare(methods, torch.from_numpy(h / NOISE**0.5), snr_db=0, objective=objective).records()
    assert_not_below(record["objective"], floor.mean())


@pytest.mark.slow
@each_objective
def test_the_row_of_training(objective, tmp_path):
    h = close_users(1).numpy()
    np.save(tmp_path / "h.npy", h[:, 0].repeat(10, 0) / NOISE**0.5)
    data = ChannelData(file=ChannelFile(tmp_path / "h.npy", "batch user tx"), snr_db=0)
    network, logger = torchbf.networks.MultiUserUnfoldedAscent(Frontend(4)), CSVLogger(tmp_path)
    quiet = {"logger": logger, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    module = BeamformingModule(network, objective=objective, reference_effort=0.01)
    Trainer(max_epochs=1, **quiet).fit(module, data)
    logged = csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
    found = [float(cell) for row in logged if (cell := row["val/objective of fully-digital"])]
    assert_not_below(min(found), closed_form(objective, h))


@pytest.mark.parametrize("budget", ["subcarrier", "total"])
def test_weights_a_blocked_user_and_a_shared_budget(budget):
    h, weights = close_users(2, 3), np.array([1.0, 2.0, 1.0, 0.5])
    h[:, :, 2] = 0
    solver = Maximize(MinRate(), MultiUserDigital("mrt", power_constraint=budget), effort=0)
    found = rates(h.numpy(), solver(h, 1.0, NOISE, torch.from_numpy(weights)).precoder.numpy())
    served = [0, 1, 3]
    floors = NOISE * (abs(np.linalg.pinv(h.numpy()[:, :, served])) ** 2).sum(-2)
    axes = (1, 2) if budget == "total" else (2,)

    def fits(rate):  # each user has the same rate on every subcarrier that shares a budget
        return ((2 ** (rate * weights[served]) - 1) * floors).mean(axes, keepdims=True) * 3 <= 1

    floor = largest(fits, floors.sum(axes, keepdims=True).shape, 50).mean((1, 2))
    assert_not_below((found / weights)[:, served].min(-1), floor)


def test_users_with_several_antennas_get_at_least_equal_rates_by_block_diagonalisation():
    h = gaussian(1, 2, 1, 2, 6)
    h[:, 1] = h[:, 0] + 0.02 * h[:, 1] * torch.tensor([[1], [30]])
    h[:, 1] *= 0.1
    own = h[0, :, 0].numpy()
    nulls = [np.linalg.svd(other)[2][2:].conj().T for other in own[::-1]]
    gains = np.array([np.linalg.svd(user @ null)[1] ** 2 for user, null in zip(own, nulls, strict=True)]) / NOISE

    def fits(rate):
        level = largest(lambda x: np.log2((x * gains).clip(1)).sum(-1, keepdims=True) <= rate, (2, 1), 1e3)
        return (level - 1 / gains).clip(0).sum() <= 1

    design = Maximize(MinRate(), torchbf.MultiUserMimoDigital(2), effort=0)(h, 1.0, NOISE)
    assert_not_below(torchbf.user_rates(h, design, NOISE).amin(-1), largest(fits, (), 50))


@pytest.mark.parametrize("tx", [Frontend(4), Frontend(4, "partial", 2), Frontend(4, delays=2)], ids=str)
def test_zero_forcing_behind_the_analog_stage_of_a_hybrid_base(tx):
    h, base = close_users(2, 2), torchbf.MultiUserRateAscent(tx, effort=0)
    basis = np.linalg.qr(base(h, 1.0, NOISE).delayed_precoder.numpy())[0]
    v = Maximize(MinRate(), base, effort=0)(h, 1.0, NOISE).precoder.numpy()
    assert_not_below(rates(h.numpy(), v).min(-1), closed_form(MinRate(), h.numpy() @ basis))


def test_a_limit_on_each_antenna_gives_at_least_equal_gain_transmission():
    h = gaussian(3, 1, 1, 6)
    v = Maximize(SumRate(), torchbf.FullyDigital(1), effort=0, power_constraint="antenna")(h, 1.0, NOISE).precoder
    expected = np.log2(1 + abs(h.numpy()).sum((1, 2, 3)) ** 2 / 6 / NOISE)
    np.testing.assert_allclose(rates(h.numpy(), v.numpy())[:, 0], expected)


@pytest.mark.parametrize("base", [MultiUserDigital(), MultiUserHybrid(Frontend(2))], ids=["digital", "hybrid"])
def test_more_users_than_zero_forcing_can_serve(base):
    h = gaussian(2, 1, 4, 3)
    h[:, :, 1] = h[:, :, 0]
    v = Maximize(MinRate(), base, effort=0)(h, 1.0, NOISE).precoder.numpy()
    assert_not_below(rates(h.numpy(), v).min(-1), rates(h.numpy(), base(h, 1.0, NOISE).precoder.numpy()).min(-1))
