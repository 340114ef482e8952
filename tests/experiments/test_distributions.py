import csv
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from matplotlib.figure import Figure

import torchbf
from tests import commands
from tests.helpers import clustered
from torchbf import EigenPhase, Frontend, FullyDigital, MultiUserDigital
from torchbf.experiments import compare as running
from torchbf.experiments.config import parse_comparison

CHANNEL = clustered(12, 2, 2, 8)
METHODS = {"digital": FullyDigital(1), "eigen": EigenPhase(1, Frontend(1))}
SWEEP = {"snr_db": [0, 10]}
CONFIG = {
    "channel": {
        "class_path": "torchbf.ClusteredChannel",
        "init_args": {"num_tx": 4, "num_rx": 2, "num_subcarriers": 1},
    },
    "samples": 6,
    "sweep": {"parameter": "snr_db", "values": [0, 10]},
    "methods": [{"name": "digital", "class_path": "torchbf.FullyDigital", "init_args": {"num_streams": 1}}],
}


@pytest.fixture(scope="module")
def swept():
    return torchbf.compare(METHODS, CHANNEL, sweep=SWEEP)


def test_the_numbers_and_the_curve_are_the_shares_of_channels_at_or_below_each_rate(swept):
    lines = swept.plot_cdf(Figure().subplots(), value=10).lines
    for (name, method), line in zip(METHODS.items(), lines, strict=True):
        rates = torchbf.spectral_efficiency(CHANNEL, method(CHANNEL, 10.0)).numpy()
        values, shares = swept.cdf(10)[name]
        np.testing.assert_allclose(values, np.sort(rates), rtol=1e-5)
        np.testing.assert_allclose(shares, (rates <= np.sort(rates)[:, None]).mean(1))
        np.testing.assert_array_equal(line.get_xydata().T, [values, shares])
        assert line.get_drawstyle() == "steps-post"


def test_the_users_rates_are_pooled_over_users_and_channels():
    solver = MultiUserDigital("zf")
    result = torchbf.compare({"zf": solver}, CHANNEL, cdf={"metric": "user_rates"})
    rates = torchbf.user_rates(CHANNEL, solver(CHANNEL))
    np.testing.assert_allclose(result.cdf()["zf"].values, np.sort(rates, None), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(result.cdf(metric="rate")["zf"].values, np.sort(rates.sum(-1)), rtol=1e-5)


def test_error_rates_of_zero_keep_their_share_on_the_logarithmic_axis():
    channel = torch.tensor([1e3, 1e3, 1, 2], dtype=torch.complex64).reshape(4, 1, 1, 1)
    result = torchbf.compare({"a": FullyDigital(1)}, channel, cdf={"metric": "ber"}, qam_order=4)
    axes = result.plot_cdf(Figure().subplots())
    expected = [[0, 0.25], [0, 0.5], [0.02275, 0.75], [0.158655, 1]]  # Q(2) and Q(1)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected, rtol=1e-4)
    assert axes.get_xscale() == "log" and 0.01 < axes.get_xlim()[0] < 0.02
    assert np.isfinite(axes.transData.transform(expected)).all()


@pytest.mark.slow
def test_figures_keep_one_height_unless_the_differences_are_asked_for(swept):
    alike = {f"A method with the long name {number}": FullyDigital(1) for number in range(7)}
    crowded, asked = (torchbf.compare(alike, CHANNEL[:2], sweep=SWEEP, plot_differences=it) for it in (None, True))
    sizes = {tuple(figure.get_size_inches()) for figure in (swept.figure(), swept.cdf_figure(0), crowded.figure())}
    assert sizes == {(3.5, 2.75)} and asked.figure().get_figheight() > 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cdf": True, "sweep": SWEEP}, r"value must be one of \[0, 10\]"),
        ({"cdf": {"value": 5}, "sweep": SWEEP}, r"one of \[0, 10\], got 5"),
        ({"cdf": {"value": 5}}, "there is no sweep"),
        ({"cdf": "rate"}, "cdf must be true, or"),
        ({"cdf": True, "metric": "outage"}, "outage has no cdf"),
        ({"cdf": {"metric": "time"}}, "time has no cdf"),
        ({"cdf": {"metric": "consumed_power"}}, "the same for every channel"),
        ({"cdf": {"metric": "objective"}}, "needs the key objective"),
        ({"cdf": {"metric": "user_rates"}}, "needs several users"),
        ({"panels": {"a": {"cdf": True}, "b": {"cdf": False}}}, "holds for the whole comparison"),
    ],
)
def test_a_distribution_that_does_not_exist_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        torchbf.compare(METHODS, CHANNEL, **settings)


def test_a_result_says_what_it_lacks(swept):
    with pytest.raises(ValueError, match="did not measure ber"):
        swept.cdf(0, metric="ber")
    with pytest.raises(ValueError, match="one point of the sweep"):
        swept.cdf_figure()


@pytest.mark.slow
def test_the_command_resumes_and_writes_every_panel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = CONFIG | {"panels": {"one": {"seed": 1}, "two": {"seed": 2}}}
    whole = running.run_comparison(parse_comparison(config), None, torch.device("cpu"))

    def interrupt(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        running.run_comparison(parse_comparison(config), Path("out"), torch.device("cpu"), report=interrupt)
    Path("my.yaml").write_text(yaml.safe_dump(config | {"cdf": {"value": 10}, "complexity": {"value": 0}}))
    commands.torchbf("compare", "my.yaml", "-o", "out")
    printed = capsys.readouterr()
    assert "Resuming: 50%" in printed.err and Path("out/complexity.md").read_text("utf-8") in printed.out
    rows = [*csv.DictReader(Path("out/cdf.csv").read_text().splitlines())]
    for panel in config["panels"]:
        written = [float(row["x"]) for row in rows if row["panel"] == panel]
        np.testing.assert_allclose(written, np.sort(whole.samples("digital", 10, panel)), rtol=1e-5)
    assert r"\label{tab:out-complexity-2}" in Path("out/complexity.tex").read_text()
    commands.torchbf("compare", "out/config.yaml", "-o", "again")
    assert Path("again/cdf.csv").read_text() == Path("out/cdf.csv").read_text() and Path("again/cdf.pdf").exists()


@pytest.mark.slow
def test_with_scheduling_a_sample_is_a_cell():
    cell = torchbf.Cell(num_tx=4, num_subcarriers=1, num_users=2, population=5)
    result = torchbf.compare({"a": MultiUserDigital()}, cell, samples=3, snr_db=94, scheduling={"slots": 4})
    assert [len(result.cdf(metric=metric)["a"].values) for metric in ("rate", "user_rates")] == [3, 15]
    assert result.cdf_figure().axes[0].get_ylabel() == "Share of cells"
    with pytest.raises(ValueError, match="complexity is that of one design"):
        result.complexity()


@pytest.mark.slow
def test_a_figure_saved_by_hand_has_no_type_3_fonts(swept, tmp_path):
    swept.cdf_figure(0).savefig(tmp_path / "cdf.pdf")
    assert b"/Type3" not in (tmp_path / "cdf.pdf").read_bytes()
