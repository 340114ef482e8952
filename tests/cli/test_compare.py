import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.commands import refusal, torchbf, two_processes
from tests.helpers import clustered
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, spectral_efficiency
from torchbf.experiments import compare
from torchbf.experiments.config import parse_comparison
from torchbf.experiments.shipped import shipped_configs
from torchbf.io.config import read_config
from torchbf.jobs.sources import ModelSource

CONFIG = """
channel:
  class_path: torchbf.ClusteredChannel
  init_args: {num_tx: 8, num_rx: 4, num_subcarriers: 3}
samples: 11
sweep: {parameter: snr_db, values: [-5, 1e1]}
methods:
  - name: paper
    class_path: torchbf.CoordinateDescent
    init_args: {num_streams: 1, tx: {rf_chains: 2}}
  - class_path: first_antenna.FirstAntenna
"""
OWN_CLASS = """
import torch, torchbf

class FirstAntenna(torch.nn.Module):
    def forward(self, channel, power=1.0, noise=1.0):
        precoder = torch.zeros_like(channel.mT[..., :1])
        precoder[..., 0, 0] = power**0.5
        return torchbf.Design(None, precoder)
"""
CELL = """
channel: {class_path: torchbf.Cell, init_args: {num_tx: 8, num_subcarriers: 2, population: 6}}
samples: 3
snr_db: 100
csi_error_db: -20
scheduling: {weights: proportional-fair, slots: 40}
methods: [{class_path: torchbf.MultiUserDigital}]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("first_antenna.py").write_text(OWN_CLASS)
    Path("c.yaml").write_text(CONFIG)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def rates(directory):
    return [float(row["rate"]) for row in rows(f"{directory}/results.csv")]


def test_every_output_holds_the_right_values(capsys):
    for _ in range(2):
        torchbf("compare", "c.yaml")
    channel = ModelSource(ClusteredChannel(8, 4, 3), 11).read(0, 11)
    paper = spectral_efficiency(channel, CoordinateDescent(1, Frontend(2))(channel, 10.0)).double().numpy()
    own = (1 + 10 * channel[..., 0].abs().square().sum(-1)).log2().mean().item()
    table = rows("results/c/results.csv")
    assert [(row["value"], row["method"]) for row in table][2:] == [("10.0", "paper"), ("10.0", "FirstAntenna")]
    assert rates("results/c")[2:] == pytest.approx([paper.mean(), own], rel=1e-5)
    interval = scipy.stats.ttest_1samp(paper, 0).confidence_interval()
    assert [float(table[2]["ci95_low"]), float(table[2]["ci95_high"])] == pytest.approx(list(interval), rel=1e-5)
    assert Path("results/c/table.md").read_text() in capsys.readouterr().out
    assert Path("results/c/plot.png").read_bytes().startswith(b"\x89PNG")
    for run, expected in (("paper", rates("results/c")[::2]), ("FirstAntenna", rates("results/c")[1::2])):
        points = EventAccumulator(f"results/c/tensorboard/{run}").Reload().Scalars("rate")
        assert [point.step for point in points] == [-5, 10]
        assert [point.value for point in points] == pytest.approx(expected, rel=1e-5)
    assert read_config("results/c/config.yaml")["methods"][0]["init_args"]["max_sweeps"] == 100
    torchbf("compare", "results/c/config.yaml", "-o", "again")
    assert rates("again") == rates("results/c")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples", "sampels", "unknown key 'sampels'; did you mean 'samples'"),
        ("num_rx", "num_rxx", "num_rxx"),
        ("rf_chains: 2", "rf_chains: 2, phase_bit: 1", "phase_bit"),
        ("num_streams", "n_streams", "n_streams"),
        ("name: paper", "nmae: paper", "methods.0 has the unknown key 'nmae'"),
        ("parameter: snr_db", "parameter: snr", "unknown key 'snr'"),
        ("values", "value", "value"),
        ("CoordinateDescent", "CoordinateDecent", "CoordinateDecent"),
        ("rf_chains: 2", "rf_chains: 9", "method 'paper': tx has rf_chains=9"),
        ("samples: 11", "samples: many", "many"),
        ("samples: 11", "quick: {smaples: 2}", "quick has the unknown key 'smaples'"),
        ("samples: 11", "panels: {a: , b: {seed: 3}}", "every panel must set the same keys"),
        ("samples: 11", "panels: {a: {snr_db: 3}}", "which the sweep sets too"),
        ("parameter: snr_db", "parameter: []", "sweep needs a parameter"),
    ],
)
def test_a_mistake_is_named_before_any_work(old, new, message, capsys):
    Path("c.yaml").write_text(CONFIG.replace(old, new))
    assert message in refusal(capsys, "compare", "c.yaml")
    assert not Path("results").exists()


@pytest.mark.slow
def test_chunks_processes_and_an_interruption_change_nothing(monkeypatch, capsys):
    torchbf("compare", "c.yaml", "-o", "whole")
    two_processes("-m", "torchbf", "compare", "c.yaml", "-o", "two", "--memory", 0.01)
    assert rates("two") == pytest.approx(rates("whole"), rel=1e-5)
    done, original = [], compare._evaluate

    def interrupted_once(stopwatch, point, start, stop):
        if len(done) == 15 and not Path("interrupted").exists():
            Path("interrupted").touch()
            raise KeyboardInterrupt
        done.extend((point.value, sample) for sample in range(start, stop))
        return original(stopwatch, point, start, stop)

    monkeypatch.setattr(compare, "_evaluate", interrupted_once)
    assert "interrupted" in refusal(capsys, "compare", "c.yaml", "-o", "resumed", "--memory", 0.007)
    torchbf("compare", "c.yaml", "-o", "resumed")
    assert len(done) == len(set(done)) == 22
    assert rates("resumed") == pytest.approx(rates("whole"), rel=1e-5)


@pytest.mark.slow
def test_fair_weights_lift_the_weakest_users_in_any_chunks():
    Path("fair.yaml").write_text(CELL)
    Path("equal.yaml").write_text(CELL.replace("proportional-fair", "equal"))
    for name in ("fair", "equal"):
        torchbf("compare", f"{name}.yaml", "-o", name)
    fair, equal = (
        np.reshape([float(row["rate"]) for row in rows(f"{name}/user_rates.csv")], (3, 6)) for name in ("fair", "equal")
    )
    assert (fair.min(1) > equal.min(1)).all()
    assert rates("fair") < rates("equal")
    torchbf("compare", "fair.yaml", "-o", "chunks", "--memory", 1e-6)
    assert rates("chunks") == pytest.approx(rates("fair"), rel=1e-4)


def test_a_file_with_a_model_and_imperfect_knowledge(capsys):
    np.save("h.npy", clustered(6) * 1e-6)
    Path("f.yaml").write_text(
        "file: {path: h.npy, layout: torchbf}\n"
        "sweep: {parameter: csi_error_db, values: [-30, 10]}\nmethods: [model: graph-full]"
    )
    torchbf("compare", "f.yaml")
    assert rates("results/f")[0] > 1.2 * rates("results/f")[1]
    assert "implausible" in capsys.readouterr().err


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", sorted(shipped_configs("compare").keys() - {"networks-cdl", "networks-unshipped"}))
def test_shipped_comparisons_parse(name):
    assert parse_comparison(read_config(shipped_configs("compare")[name]), quick=True).points[0].samples == 4


@pytest.mark.slow
def test_quick_figures_have_the_papers_orderings():
    torchbf("reproduce", "all", "--quick")
    orderings = {
        "fig3": ["Asymptotic", "Rate ascent", "Fully digital"],
        "fig4": [
            "Coordinate descent, partial",
            "Asymptotic, full",
            "Coordinate descent, full",
            "Rate ascent, full",
            "Fully digital",
        ],
        "fig5": ["Coordinate descent, partial", "Eigen-phase, full", "Coordinate descent, full", "Rate ascent, full"],
        "fig6": ["Eigen-phase, full", "Coordinate descent, full", "Rate ascent, full", "Fully digital"],
        "fig7": ["Fully digital, 8 antennas", "Hybrid, 8 chains", "Hybrid, 16 chains", "Fully digital, 64 antennas"],
        "fig8": ["Fully digital, 8 antennas", "Hybrid, 8 chains", "Hybrid, 16 chains", "Fully digital, 64 antennas"],
    }
    for figure, order in orderings.items():
        table = rows(f"results/{figure}-quick/results.csv")
        totals = [sum(float(row["rate"]) for row in table if row["method"] == method) for method in order]
        assert totals[0] > 0 and (np.diff(totals) > 0).all(), figure


def test_a_design_above_the_power_is_not_scored(capsys):
    Path("greedy.py").write_text(OWN_CLASS.replace("power**0.5", "3 * power**0.5"))
    Path("c.yaml").write_text(CONFIG.replace("first_antenna", "greedy"))
    assert "FirstAntenna transmits 9 times the power" in refusal(capsys, "compare", "c.yaml")


def test_without_a_sweep_the_plot_is_rate_against_time():
    config = read_config("c.yaml") | {"sweep": None, "title": "$ per_bit_x $"}
    comparison = parse_comparison(config)
    result = compare.run_comparison(comparison, Path("out"), torch.device("cpu"))
    points = np.concatenate([line.get_xydata() for line in result.figure().axes[0].lines])
    np.testing.assert_allclose(
        points.T, [[float(row["ms_per_channel"]) for row in rows("out/timing.csv")], rates("out")], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "    def forward",
            "    rx = torchbf.Frontend(2)\n    def forward",
            "which its analog_combiner does not keep to",
        ),
        (
            "Design(None,",
            "Design(0.5 * torch.eye(8).cfloat().expand(len(channel), 8, 8),",
            "modulus is neither 1 nor 0",
        ),
        ("channel.mT[..., :1]", "channel @ channel", "FirstAntenna failed on 4 rx × 8 tx antennas"),
    ],
)
def test_a_faulty_class_is_named(old, new, message, capsys, monkeypatch):
    Path("faulty.py").write_text(OWN_CLASS.replace(old, new))
    Path("c.yaml").write_text(CONFIG.replace("first_antenna", "faulty"))
    monkeypatch.delitem(sys.modules, "faulty", raising=False)
    assert message in refusal(capsys, "compare", "c.yaml")


def test_a_sweep_over_every_methods_hardware_passes_over_saved_models():
    config = read_config("c.yaml") | {"sweep": {"parameter": "methods.*.init_args.tx.phase_bits", "values": [1, 2]}}
    config["methods"][1] = {"model": "graph-full"}
    with pytest.warns(UserWarning, match="keeps its own settings"):
        points = parse_comparison(config).points
    assert [[method.beamformer.tx.phase_bits for method in point.methods] for point in points] == [[1, None], [2, None]]
    assert points[0].methods[1].name == "graph-full (own phase_bits: None)"
