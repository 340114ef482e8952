"""Advice of the solvers, the rates, the objectives and the stored models."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbf
from tests.advice.following import APART, GAINS, H, advice, close, one_stream, rates, shared
from tests.cli.scoring import link_rate, users_rates
from torchbf import Design, Frontend, FullyDigital, Maximize, MultiUserDigital, MultiUserHybrid, pilots, user_rates

TWO = Frontend(2)
EXACT = {"pilot_power": 1e12}


def sum_rate(channel, design):
    return users_rates(channel.numpy(), design.precoder.numpy()).sum(-1)


@pytest.mark.parametrize("constraint", ["subcarrier", "total", "antenna"])
def test_a_design_above_its_power_is_scaled(constraint):
    class Loud(torch.nn.Module):
        power_constraint, code = constraint, "design"

        def forward(self, channel, power=1.0, noise=1.0):
            names = {"design": Design(None, 9 * channel[..., :1, :].mH), "power": power}
            return eval(self.code, vars(torchbf) | names)

    method, precoder = Loud(), H[..., :1, :].mT.numpy().conj()
    (method.code,) = advice("times the power; scale it with (.*)", rates, method, H, snr_db=10)
    sent = abs(precoder) ** 2
    used = {
        "subcarrier": sent.sum(2, keepdims=True),
        "total": sent.sum(2, keepdims=True).mean(1, keepdims=True),
        "antenna": 4 * sent.mean(1, keepdims=True).max(2, keepdims=True),
    }[constraint]
    close(rates(method, H, snr_db=10), link_rate(H.numpy(), precoder * np.sqrt(10 / used)))


@pytest.mark.slow
def test_a_limit_for_each_antenna_is_searched():
    """With one receive antenna, the best is for every antenna to send its whole share in phase."""
    channel = H[:2, :1, :1]
    (code,) = advice("leave it out here, and wrap the beamformer in (.*)", FullyDigital, 1, power_constraint="antenna")
    design = eval(code, vars(torchbf) | {"beamformer": FullyDigital(1)})(channel)
    expected = np.log2(1 + channel.abs().sum((1, 2, 3)).numpy() ** 2 / 4)
    close(link_rate(channel.numpy(), design.precoder.numpy()), expected, rtol=1e-3)


def test_where_zero_forcing_does_not_exist():
    """Two users have one channel. RZF gives each half the power, and the best is to serve one of them."""
    twins = APART[:, :, [0, 0]]
    names = advice(r"interference remains; use '(\w+)' or '(\w+)'", MultiUserDigital("zf"), twins)
    assert names == advice(
        r"use '(\w+)' or '(\w+)', or schedule fewer users", MultiUserHybrid(Frontend(1), "zf"), twins
    )
    best = np.log2(1 + GAINS)
    expected = {"rzf": 2 * np.log2(1 + GAINS / (2 + GAINS)), "wmmse": best}
    for name in names:
        for solver in (MultiUserDigital(name), MultiUserHybrid(Frontend(1), name)):
            close(sum_rate(twins, solver(twins)), expected[name], rtol=1e-3)
    close(sum_rate(twins[:, :, :1], MultiUserHybrid(Frontend(1), "zf")(twins[:, :, :1])), best)


@pytest.mark.slow
def test_where_block_diagonalisation_has_too_few_chains():
    channel, solver = APART.transpose(1, 2)[..., None, :], torchbf.BlockDiagonalization(1, Frontend(1))
    crowded = torch.cat([channel, channel.sum(1, keepdim=True) / 4], 1)
    (name,) = advice(r"schedule fewer users, or use (\w+)", solver, crowded)
    close(user_rates(crowded[:, :1], solver(crowded[:, :1]))[:, 0], np.log2(1 + GAINS))
    design = getattr(torchbf, name)(1, Frontend(1))(crowded)
    assert (user_rates(crowded, design).sum(-1).numpy() > 0.999 * np.log2(1 + GAINS)).all()


def test_several_users_have_their_own_rates():
    design, names = MultiUserDigital()(APART, 1.0, 0.1), {"channel": APART, "noise": 0.1}
    (code,) = advice("their rates are (.*)", torchbf.spectral_efficiency, APART, design, 0.1)
    close(eval(code, vars(torchbf) | names | {"design": design}).sum(-1), shared(10))
    stacked = APART.transpose(1, 2)[..., None, :]
    design = torchbf.BlockDiagonalization(1)(stacked, 1.0, 0.1)
    (name,) = advice(r"their rates are (\w+)", torchbf.spectral_efficiency, stacked, design, 0.1)
    close(getattr(torchbf, name)(stacked, design, 0.1).sum(-1), shared(10))


def test_a_forgotten_noise():
    design = FullyDigital(1)(H, 1.0, 0.01)
    made, meant = advice(
        r"noise=(\S+); pass the same noise here, or noise=(\S+) if", torchbf.spectral_efficiency, H, design
    )
    close(torchbf.spectral_efficiency(H, design, float(made)), one_stream(H, 100))
    close(torchbf.spectral_efficiency(H, design, float(meant)), one_stream(H))


def one_path():
    paths = torchbf.ClusteredChannel(4, 1, 1, 1, 1).sample_paths(2, seed=0, dtype=torch.complex128)
    return paths, one_stream(paths.dense())


def test_a_solver_that_needs_paths():
    (paths, best), solver = one_path(), torchbf.Asymptotic(1, Frontend(1))
    advice("got a tensor; use sample_paths", solver, paths.dense())
    close(link_rate(paths.dense().numpy(), solver(paths).precoder.numpy()), best)


@pytest.mark.parametrize("frontend", [Frontend(1, "dynamic"), Frontend(1, delays=2)])
def test_hardware_that_another_solver_can_set(frontend):
    paths, best = one_path()
    (name,) = advice(r"the rate ascents and (\w+) can", torchbf.CoordinateDescent, 1, frontend)
    for solver in (torchbf.RateAscent(1, frontend, effort=0.1), getattr(torchbf, name)(1, frontend)):
        close(link_rate(paths.dense().numpy(), solver(paths).precoder.numpy()), best)


def test_the_consumed_power_needs_the_hardware():
    class Undeclared(torch.nn.Module):
        def forward(self, channel, power=1.0, noise=1.0):
            return MultiUserHybrid(TWO)(channel, power, noise)

    method, model = Undeclared(), {"phase_shifter": 0.1}
    # Amplifiers, chains, phase shifters, splitters and combiners, and the two users.
    watts = 4 * 0.268 + 2 * 1.165 + 8 * 0.1 + 6 * 0.0195 + 2 * (0.136 + 1.165)
    settings = {"metric": "consumed_power", "power_model": model}
    (end,) = advice(r"give it a Frontend as attribute (\w+)", rates, method, APART, **settings)
    setattr(method, end, TWO)
    close(rates(method, APART, **settings), watts)
    given = {"channel": APART, "design": method(APART), "model": torchbf.PowerModel(**model)}
    (end,) = advice(r"needs that hardware: (\w+)=Frontend", torchbf.energy_efficiency, **given)
    close(torchbf.energy_efficiency(**given, **{end: TWO}), shared() / watts)


def test_the_digital_stage_and_the_class_behind_pilots():
    sounding, solver = torchbf.Sounding(2, TWO, 4), MultiUserHybrid(TWO, "mrt")
    parts = sounding, pilots.LeastSquares(), solver
    (name,) = advice(r"is multi-user, so it goes into (\w+)", pilots.EstimateAndSolve, *parts)
    (digital,) = advice(rf"give {name} digital='(\w+)' to keep it", getattr(pilots, name), *parts)
    design = getattr(pilots, name)(*parts, digital=digital)(H[:, :1], **EXACT)
    close(sum_rate(H[:, :1], design), sum_rate(H[:, :1], solver(H[:, :1])), rtol=1e-3)


def test_an_objective_that_is_not_finite_or_has_no_gradient():
    """One of three users is blocked, and every objective here is best where the other two share the power equally."""
    channel = torch.cat([APART, 0 * APART[:, :, :1]], 2)
    uneven = MultiUserDigital()(channel, weights=torch.tensor([1.2, 1.0, 1.0]))

    def search(of_rates):
        def objective(channel, design, noise):
            return of_rates(user_rates(channel, design, noise)).sum(-1)

        return sum_rate(channel, Maximize(objective, MultiUserDigital(), effort=0.05)(channel, start=uneven))

    with torch.inference_mode():
        inside = torch.ones(3, dtype=torch.float64)
    for words, faulty, mended in [
        ("so add a small number before a logarithm", torch.log, lambda each: (each + 1e-6).log()),
        ("so add a small number before a root", torch.sqrt, lambda each: (each + 1e-6).sqrt()),
        ("compute it with torch's operations, without detach", lambda each: each.detach(), lambda each: each),
        ("inference mode; make it outside", inside.mul, torch.ones(3, dtype=torch.float64).mul),
    ]:
        advice(words, search, faulty)
        close(search(mended), shared())


def test_a_cost_is_measured():
    target = torch.eye(4) / 4
    cost = torchbf.objectives.SensingError(target)
    advice("measure it with compare, or take it off a gain", Maximize, cost, MultiUserDigital())
    # The users' two beams each carry half the power, where the target has a quarter on each of four.
    close(rates(MultiUserDigital(), APART, objective=cost), 4 * 0.25**2)


def test_a_model_whose_class_is_out_of_reach(monkeypatch):
    Path("away").mkdir()
    Path("away/far_beams.py").write_text(
        "import torch, torchbf\n"
        "class Beam(torch.nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.phases = torch.nn.Parameter(torch.rand(4, 1) * 6)\n"
        "    def forward(self, channel, power=1.0, noise=1.0):\n"
        "        return torchbf.Design(None, (1j * self.phases).exp().expand(*channel.shape[:2], 4, 1) / 2)\n"
    )
    script = {"__name__": "__main__"}
    exec(Path("away/far_beams.py").read_text(), script)
    monkeypatch.setattr(sys.modules["__main__"], "Beam", script["Beam"], raising=False)
    advice("move the class to a file that they can import", torchbf.save_model, "m.pt", script["Beam"]())
    with monkeypatch.context() as patch, torch.random.fork_rng():
        torch.manual_seed(0)
        patch.syspath_prepend("away")
        model = importlib.import_module("far_beams").Beam()
        torchbf.save_model("away/m.pt", model)
        del sys.modules["far_beams"]
    advice("import far_beams first, or run beside its file", torchbf.load_model, "away/m.pt")
    monkeypatch.chdir("away"), monkeypatch.syspath_prepend(Path.cwd())
    close(rates("m.pt", H), link_rate(H.numpy(), np.exp(1j * model.phases.detach().numpy()) / 2))
    del sys.modules["far_beams"]


@pytest.mark.parametrize("form", ["turns", "half-turns", "positive half-turns", "unwrapped turns"])
def test_phases_in_turns_or_in_units_of_pi(form):
    turns = np.arange(16)[:, None] * np.linspace(-0.475, 0.475, 24)
    wrapped = np.angle(beams := np.exp(2j * np.pi * turns)) / np.pi
    given = {"turns": wrapped / 2, "half-turns": wrapped, "positive half-turns": wrapped % 2, "unwrapped turns": turns}[
        form
    ]
    h = torchbf.ClusteredChannel(16, 1, 1).sample(8, seed=1)
    (entries,) = advice(r"entries='([\w-]+)'", lambda: torchbf.CodebookSelection(1, Frontend(1), codebook=given)(h))
    solver = torchbf.CodebookSelection(1, Frontend(1), codebook=torchbf.load_codebook(given, entries=entries))
    close(rates(solver, h), np.log2(1 + (abs(h.numpy()[:, 0, 0] @ beams) ** 2).max(1) / 16))
