"""Users with several antennas, against plain NumPy, optimality conditions and the other kinds of link."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbf
from tests import commands
from tests.helpers import BACKENDS, FRONTENDS, gaussian, reference_file, seeded
from torchbf import (
    BlockDiagonalization,
    Design,
    Frontend,
    MultiUserMimoAscent,
    MultiUserMimoDigital,
    functional,
    transmit_power,
    user_rates,
)
from torchbf.ascent import Link
from torchbf.benchmarks import literal
from torchbf.kinds import MULTI_USER_MIMO

pytestmark = pytest.mark.slow

WEIGHTS = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)
CONSTRAINTS = ["subcarrier", "total"]


def literal_rates(h, precoder, combiner, noise):
    """``log det`` of all that passes a user's combiner, less that of the others' streams and the noise."""
    users, streams = len(h), precoder.shape[-1] // len(h)
    rates = np.zeros(users)
    for user, k in np.ndindex(users, h.shape[1]):
        w = combiner[user, k].conj().T
        heard = w @ h[user, k] @ precoder[k]
        foreign = np.delete(heard, range(user * streams, (user + 1) * streams), 1)
        for columns, sign in ((heard, 1), (foreign, -1)):
            rates[user] += sign * np.linalg.slogdet(columns @ columns.conj().T + noise * w @ w.conj().T)[1]
    return rates / np.log(2) / h.shape[1]


def test_rates_are_the_formulas_for_any_design():
    channel, noise = gaussian(3, 3, 2, 4, 6), torch.tensor([0.3, 1.0, 4.0], dtype=torch.float64)
    design = Design(gaussian(3, 6, 5).sgn(), gaussian(3, 2, 5, 6), gaussian(3, 3, 4, 3).sgn(), gaussian(3, 3, 2, 3, 2))
    arrays = channel.numpy(), design.precoder.numpy(), design.combiner.numpy(), noise.numpy()
    np.testing.assert_allclose(user_rates(channel, design, noise), [*map(literal_rates, *arrays)], rtol=1e-9)
    bare, every_antenna = Design(None, design.precoder), np.broadcast_to(np.eye(4), (3, 3, 2, 4, 4))
    expected = [*map(literal_rates, *arrays[:2], every_antenna, arrays[3])]
    np.testing.assert_allclose(user_rates(channel, bare, noise), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="their rates are user_rates"):
        torchbf.spectral_efficiency(channel, design)


def test_the_combiners_are_mmse_and_the_streams_sinr_adds_up_to_the_rate():
    channel = gaussian(3, 2, 4, 9)
    design = MultiUserMimoAscent(2, Frontend(6), Frontend(3), effort=0.05)(channel, 2.0, 0.5)
    heard = (design.analog_combiner.mH[:, None] @ channel @ design.precoder).numpy()
    for user, w in enumerate(design.analog_combiner.numpy()):
        covariance = heard[user] @ heard[user].conj().swapaxes(1, 2) + 0.5 * w.conj().T @ w
        expected = np.linalg.solve(covariance, heard[user][..., 2 * user : 2 * user + 2])
        np.testing.assert_allclose(design.digital_combiner[user], expected, atol=1e-9)
    by_stream = torch.log2(1 + torchbf.stream_sinr(channel, design, 0.5)).mean(0)
    torch.testing.assert_close(by_stream.reshape(3, 2).sum(-1), user_rates(channel, design, 0.5))


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_one_user_is_the_single_user_link(constraint):
    channel = gaussian(2, 1, 3, 4, 6)
    design = MultiUserMimoDigital(2, power_constraint=constraint)(channel, 3.0)
    alone = Design(None, design.digital_precoder, None, design.digital_combiner[:, 0])
    rate = user_rates(channel, design)[:, 0]
    torch.testing.assert_close(rate, torchbf.spectral_efficiency(channel[:, 0], alone))
    torch.testing.assert_close(rate, functional.capacity(channel[:, 0], 2, 3.0, power_constraint=constraint))


def test_one_antenna_a_user_is_the_multi_user_link():
    channel = gaussian(4, 3, 5, 1, 6)
    rows, design = channel.squeeze(-2).transpose(1, 2), MultiUserMimoDigital(1)(channel, 5.0, 1.0, WEIGHTS)
    rates = user_rates(channel, design)
    torch.testing.assert_close(rates, user_rates(rows, Design(None, design.precoder)))
    expected = user_rates(rows, torchbf.MultiUserDigital()(rows, 5.0, 1.0, WEIGHTS))
    torch.testing.assert_close(rates @ WEIGHTS, expected @ WEIGHTS, rtol=1e-3, atol=0)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_wmmse_ends_at_a_kkt_point_on_both_backends(constraint):
    channel = gaussian(3, 3, 3, 5) * torch.tensor([1.0, 0.3, 0.6])[:, None, None]

    def solve(iterations, backend):
        solver = MultiUserMimoDigital(
            2, max_iterations=iterations, tolerance=0, power_constraint=constraint, backend=backend
        )
        return solver(channel, 2.0, 1.0, WEIGHTS)

    torch.testing.assert_close(*(solve(4, backend).stages() for backend in BACKENDS), atol=1e-7, rtol=0)
    precoder = solve(3000, "auto").digital_precoder.requires_grad_()
    (gradient,) = torch.autograd.grad(MULTI_USER_MIMO.rate(channel, Design(None, precoder), 1.0, WEIGHTS), precoder)
    axes = (-2, -1) if constraint == "subcarrier" else (-3, -2, -1)
    power = precoder.abs().square().sum(axes, keepdim=True)
    torch.testing.assert_close(power, torch.full_like(power, 2.0 if constraint == "subcarrier" else 6.0))
    multiplier = (precoder.conj() * gradient).real.sum(axes, keepdim=True) / power
    torch.testing.assert_close(gradient, multiplier * precoder, atol=1e-5, rtol=0)


@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from([0, 0.01, 1]), st.sampled_from([4, 9]))
def test_the_reference_beats_serving_one_user_and_rises_with_the_snr(seed, spread, antennas):
    channel = gaussian(2, 3, antennas, seed=seed) + spread * gaussian(3, 2, 3, antennas, seed=seed + 1)
    channels, powers = channel.expand(5, *channel.shape), torch.logspace(-2, 6, 5, dtype=torch.float64)
    rates = user_rates(channels, MultiUserMimoDigital(2)(channels, powers, 1.0, WEIGHTS)) @ WEIGHTS
    alone = (functional.capacity(channels, 2, powers[:, None]) * WEIGHTS).amax(-1)
    assert (rates.diff() > 0).all() and (rates >= alone * (1 - 1e-4)).all()


def test_identical_users_share_a_rich_channel():
    channel = gaussian(1, 2, 4, 6).expand(2, -1, -1, -1)
    rate = user_rates(channel, MultiUserMimoDigital(2)(channel, 1e4)).sum()
    assert rate == pytest.approx(functional.capacity(channel[0], 4, 1e4).item(), rel=1e-3)


def test_block_diagonalisation_is_the_textbooks():
    channel = gaussian(3, 1, 2, 7)
    h, gains = channel[:, 0].numpy(), []
    for user in range(3):
        null_space = np.linalg.svd(np.delete(h, user, 0).reshape(4, 7))[2][4:].conj().T
        gains += [*np.linalg.svd(h[user] @ null_space, compute_uv=False) ** 2]
    gains = np.sort(gains)[::-1]
    expected = np.log2(1 + gains * literal.water_filling(gains, 2.0)).sum()
    assert user_rates(channel, BlockDiagonalization(2)(channel, 2.0)).sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    "ends", [(None, None), (Frontend(6), Frontend(2)), (Frontend(7, "partial", 2), Frontend(2, "partial"))]
)
def test_block_diagonalisation_leaks_nothing_and_wmmse_is_above_it(ends):
    channel, power = gaussian(2, 3, 4, 4, 14), torch.tensor([1.0, 1e6])
    design = BlockDiagonalization(2, *ends)(channel, power, 1.0, WEIGHTS)
    heard = channel @ design.precoder[:, None]
    heard = heard if ends[1] is None else design.analog_combiner.mH[:, :, None] @ heard
    by_sender = heard.unflatten(-1, (3, 2)).abs().square().sum((2, 3, 5))
    assert (by_sender * (1 - torch.eye(3))).max() < 1e-20 * by_sender.max()
    torch.testing.assert_close(transmit_power(design), power[:, None].expand(2, 4).double())
    better = functional.mimo_design(channel, design.analog_precoder, design.analog_combiner, 2, power, 1.0, WEIGHTS)
    assert (user_rates(channel, better) @ WEIGHTS >= user_rates(channel, design) @ WEIGHTS - 1e-9).all()


def test_the_analog_stages_are_ni_and_dongs_on_one_subcarrier():
    channel = gaussian(3, 1, 5, 8)
    design, dft = BlockDiagonalization(2, Frontend(6), Frontend(2))(channel), np.fft.ifft(np.eye(5)) * 5
    for user, h in enumerate(channel[:, 0].numpy()):
        combiner = dft[:, np.argsort(-np.abs(dft.conj().T @ h).sum(1))[:2]]
        np.testing.assert_allclose(design.analog_combiner[user], combiner, atol=1e-12)
        phases = np.exp(1j * np.angle(h.conj().T @ combiner))
        np.testing.assert_allclose(design.analog_precoder[:, user::3], phases / phases[0], atol=1e-9)


def test_block_diagonalisation_says_when_it_cannot_exist():
    channel = gaussian(2, 3, 2, 4, 12)
    with pytest.raises(
        ValueError, match=r"in sample 0: 3 users with 2 receive chains .* need 6 transmit chains, and there are 5"
    ):
        BlockDiagonalization(2, Frontend(5), Frontend(2))(channel)
    assert user_rates(channel, BlockDiagonalization(2, Frontend(5), Frontend(2))(channel, weights=[1, 0, 1]))[
        :, 0
    ].all()
    channel[1, 2] = channel[1, 0]
    with pytest.warns(functional.ZeroForcingWarning, match=r"in sample 1 .* linearly dependent"):
        rates = user_rates(channel, BlockDiagonalization(2)(channel))
    assert (rates[1] > 0).tolist() == [False, True, False]


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_gradients_at_both_ends_equal_autograds_at_convergence(constraint, monkeypatch):
    monkeypatch.setattr("torchbf.kinds.analog_rates.MIMO_ITERATIONS", 600)
    channel, v, w = gaussian(1, 3, 2, 4, 7), gaussian(1, 7, 6, seed=1).sgn(), gaussian(1, 3, 4, 2, seed=2).sgn()
    link = Link(channel, torch.ones(1).double(), 1, WEIGHTS[None], constraint, "auto", MULTI_USER_MIMO)
    for objective, analog in ((link.transmitter(w), v), (link.receiver(v), w)):
        rate, gradient = objective(analog)
        change = 1e-6 * gaussian(*analog.shape, seed=3)
        difference = (objective(analog + change)[0] - objective(analog - change)[0]).mean() / 2
        assert (gradient.conj() * change).real.sum() == pytest.approx(difference.item(), rel=1e-4)
    assert rate[0, 0] == pytest.approx(link.score(v, w).rate.item())


@pytest.mark.parametrize("frontend", [FRONTENDS[0], FRONTENDS[3]])
def test_kernels_take_the_steps_of_the_torch_path(frontend):
    channel = gaussian(2, 3, 9, 5, 7)
    v, w = gaussian(2, 7, 3, seed=1), gaussian(2, 3, 5, 3, seed=2)
    w[0, 1, :, 2] = w[0, 1, :, 0]
    v, w, results = *(functional.project_analog(x, frontend) for x in (v, w)), []
    for backend in BACKENDS:
        link = Link(channel, torch.ones(2).double(), 2, WEIGHTS.expand(2, 3), "subcarrier", backend, MULTI_USER_MIMO)
        results.append([])
        for objective, start in ((link.transmitter(w), v), (link.receiver(v), w)):
            if frontend.phase_bits:
                results[-1] += functional.tabu_search(objective, start, frontend, 4)
            else:
                results[-1] += functional.climb(objective, start, frontend, [0.5, 0.2], 0.6)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("frontend", FRONTENDS[:4])
def test_the_ascent_is_never_below_block_diagonalisation(frontend):
    channel = torchbf.IndependentUsers(torchbf.ClusteredChannel(16, 4, 9), 3).sample(
        6, seeded(), dtype=torch.complex128
    )
    ends, power = (replace(frontend, rf_chains=6), replace(frontend, rf_chains=2)), torch.logspace(-3, 5, 6)
    solvers = [MultiUserMimoAscent(2, *ends, effort=effort) for effort in (0, 0.2)]
    floor = BlockDiagonalization(2, *ends).solve(
        channel, power.double(), torch.ones(6).double(), WEIGHTS.expand(6, 3), "bd-where-possible"
    )
    rates = [user_rates(channel, d) @ WEIGHTS for d in (floor, *(s(channel, power, 1.0, WEIGHTS) for s in solvers))]
    assert (torch.stack(rates[1:]) >= rates[0] * (1 - 1e-9)).all() and rates[2].sum() > 1.03 * rates[1].sum()


def test_a_warm_start_tracks_a_moving_channel():
    channel = torchbf.IndependentUsers(torchbf.ClusteredChannel(16, 4, 4), 2).sample(
        4, seeded(), dtype=torch.complex128
    )
    earlier, moved = (
        MultiUserMimoAscent(2, Frontend(4), Frontend(2))(channel),
        channel + 0.02 * gaussian(*channel.shape),
    )
    quick = MultiUserMimoAscent(2, Frontend(4), Frontend(2), effort=0.02)
    old, cold, warm = (user_rates(moved, d).sum(-1) for d in (earlier, quick(moved), quick(moved, start=earlier)))
    assert (warm >= old).all() and warm.mean() > cold.mean()


@pytest.mark.parametrize("streams", [2, 5])
def test_hard_cases_are_finite_and_feasible(streams):
    channel, weights = gaussian(4, 3, 2, 3, 8), torch.ones(4, 3)
    channel[0, 1] = weights[1, 1] = weights[2] = 0
    channel[3, 1] = channel[3, 0]
    for solver in (MultiUserMimoDigital(streams), MultiUserMimoAscent(streams, Frontend(3), Frontend(2), effort=0.05)):
        for power in (1e-4, 1e6):
            design = solver(channel, power, 1.0, weights)
            assert (design.digital_precoder[:2, ..., streams : 2 * streams] == 0).all()
            torch.testing.assert_close(transmit_power(design)[:, 0] / power, torch.tensor([1, 1, 0, 1]).double())
            assert (user_rates(channel, design).sum(-1) > 0).tolist() == [True, True, False, True]


def test_the_published_rates_are_reached():
    channel = torch.from_numpy(np.load(reference_file("multi_antenna_users.npy")))
    for solver, least in ((MultiUserMimoAscent(2, Frontend(8), Frontend(2)), 29.0), (MultiUserMimoDigital(2), 34.87)):
        assert user_rates(channel, solver(channel)).sum(-1).mean() >= least


def test_the_digital_stage_gives_the_gradient_of_the_best_rate():
    channel, stage = gaussian(2, 2, 3, 5), torchbf.networks.MultiUserMimoDigitalStage(1)
    phases = [gaussian(5, 3).angle().requires_grad_(), gaussian(2, 3, 2, seed=1).angle().requires_grad_()]

    def rate(tx, rx):
        return user_rates(channel, stage(channel, (1j * tx).exp(), (1j * rx).exp(), 2.0)).sum()

    assert torch.autograd.gradcheck(rate, phases, eps=1e-3, atol=5e-3, fast_mode=True)


def test_the_cell_gives_each_antenna_the_path_gain():
    population = torchbf.Cell(8, 2, 2, num_rx=3).populate(300, seeded())
    users = population.schedule(seeded(1))
    channel = population.channels(users, seeded(2)).dense()
    assert channel.shape == (300, 2, 2, 3, 8)
    assert (channel.abs().square().mean((2, 3, 4)) / population.path_gain.gather(1, users)).mean() == pytest.approx(
        1, abs=0.08
    )


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
def test_solve_serves_a_layout_with_users_and_their_antennas(name, tmp_path, capsys):
    channel = gaussian(5, 3, 1, 2, 16)
    np.save(tmp_path / "h.npy", channel[:, :, 0])
    options = ["--layout", "batch user rx tx", "--multi-user", "--effort", 0.1, "-o", tmp_path / name]
    commands.torchbf("solve", tmp_path / "h.npy", *options)
    saved = torchbf.load_results(tmp_path / name)
    assert "5 slots of 3 users, 1 subcarriers, 2 rx × 16 tx" in capsys.readouterr().out
    expected = user_rates(channel, MultiUserMimoAscent(2, Frontend(6), Frontend(2), effort=0.1)(channel))
    torch.testing.assert_close(saved.arrays["user_rates"], expected)
    torch.testing.assert_close(user_rates(channel, saved.design), expected)


def test_compare_scores_the_sum_rate_and_refuses_other_kinds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    channel = gaussian(3, 2, 2, 2, 6)
    np.save("h.npy", channel.flatten(0, 1))
    config = "file: {path: h.npy, layout: user subcarrier rx tx, users: 2}\nmethods: [{class_path: torchbf.%s}]"
    Path("c.yaml").write_text(config % "BlockDiagonalization, init_args: {num_streams: 2}")
    commands.torchbf("compare", "c.yaml")
    (row,) = csv.DictReader(Path("results/c/results.csv").read_text().splitlines())
    expected = user_rates(channel, BlockDiagonalization(2)(channel)).sum(-1).mean()
    assert float(row["rate"]) == pytest.approx(expected.item(), rel=1e-5)
    Path("c.yaml").write_text(config % "MultiUserDigital")
    assert "such as MultiUserMimoAscent" in commands.refusal(capsys, "compare", "c.yaml")


class FixedBeams(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.tx, self.rx = (torch.nn.Parameter(gaussian(*shape).angle().float()) for shape in ((6, 2), (2, 3, 1)))
        self.analog, self.digital = torchbf.networks.UnitModulus(), torchbf.networks.MultiUserMimoDigitalStage(1)

    def forward(self, channel, power=1.0, noise=1.0):
        beams = (self.analog(phases).expand(len(channel), *phases.shape) for phases in (self.tx, self.rx))
        return self.digital(channel, *beams, power, noise)


def test_a_network_is_trained_on_such_users(tmp_path):
    from lightning.pytorch import Trainer

    from torchbf.experiments.sources import ChannelFile
    from torchbf_training import BeamformingModule, ChannelData, ComparisonReport

    np.save(tmp_path / "h.npy", gaussian(2, 2, 3, 6) + 0.05 * gaussian(40, 2, 2, 3, 6, seed=1))
    data = ChannelData(
        file=ChannelFile(str(tmp_path / "h.npy"), "batch user subcarrier rx tx", multi_user=True), batch_size=2
    )
    teacher, held_out = MultiUserMimoAscent(1, Frontend(2), Frontend(1), effort=0.1), data.examples(4).channel
    module = BeamformingModule(FixedBeams(), teacher, loss="mix", mix_steps=4, learning_rate=0.4)
    before, best = (user_rates(held_out, beamformer(held_out)).sum(-1).mean() for beamformer in (module, teacher))
    options = {"enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    trainer = Trainer(max_epochs=2, default_root_dir=tmp_path, callbacks=[ComparisonReport()], **options)
    trainer.fit(module, data)
    assert before < 0.75 * best and trainer.callback_metrics["val/rate"] > 0.85 * best


@pytest.mark.parametrize(
    "ends", [(Frontend(4, "dynamic"), Frontend(2, "dynamic", 2)), (Frontend(4, delays=4), Frontend(2, delays=2))]
)
def test_switches_and_delay_lines_add_to_the_rate(ends):
    model = torchbf.ClusteredChannel(32, 8, 8, 2, 1, fractional_bandwidth=0.3)
    channel, solver = torchbf.IndependentUsers(model, 2).sample(3, seeded()), MultiUserMimoAscent(2, *ends, effort=0.1)
    design, plain = solver(channel), MultiUserMimoAscent(2, *(end.plain() for end in ends), effort=0.1)(channel)
    MULTI_USER_MIMO.check_feasible(solver, design, channel.shape, 1.0)
    rate, floor, again = (user_rates(channel, d).sum(-1) for d in (design, plain, solver(channel, start=design)))
    assert (rate >= floor - 1e-4).all() and rate.mean() > 1.02 * floor.mean() and (again >= rate - 1e-3).all()
    whole = Design(None, design.precoder, None, design.combiner)
    torch.testing.assert_close(user_rates(channel, whole).sum(-1), rate)
