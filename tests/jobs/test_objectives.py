"""One objective in solve, score and compare, and in what they keep on disk."""

import functools
import json
import sys

import numpy as np
import pytest
import torch

import torchbf
from tests import commands
from tests.helpers import ROOT
from torchbf import Frontend, Maximize, MultiUserDigital, MultiUserHybrid
from torchbf.experiments.charts import figure_charts
from torchbf.experiments.config import parse_comparison
from torchbf.io.config import read_config
from torchbf.jobs.resuming import Parts
from torchbf.networks.recipes import fingerprint, objective_digest
from torchbf.objectives import MinRate, SensingError, SensingTradeoff, radar_covariance
from torchbf_training import BeamformingModule

USERS = torchbf.IndependentUsers(torchbf.ClusteredChannel(8, 1, 2), 2)
BASE, RADAR = MultiUserHybrid(Frontend(2)), radar_covariance(8, [30])
SOLVE = ["solve", "h.npy", "--layout", "torchbf", "--multi-user", "--chains", 2, "--objective-effort", 0.03]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", USERS.sample(3, seed=0))


def first_user(share):
    return lambda channel, design, noise: share * torchbf.user_rates(channel, design, noise)[:, 0]


def test_a_negative_objective_has_its_whole_interval_and_no_remark():
    def uneven(channel, design, noise):
        return -(torchbf.user_rates(channel, design, noise)[:, 0] ** 12)

    result = torchbf.compare({"it": BASE}, USERS, samples=12, metric=uneven)
    (record,) = result.records()
    assert record["objective_ci95_low"] < record["objective"] < 0
    assert "uneven, mean" in repr(result) and "few channels" not in repr(result)


def test_an_objective_stands_beside_another_metric():
    result = torchbf.compare({"it": BASE}, USERS, samples=2, objective="min-rate", metric="rate")
    assert repr(result).startswith("Sum rate") and "Weakest user's rate" in repr(result)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"metric": "objective"}, "needs the key objective"),
        ({"objective": "fairness"}, "must be one of sum-rate"),
        ({"metric": MinRate(), "x_axis": MinRate()}, "only one"),
        ({"objective": MinRate(), "sweep": {"objective.weight": [1]}}, "no argument of the comparison's objective"),
        ({"objective": lambda channel, design, noise: noise / 0}, "not finite for MultiUserHybrid"),
        ({"plot_beams": True, "scheduling": {"users": 2}}, "plot_beams .* scheduling"),
    ],
)
def test_compare_refuses(settings, words):
    with pytest.raises(ValueError, match=words):
        torchbf.compare({"it": BASE}, USERS, samples=2, **settings)


def test_weights_that_an_objective_does_not_take_get_a_warning():
    with pytest.warns(UserWarning, match="has no argument weights"):
        torchbf.compare({"it": BASE}, USERS, samples=2, objective=first_user(1), weights=[2, 1])


@pytest.mark.slow
def test_a_sweep_reaches_every_objective_that_has_the_argument_and_every_base():
    tradeoff = SensingTradeoff(RADAR, 1.0)
    methods = {"own": (tradeoff, BASE), "fair": (MinRate(), BASE), "digital": (tradeoff, MultiUserDigital())}
    methods = {name: Maximize(*parts, effort=0) for name, parts in methods.items()} | {"plain": BASE}

    def swept(parameter):
        result = torchbf.compare(methods, USERS, samples=1, objective=tradeoff, sweep={parameter: [3]})
        (point,) = result.comparison.points
        return point.settings.objective, *(method.beamformer for method in point.methods)

    measured, own, _, digital, _ = swept("objective.weight")
    assert (measured.weight, own.objective.weight, digital.objective.weight, tradeoff.weight) == (3, 3, 3, 1)
    for parameter, plain_chains in (("tx.rf_chains", 3), ("base.tx.rf_chains", 2)):
        _, own, fair, _, plain = swept(parameter)
        assert (own.base.tx.rf_chains, fair.tx.rf_chains, plain.tx.rf_chains) == (3, 3, plain_chains)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("path", ["tx.rf_chains", "base.tx.rf_chains", "base.init_args.tx.rf_chains"])
def test_a_config_sweeps_the_base(path):
    config = read_config(ROOT / "configs/compare/sensing.yaml")
    (point,) = parse_comparison(config | {"sweep": {"parameter": f"methods.*.init_args.{path}", "values": [8]}}).points
    assert [method.beamformer.tx and method.beamformer.tx.rf_chains for method in point.methods] == [None, 8, 8]


@pytest.mark.slow
def test_a_sweep_of_the_weight_trades_rate_for_a_beam_at_the_target():
    methods = {"it": Maximize(SensingTradeoff(RADAR, 1.0), MultiUserDigital(), effort=0.1)}
    settings = {"x_axis": SensingError(RADAR), "plot_beams": True, "sweep": {"objective.weight": [0, 100]}}
    result = torchbf.compare(methods, USERS, samples=2, **settings)
    tradeoff, _, beams = (charts[0].curves[0] for charts in figure_charts(result.panels))
    free, sensing = result.records()
    assert tradeoff.x == (sensing["objective"], free["objective"]) and tradeoff.y == (sensing["rate"], free["rate"])
    assert sensing["rate"] < free["rate"]
    assert beams.x[np.argmax(beams.y)] == pytest.approx(30, abs=1) and max(beams.y) == pytest.approx(8, rel=0.05)


@pytest.mark.slow
def test_solve_maximises_what_score_measures_again(capsys):
    commands.torchbf(*SOLVE, "--objective", "min-rate", "-o", "fair.npz")
    assert "Weakest user's rate" in capsys.readouterr().out
    commands.torchbf(*SOLVE, "--objective", "min-rate", "--measure-only", "-o", "plain.npz")
    commands.torchbf("score", "h.npy", "fair.npz", "-o", "scored.npz")
    fair, plain, scored = (torchbf.load_results(f"{name}.npz").arrays for name in ("fair", "plain", "scored"))
    torch.testing.assert_close(fair["objective"], fair["user_rates"].amin(-1), check_dtype=False)
    assert (plain["objective"] < fair["objective"]).all()
    h = torch.from_numpy(np.load("h.npy"))
    digital = torchbf.user_rates(h, Maximize(MinRate(), MultiUserDigital(), effort=0.03)(h)).amin(-1)
    np.testing.assert_allclose(fair["fully_digital_objective"], digital, rtol=0.01)
    for name in ("objective", "fully_digital_objective"):
        np.testing.assert_allclose(scored[name], fair[name], rtol=1e-4)


@pytest.mark.slow
def test_score_imports_no_objective_that_only_the_file_names(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_goal.py").write_text(
        "import torchbf\ndef first(h, design, noise):\n    return torchbf.user_rates(h, design, noise)[:, 0]"
    )
    commands.torchbf(*SOLVE, "--objective", "own_goal.first", "-o", "own.npz")
    del sys.modules["own_goal"]
    commands.torchbf("score", "h.npy", "own.npz")
    assert "own_goal" not in sys.modules and "only --objective loads" in capsys.readouterr().out
    commands.torchbf("score", "h.npy", "own.npz", "--objective", "own_goal.first", "-o", "scored.npz")
    del sys.modules["own_goal"]
    arrays = torchbf.load_results("scored.npz").arrays
    np.testing.assert_allclose(arrays["objective"], arrays["user_rates"][:, 0], rtol=1e-5)


def test_solve_takes_an_objective_from_a_config(tmp_path):
    radar = {"class_path": "torchbf.objectives.radar_covariance", "init_args": {"antennas": 8, "directions_deg": [30]}}
    config = {"class_path": "torchbf.objectives.SensingTradeoff", "init_args": {"covariance": radar, "weight": 50}}
    (tmp_path / "goal.yaml").write_text(json.dumps(config))
    commands.torchbf(*SOLVE, "--objective", "goal.yaml", "--measure-only", "-o", "out.npz")
    results = torchbf.load_results("out.npz")
    expected = SensingTradeoff(RADAR, 50)(torch.from_numpy(np.load("h.npy")), results.design, power=1.0)
    np.testing.assert_allclose(results.arrays["objective"], expected, rtol=1e-4)


@pytest.mark.parametrize("flags", [["--measure-only"], ["--objective-effort", 2]])
def test_a_flag_that_needs_an_objective_is_refused_without_one(flags, capsys):
    assert f"{flags[0]} does not apply" in commands.refusal(capsys, *SOLVE[:-2], *flags)


def test_a_fingerprint_follows_the_objective():
    def written(body, rho=0.1):
        namespace = {"__name__": "mine", "RHO": rho}
        exec(f"def helper(x): return {body}\ndef goal(channel, design, noise, a=1): return helper(noise)", namespace)
        return namespace["goal"]

    def variants():
        yield from (written("RHO * x"), written("RHO + x"), written("RHO * x", 0.2), first_user(1), first_user(2))
        yield from (functools.partial(written("x"), a=a) for a in (2, 3))
        yield from (SensingTradeoff(radar_covariance(64, [angle]), w) for angle, w in ((0, 1), (0, 2), (9, 1)))

    once, again = ([fingerprint(Maximize(goal, BASE)).split("-")[0] for goal in variants()] for _ in range(2))
    assert once == again and len({*once}) == len(once)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("job", ["compare", "solve"])
def test_unfinished_work_of_another_objective_is_refused(job, monkeypatch):
    def run(share):
        if job == "compare":
            return torchbf.compare({"it": BASE}, USERS, samples=2, objective=first_user(share), output="out")
        monkeypatch.setitem(torchbf.jobs.measured.SHIPPED, "min-rate", lambda: first_user(share))
        return commands.torchbf(*SOLVE, "--objective", "min-rate", "--measure-only", "-o", "out.npz")

    monkeypatch.setenv("TORCHBF_TRACEBACK", "1")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Parts, "columns", lambda _: 1 / 0)
        run(1)
    with pytest.raises(ValueError, match="another objective"):
        run(2)
    run(1)


def test_a_saved_solver_keeps_its_objective():
    solver = Maximize(SensingTradeoff(RADAR, 2.0), BASE, effort=0.02)
    torchbf.save_model("solver.pt", solver)
    h = USERS.sample(2, seed=0)
    torch.testing.assert_close(torchbf.load_model("solver.pt")(h).precoder, solver(h).precoder)
    with pytest.warns(UserWarning, match="only the weights of Maximize are saved"):
        torchbf.save_model("solver.pt", Maximize(first_user(1), BASE))


@pytest.mark.slow
def test_the_search_around_a_trained_network_is_swept_and_the_network_is_not():
    network, h = torchbf.networks.pretrained("unfolded-multi-user"), USERS.sample(2, seed=0)

    def compared(weight, **more):
        goal = SensingTradeoff(RADAR, weight)
        methods = {"searched": Maximize(goal, network, effort=0.03), "plain": BASE}
        return torchbf.compare(methods, h, objective=goal, **more).records()

    swept = compared(1.0, sweep={"objective.weight": [5, 20]})
    for weight in (5, 20):
        found = {record["method"]: record["objective"] for record in swept if record["value"] == weight}
        assert found == pytest.approx({record["method"]: record["objective"] for record in compared(weight)})
    chains = compared(1.0, sweep={"tx.rf_chains": [2, 3]})
    assert [record["value"] for record in chains if record["method"] == "searched"] == [network.tx.rf_chains]


def test_a_search_follows_the_swept_budget_of_its_base_unless_it_has_its_own():
    methods = {str(own): Maximize(MinRate(), BASE, effort=0, power_constraint=own) for own in (None, "subcarrier")}
    (point,) = torchbf.compare(methods, USERS, samples=1, sweep={"base.power_constraint": ["total"]}).comparison.points
    assert [method.beamformer.power_constraint for method in point.methods] == ["total", "subcarrier"]


def test_an_argument_that_a_sweep_cannot_set_is_refused():
    class Priced(torch.nn.Module):
        def __init__(self, weight):
            super().__init__()
            self.price = weight

        def forward(self, channel, design, noise, weight=1):
            return self.price * weight * torchbf.user_rates(channel, design, noise).sum(-1)

    tradeoff = SensingTradeoff(RADAR, 1.0)
    for solved, measured in ((Priced(1), tradeoff), (tradeoff, Priced(1))):
        methods = {"it": Maximize(solved, BASE, effort=0)}
        with pytest.raises((TypeError, ValueError), match="weight"):
            torchbf.compare(methods, USERS, samples=1, objective=measured, sweep={"objective.weight": [3]})
    bound = functools.partial(Priced(1), weight=2)
    result = torchbf.compare({"it": BASE}, USERS, samples=1, objective=bound, sweep={"objective.weight": [3]})
    np.testing.assert_allclose(
        result.samples("it", 3), 3 * torchbf.compare({"it": BASE}, USERS, samples=1).samples("it"), 1e-5
    )


@pytest.mark.parametrize(
    "body",
    [
        "_w = {}",
        "w = property(lambda self: {})",
        "w = staticmethod(lambda: {})",
        "w = classmethod(lambda cls: {})",
        "w = functools.cached_property(lambda self: {})",
        "__slots__ = ('w',)\n def __init__(self): self.w = VALUE",
        "def __init__(self): self._w = VALUE",
    ],
)
def test_a_digest_sees_every_part_of_a_users_class(body):
    def digest(value):
        namespace = {"__name__": "mine", "functools": functools, "VALUE": value}
        exec(f"class Own:\n {body.format(value)}\nown = Own()\ndel VALUE\ndef goal(*_): return own", namespace)
        return objective_digest(namespace["goal"])

    assert digest(1) == digest(1) != digest(2)


def test_a_cost_is_never_maximised():
    with pytest.raises(ValueError, match="SensingError is a cost"):
        Maximize(SensingError(RADAR), BASE)
    with pytest.raises(ValueError, match="SensingError is a cost"):
        BeamformingModule(torchbf.networks.pretrained("unfolded-multi-user"), objective=SensingError(RADAR))


@pytest.mark.slow
def test_the_saved_config_of_independent_users_runs_again():
    torchbf.compare({"it": BASE}, USERS, samples=1, objective=MinRate(), output="out")
    (point,) = parse_comparison(read_config("out/config.yaml")).points
    assert point.source.model == USERS


@pytest.mark.parametrize(("bandwidth", "tx"), [(0.2, Frontend(1)), (0.0, Frontend(1, delays=2))])
def test_beams_that_squint_are_not_drawn_as_at_the_carrier(bandwidth, tx):
    model = torchbf.ClusteredChannel(8, 1, 4, fractional_bandwidth=bandwidth)
    with pytest.raises(ValueError, match=r"plot_beams .* delay lines, .* fractional_bandwidth"):
        torchbf.compare({"it": torchbf.RateAscent(1, tx, effort=0)}, model, samples=1, plot_beams=True)
