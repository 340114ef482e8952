"""Advice of comparisons."""

import numpy as np
import pytest
import torch

import torchbf
from tests.advice.following import APART, GAINS, H, advice, close, keys, one_stream, rates, run, shared
from tests.cli.scoring import link_rate, users_rates
from torchbf import ClusteredChannel, Frontend, FullyDigital, MultiUserDigital, MultiUserHybrid, pilots
from torchbf.jobs.resuming import Parts

TWO = Frontend(2)
ROWS = "batch subcarrier user tx"


def heard(solver=None, estimator=None, **options):
    sounding = torchbf.Sounding(2, TWO, 4)
    return pilots.MultiUserEstimateAndSolve(sounding, estimator or pilots.LeastSquares(), solver, **options)


def test_a_single_user_method_on_separate_users():
    np.save("h.npy", APART)
    words = r"such as (\w+); or, .* name that axis '(\w+)' in its layout and give neither users= nor multi_user"
    for reading in ({"layout": ROWS}, {"layout": "torchbf", "multi_user": True}):
        name, axis = advice(words, rates, FullyDigital(1), "h.npy", **reading)
        close(rates(getattr(torchbf, name)(TWO), "h.npy", **reading), shared())
    close(rates(FullyDigital(1), "h.npy", layout=ROWS.replace("user", axis)), np.log2(1 + GAINS))


def test_users_with_several_antennas():
    """Each user's second antenna hears what its first does, which doubles the gain."""
    np.save("h.npy", APART.reshape(6, 1, 1, 4).expand(-1, -1, 2, -1))
    read, method = {"layout": "user subcarrier rx tx"}, torchbf.BlockDiagonalization(1)
    words = r"take a beamformer for such users, such as (\w+); .* give neither users= nor multi_user"
    (name,) = advice(words, rates, FullyDigital(1), "h.npy", users=2, **read)
    close(rates(getattr(torchbf, name)(1, TWO, effort=0.1), "h.npy", users=2, **read), shared(2))
    close(rates(FullyDigital(1), "h.npy", **read), np.log2(1 + 2 * GAINS.repeat(2)))
    (key,) = advice(r"or serve a file's users together with (\w+)=N", rates, method, "h.npy", **read)
    close(rates(method, "h.npy", **read, **{key: 2}), shared(2))
    model = ClusteredChannel(4, 2, 1)
    (code,) = advice("take a single-user beamformer, .* a channel model's with (.*)", rates, method, model)
    result = torchbf.compare({"it": method}, eval(code, vars(torchbf) | {"model": model, "N": 1}), samples=2)
    close(result.samples("it"), one_stream(result.outcomes[0].point.source.read(0, 2).dense()[:, 0]))


def test_a_module_that_declares_another_kind():
    class Mistaken(torch.nn.Module):
        link_kind = "single-user"

        def forward(self, channel, power=1.0, noise=1.0):
            return MultiUserDigital()(channel, power, noise)

    method = Mistaken()
    (method.link_kind,) = advice("set its link_kind to '(.*)'", rates, method, APART)
    close(rates(method, APART), shared())


def test_a_cell_needs_a_link_budget():
    cell = torchbf.Cell(num_tx=4, num_subcarriers=1, num_users=1)
    key, level = advice(r"config needs (\w+) \(the paper's is (\d+)\)", rates, MultiUserDigital(), cell)
    result = torchbf.compare({"it": MultiUserDigital()}, cell, samples=3, **{key: float(level)})
    close(result.samples("it"), one_stream(result.outcomes[0].point.source.read(0, 3).dense(), 10**9.4))


def test_objectives_as_the_metric():
    method, fair = MultiUserDigital(), torchbf.objectives.MinRate()
    (key,) = advice("needs the key objective, such as (.*)", rates, method, APART, metric="objective")
    close(rates(method, APART, metric="objective", **keys(key)), shared() / 2)
    both = {"metric": fair, "objective": torchbf.objectives.SumRate()}
    for key in advice(r"give it as (\w+) or as (\w+)", rates, method, APART, **both):
        close(rates(method, APART, **{key: fair}), shared() / 2)
    given = {"objective": fair, "coherence_symbols": 24}
    advice("an objective has no rule for that; leave out one of them", rates, heard(), APART, **given)
    close(rates(heard(), APART, pilot_snr_db=120, objective=fair), shared() / 2)
    close(rates(heard(), APART, pilot_snr_db=120, coherence_symbols=24), shared() * (1 - 6 / 24))


def test_scheduling():
    np.save("h.npy", APART)
    method, read = {"model": heard(), "scheduler": "greedy"}, {"layout": ROWS, "pilot_snr_db": 120}
    (section,) = advice("needs a scheduling section, such as (.*)", rates, method, "h.npy", **read)
    plan = keys(section)["scheduling"] | {"slots": 2}
    (key,) = advice(r"scheduling.(\w+) must say how many", rates, method, "h.npy", scheduling=plan, **read)
    read["scheduling"] = plan | {key: 2}
    (scheduler,) = advice("that it serves; give it (.*)", rates, method, "h.npy", **read)
    method |= keys(scheduler)
    (key,) = advice(r"choose scheduling.(\w+) instead", rates, method, "h.npy", weights=[2, 1], **read)
    read["scheduling"][key] = "expected-rate"  # the users are alike, so that they get equal weights
    close(rates(method, "h.npy", **read), shared())


def test_the_quality_of_pilots_and_the_digital_stage():
    (key,) = advice(r"whose quality (\w+) sets", rates, heard(), APART, csi_error_db=-120)
    close(rates(heard(), APART, **{key: 120}), shared())
    solver, channel = MultiUserHybrid(TWO), H[:2, :1]
    (argument,) = advice(
        r"The argument (\w+)= chooses a method's stage", torchbf.compare, {"a": heard(solver), "b": solver}, channel
    )
    result = torchbf.compare({"a": heard(solver, **{argument: "wmmse"}), "b": solver}, channel, pilot_snr_db=120)
    close(result.samples("a"), users_rates(channel.numpy(), solver(channel).precoder.numpy()).sum(-1), rtol=1e-3)


def test_a_method_without_an_estimate_has_no_nmse():
    advice("put it behind pilots", rates, MultiUserHybrid(TWO), APART, metric="nmse")
    assert rates(heard(MultiUserHybrid(TWO)), APART, metric="nmse", pilot_snr_db=120).max() < 1e-6


def test_sweeps():
    (example,) = advice("one parameter its values, as in (.*), got", rates, FullyDigital(1), H, sweep=[1, 2])
    (name,) = advice("did you mean '(.*)'", rates, FullyDigital(1), H, sweep={"snr": [0]})
    advice("is the class FullyDigital; give an instance of it", rates, FullyDigital, H)
    result = torchbf.compare({"it": FullyDigital(1)}, H, sweep=keys(example))
    for level in keys(example)[name]:
        close(result.samples("it", level), one_stream(H, 10 ** (level / 10)))


def test_a_sweep_of_the_chains_behind_pilots():
    """With one chain, the best is to serve one of the users."""
    method = pilots.MultiUserEstimateAndSolve(
        torchbf.Sounding(4, TWO, 4), pilots.LeastSquares(), MultiUserHybrid(TWO), "wmmse"
    )
    channel, sweep = APART * torch.tensor([[1], [0.5]]), {"tx.rf_chains": [1]}
    close(torchbf.compare({"it": method}, channel, sweep=sweep, pilot_snr_db=120).samples("it", 1), np.log2(1 + GAINS))


def test_a_trained_model_for_each_swept_value():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        models = {
            chains: torchbf.networks.Perceptron(1, Frontend(chains), num_tx=4, num_rx=2, width=4) for chains in (2, 4)
        }
    torchbf.save_model("two.pt", models[2]), torchbf.save_model("four.pt", models[4])
    words = "a sweep can have a model for each of its values, as in (.*)"
    (entry,) = advice(words, rates, "two.pt", H, panels={"more": {"tx.rf_chains": 4}})
    result = torchbf.compare({"it": keys(entry)}, H, sweep={"tx.rf_chains": [2, 4]})
    for chains, model in models.items():
        design = model.eval()(H).detach().numpy()
        close(result.samples("it", chains), link_rate(H.numpy(), design.precoder, design.combiner))


def test_an_estimator_is_fitted_to_each_swept_model():
    def users(rays):
        return torchbf.IndependentUsers(ClusteredChannel(4, 1, 1, 1, rays), 2)

    def fitted(rays):
        return heard(estimator=pilots.LinearMmse(users(rays), samples=2))

    settings = {"samples": 2, "metric": "nmse"}
    words = "set the same argument of its estimator's channels too, or make the method a function of the swept value"
    advice(words, rates, fitted(1), users(1), sweep={"num_rays": [1, 3]}, **settings)
    for method, swept in ((fitted(1), ("num_rays", "estimator.channels.model.num_rays")), (fitted, "num_rays")):
        result = torchbf.compare({"it": method}, users(1), sweep={swept: [1, 3]}, **settings)
        close(result.samples("it", 3), rates(fitted(3), users(3), **settings))


def test_distributions():
    result = torchbf.compare({"it": MultiUserDigital()}, APART)
    (cdf,) = advice("run it with cdf=(.*)", result.cdf, metric="streams_off")
    result = torchbf.compare({"it": MultiUserDigital()}, APART * torch.tensor([[1], [0.01]]), cdf=keys(cdf))
    close(result.cdf()["it"].values, [50] * 3)
    (name,) = advice(
        r"give the cdf another metric, such as (\w+)", rates, MultiUserDigital(), APART, cdf={"metric": "outage"}
    )
    close(torchbf.compare({"it": MultiUserDigital()}, APART, cdf={"metric": name}).cdf()["it"].values, shared())


@pytest.mark.slow
def test_unfinished_work_of_another_run(monkeypatch):
    def interrupted(output):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Parts, "columns", lambda _: 1 / 0)
            run(line) if output is None else rates(FullyDigital(1), H, output=output)

    np.save("h.npy", H)
    line, words = (
        "solve h.npy --layout torchbf --solver fully-digital --streams 1",
        r"or discard it with (\S+) \((\w+)=True\)",
    )
    interrupted(None)
    flag, _ = advice(f"repeat that run, choose another output, {words}", run, f"{line} --snr-db 10")
    close(run(line), one_stream(H))
    interrupted(None)
    close(run(f"{line} --snr-db 10 {flag}"), one_stream(H, 10))
    interrupted("out")
    _, key = advice(words, rates, FullyDigital(1), H, snr_db=10, output="out")
    close(rates(FullyDigital(1), H, snr_db=10, output="out", **{key: True}), one_stream(H, 10))
