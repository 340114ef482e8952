import csv
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure

import torchbf
from tests import commands
from tests.helpers import clustered
from torchbf import ClusteredChannel, CoordinateDescent, EigenPhase, Frontend, FullyDigital, spectral_efficiency
from torchbf.experiments.plots import plot_transmit_beams
from torchbf.jobs.sources import ModelSource
from torchbf.networks import AnalogOutput, DigitalStage, GraphNetwork

MODEL = ClusteredChannel(8, 4, 3)


class Beams(torch.nn.Module):
    """A network that does not say how many chains it has."""

    def __init__(self, chains):
        super().__init__()
        self.phases = torch.nn.Parameter(torch.arange(8.0 * chains).reshape(8, chains) ** 2)
        self.dropout, self.analog, self.digital = torch.nn.Dropout(), AnalogOutput(Frontend(chains)), DigitalStage(1)

    def forward(self, channel, power=1.0, noise=1.0):
        phases = self.dropout(self.phases).expand(len(channel), -1, -1)
        return self.digital(channel, self.analog(phases), None, power, noise)


def solvers():
    return {"digital": FullyDigital(1), "paper": CoordinateDescent(1, Frontend(2))}


def rates(channel, beamformer, power=1.0):
    with torch.no_grad():
        return spectral_efficiency(channel, beamformer(channel, power)).double().numpy()


def table(result, column="rate"):
    return {(record["method"], record["value"]): record[column] for record in result.records()}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("form", ["tensor", "array", "paths", "file", "model"])
def test_every_form_of_channels_gives_the_rates_of_a_plain_loop(form, tmp_path):
    paths = ModelSource(MODEL, 9, as_paths=True).read(0, 9)
    channel, options = paths.dense(), {"layout": "tx rx subcarrier batch"} if form == "file" else {}
    np.save(tmp_path / "h.npy", channel.numpy().T)
    given = {"tensor": channel, "array": channel.numpy(), "paths": paths, "file": tmp_path / "h.npy", "model": MODEL}
    result = torchbf.compare(solvers(), given[form], sweep={"snr_db": np.array([0, 10])}, samples=9, **options)
    expected = {(name, db): rates(channel, s, 10 ** (db / 10)) for name, s in solvers().items() for db in (0, 10)}
    assert table(result) == pytest.approx({key: values.mean() for key, values in expected.items()}, rel=1e-5)
    np.testing.assert_allclose(result.samples("paper", 10), expected["paper", 10], rtol=1e-5)


def test_a_tensor_with_an_axis_of_users_is_scored_user_by_user():
    channel, solver = clustered(6, 3, 2, 8).unflatten(0, (3, 2)), torchbf.BlockDiagonalization(1)
    (record,) = torchbf.compare({"a": solver}, channel, metric="ber", qam_order=4).records()
    design = solver(channel)
    assert record["rate"] == pytest.approx(torchbf.user_rates(channel, design).sum(-1).mean().item())
    gains = (channel @ design.precoder[:, None]).abs().square().sum((-2, -1))  # no user hears another's stream
    assert record["ber"] == pytest.approx(scipy.stats.norm.sf(gains.sqrt()).mean())


def test_a_steady_gain_shows_in_the_paired_difference():
    channel, methods = clustered(20, 3, 4, 8), solvers() | {"eigen": EigenPhase(1, Frontend(2))}
    result = torchbf.compare(methods, channel, versus="paper")
    digital, paper, _ = result.records()
    truth = scipy.stats.ttest_rel(rates(channel, methods["digital"]), rates(channel, methods["paper"]))
    low, high = truth.confidence_interval()
    assert (digital["difference_ci95_low"], digital["difference_ci95_high"]) == pytest.approx((low, high))
    assert digital["ci95_low"] < paper["ci95_high"] and low > 0
    assert f"+{(low + high) / 2:.2f} ± {(high - low) / 2:.2f}" in str(result) and digital["versus"] == "paper"


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("sweep", "channels", "solver"),
    [
        ({"num_tx": [4, 6]}, lambda n: ClusteredChannel(n, 4, 3), lambda n: CoordinateDescent(1, Frontend(2))),
        ({"tx.rf_chains": range(1, 3)}, lambda n: MODEL, lambda n: CoordinateDescent(1, Frontend(n))),
        ({("num_streams", "tx.rf_chains"): [1, 3]}, lambda n: MODEL, lambda n: CoordinateDescent(n, Frontend(n))),
    ],
)
def test_arguments_are_swept_as_functions_would_build_them(sweep, channels, solver):
    ((_, values),) = sweep.items()
    expected = {("paper", n): rates(ModelSource(channels(n), 3).read(0, 3), solver(n)).mean() for n in values}
    methods = solvers()
    by_path = table(torchbf.compare(methods, MODEL, sweep=sweep, samples=3))
    by_function = torchbf.compare({"paper": solver}, channels, sweep={"My axis": values}, samples=3)
    assert table(by_function) == pytest.approx(expected) == {key: by_path[key] for key in expected}
    assert by_function.plot(Figure().subplots()).get_xlabel() == "My axis"
    assert repr(methods) == repr(solvers())


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("network", "own"), [(Beams(2), 2), (Beams(3), 3), (GraphNetwork(1, Frontend(3)), 3)])
def test_a_trained_network_is_one_point_of_a_hardware_sweep(network, own):
    result = torchbf.compare(solvers() | {"mine": network}, MODEL, sweep={"tx.rf_chains": [1, 2, 4]}, samples=3)
    assert network.training
    expected = rates(ModelSource(MODEL, 3).read(0, 3), network.eval()).mean()
    assert {key: rate for key, rate in table(result).items() if key[0] == "mine"} == pytest.approx(
        {("mine", own): expected}
    )
    axes = result.plot(Figure().subplots())
    assert [line.get_xdata().tolist() for line in axes.lines] == [[1, 2, 4], [1, 2, 4], [own]]
    assert axes.get_xlabel() == "RF chains" and axes.get_xticks().tolist() == sorted({1, 2, 4, own})


@pytest.mark.slow
def test_a_config_gives_a_model_to_each_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    networks = {chains: GraphNetwork(1, Frontend(chains)) for chains in (1, 3)}
    for chains, network in networks.items():
        torchbf.save_model(f"{chains}.pt", network)
    Path("c.yaml").write_text(
        "channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 8, num_rx: 4, num_subcarriers: 3}}\n"
        "samples: 3\nsweep: {parameter: methods.*.init_args.tx.rf_chains, values: [1, 2, 3]}\n"
        "methods: [{class_path: torchbf.EigenPhase, init_args: {num_streams: 1}}, {name: n, model: {1: 1.pt, 3: 3.pt}}]"
    )
    commands.torchbf("compare", "c.yaml", "-o", "out")
    rows = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    channel = ModelSource(MODEL, 3).read(0, 3)
    assert {int(row["value"]): float(row["rate"]) for row in rows if row["method"] == "n"} == pytest.approx(
        {chains: rates(channel, network).mean() for chains, network in networks.items()}, rel=1e-5
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    directory = tmp_path_factory.mktemp("saved")
    methods = dict(zip(["=1+1", "a|b & $N_t$ 5%"], solvers().values(), strict=True))
    result = torchbf.compare(methods, MODEL, sweep={"tx.rf_chains": [1, 2]}, samples=10, metric="ber", qam_order=256)
    result.save(directory)
    return result, directory


@pytest.mark.slow
def test_the_saved_config_gives_the_same_results_from_the_command(saved, tmp_path):
    again = tmp_path / saved[1].name  # which the tables' labels follow
    commands.torchbf("compare", saved[1] / "config.yaml", "-o", again)
    for name in ("results.csv", "table.md", "table.tex"):
        assert (again / name).read_text() == (saved[1] / name).read_text()


def test_names_stay_text_and_released_columns_come_first(saved):
    header, first, second, *_ = csv.reader((saved[1] / "results.csv").read_text().splitlines())
    assert header[:7] == ["panel", "value", "method", "rate", "ci95_low", "ci95_high", "samples"]
    assert (first[2], second[2], second[header.index("versus")]) == ("'=1+1", "a|b & $N_t$ 5%", "'=1+1")
    rows = [line for line in (saved[1] / "table.md").read_text().splitlines() if line.startswith("|")]
    bars = [len(re.findall(r"(?<!\\)\|", row)) for row in rows]
    assert set(bars[:-4]) == {4} and bars[-4:] == [3] * 4  # the last table has the hardware


def test_the_pdf_is_one_column_wide_with_embedded_fonts_and_no_pixels(saved):
    pdf = (saved[1] / "plot.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/FontFile2" in pdf
    assert b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    axes = saved[0].figure().axes[0]
    assert (axes.get_ylabel(), axes.get_yscale()) == ("Bit error rate of 256-QAM", "log")


def test_each_table_has_a_label_of_its_own():
    methods = {"one": torchbf.FullyDigital(1), "two": torchbf.FullyDigital(2)}
    result = torchbf.compare(methods, torchbf.ClusteredChannel(4, 2, 1), samples=2, sweep={"snr_db": [0]})
    labels = [line for line in result.latex("Rate_{SNR}").splitlines() if "label" in line]
    assert labels == [r"\label{tab:rate-snr}", r"\label{tab:rate-snr-2}", r"\label{tab:rate-snr-3}"]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_the_table_compiles_within_its_column(saved):
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\setlength{\textwidth}{7.16in}"
    (saved[1] / "paper.tex").write_text(preamble + r"\begin{document}Text.\input{table}\end{document}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=saved[1], capture_output=True, input=b"")
    assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout[-1000:]


def test_a_method_keeps_its_look_among_any_others():
    def looks(methods, **options):
        lines = torchbf.compare(methods, MODEL, samples=1, sweep={"snr_db": [0, 9]}, **options).figure().axes[0].lines
        return {line.get_label(): (line.get_color(), line.get_marker(), line.get_linestyle()) for line in lines}

    few = looks(solvers())
    many = looks({"mine": Beams(1), "also": Beams(2), **solvers(), "again": CoordinateDescent(1, Frontend(3))})
    assert few.items() <= many.items() and many["again"][:2] == many["paper"][:2]
    assert len({look[1:] for look in many.values()}) == 5  # without colour, too
    assert looks({"own": {"model": FullyDigital(1), "style": {"color": "red"}}})["own"] == ("red", "o", "-")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": [FullyDigital(1)]}, "dictionary of beamformers by name"),
        ({"methods": {"a": FullyDigital}}, "give an instance"),
        ({"methods": {"a": lambda n: FullyDigital(n)}}, "there is no sweep"),
        ({"methods": {"a": {5: FullyDigital(1)}}, "sweep": {"snr_db": [0]}}, r"has models for \[5\]"),
        ({"methods": {"a": {"model": FullyDigital(1), "style": {"marker": "star"}}}}, "marker style 'star'"),
        ({"channels": torch.ones(3, 4, 8, dtype=torch.complex64)}, "as_channel"),
        ({"sampels": 3}, "did you mean 'samples'"),
        ({"sweep": {"snr": [0]}}, "did you mean 'snr_db'"),
        ({"sweep": {"snr_db": [0], "seed": [1]}}, "one parameter"),
        ({"metric": "bler"}, "metric must be one of 'rate', 'stream_rate', 'ber', 'outage'"),
        ({"qam_order": 8}, "qam_order must be one of"),
        ({"outage_probability": 10}, "between 0 and 1"),
        ({"versus": "nobody"}, "versus must be one of 'digital', 'paper'"),
        ({"split": "test"}, "is for a file"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchbf.compare(**{"methods": solvers(), "channels": MODEL, **arguments})


def test_tensorboard_draws_the_true_pattern_of_the_middle_subcarrier_despite_squint():
    model = ClusteredChannel(16, 1, 4, num_clusters=1, num_rays=1, fractional_bandwidth=0.3)
    paths = model.sample_paths(1, torch.Generator().manual_seed(1))
    design = torchbf.Asymptotic(1, Frontend(1, delays=4))(paths)[0]
    degrees, drawn = plot_transmit_beams({"a": design}, model.tx_array).axes[0].lines[0].get_data()
    response, beam = paths.tx_steering[0, 2, :, 0], design.precoder[2, :, 0]  # as the channel itself has them
    direction = np.degrees(np.arcsin((response[1] / response[0]).angle().item() / np.pi))
    gain = 16 * (response.conj() @ beam).abs().square() / beam.norm().square()
    assert np.interp(direction, degrees, drawn) == pytest.approx(gain.item(), rel=1e-3) and abs(direction) > 20


@pytest.mark.parametrize(
    "paths",
    ["tx.rf_chains", tuple(f"methods.0.init_args.{part}.rf_chains" for part in ("sounding.frontend", "solver.tx"))],
)
def test_a_sweep_of_the_chains_reaches_the_sounding_and_the_solver(paths):
    sounding = torchbf.Sounding(2, Frontend(2), 8)
    methods = {"a": torchbf.pilots.EstimateAndSolve(sounding, torchbf.pilots.LeastSquares(), solvers()["paper"])}
    result = torchbf.compare(methods, MODEL, samples=1, sweep={paths: [1, 3]})
    assert [outcome.point.methods[0].beamformer.solver.tx.rf_chains for outcome in result.outcomes] == [1, 3]
    assert [outcome.point.methods[0].beamformer.tx.rf_chains for outcome in result.outcomes] == [1, 3]
