"""Intervals that cover, and the remarks without which a table would mislead."""

import csv
import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import gaussian
from torchbf import ClusteredChannel, Frontend, FullyDigital, MultiUserDigital, MultiUserHybrid, Sounding, pilots
from torchbf.experiments import schema, timing
from torchbf.experiments.config import parse_comparison
from torchbf.experiments.statistics import carried_by_few, of_level
from torchbf.jobs.sources import ChannelFile

MODEL = ClusteredChannel(16, 4, 2)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("snr_db", [0, 5, 10, 15])
@pytest.mark.slow
def test_an_error_rates_interval_covers_or_the_table_says_why_not(snr_db):
    result = torchbf.compare({"it": FullyDigital(2)}, MODEL, samples=6000, metric="ber", snr_db=snr_db)
    rates = result.samples("it")
    draws = np.random.default_rng(0).choice(rates, (300, 100))
    intervals = [of_level(draw, log=True) for draw in draws]
    assert min(low for _, low, _ in intervals) > 0
    misled = [not (carried_by_few(d) or i.low <= rates.mean() <= i.high) for d, i in zip(draws, intervals, strict=True)]
    assert np.mean(misled) < 0.09
    table = str(torchbf.compare({"it": FullyDigital(2)}, MODEL, metric="ber", snr_db=snr_db))
    assert snr_db in (5, 10) or ("A few channels carry the mean of it" in table) == (snr_db == 15)


def test_no_interval_of_a_rate_is_negative():
    channel = gaussian(3, 1, 2, 2) * torch.tensor([0, 0, 1])[:, None, None, None]
    result = torchbf.compare({"it": FullyDigital(1)}, channel)
    assert result.records()[0]["ci95_low"] == 0 and "[0.00, " in str(result) and "few channels" in result.latex()


@pytest.mark.slow
def test_time_is_taken_repeatedly_after_each_point_is_warm(monkeypatch, tmp_path):
    """The clock is a stub, by which the first call at each size takes 100 s, and the others take turns."""
    seen, turns = set(), itertools.cycle([0.01, 0.02, 0.03, 0.04, 0.05])

    class Compiling(FullyDigital):
        def solve(self, channel, power, noise):
            now[0] += next(turns) if channel.shape in seen else 100
            seen.add(channel.shape)
            return super().solve(channel, power, noise)

    now = [0.0]
    monkeypatch.setattr(timing, "clock", lambda device: now[0])
    result = torchbf.compare({"it": Compiling(1)}, MODEL, samples=10, metric="time", sweep={"num_tx": [4, 8]})
    result.save(tmp_path)
    factor = np.exp(2.7764 * np.std([1, 2, 3, 4, 5], ddof=1) / 5**0.5 / 3)
    rows = [*csv.reader(Path(tmp_path, "timing.csv").read_text().splitlines())][1:]
    np.testing.assert_allclose(np.array(rows)[:, 3:].astype(float), [[3, 3 / factor, 3 * factor]] * 2, rtol=1e-3)
    assert "over 5 timings" in str(result)


def test_an_error_rate_comes_with_the_share_of_streams_that_are_off():
    channel = gaussian(6, 2, 4, 8)  # two chains cannot serve four users
    methods, settings = {"it": MultiUserHybrid(Frontend(2))}, {"metric": "ber", "qam_order": 4}
    for more in ({"snr_db": 30}, {"sweep": {"snr_db": [30]}}):
        result = torchbf.compare(methods, channel, **settings, **more)
        (record,) = result.records()
        assert record["streams_off"] == 50 and record["ber"] == pytest.approx(0.25, abs=1e-3)
        assert "Streams switched off (%)" in str(result) and "50.00" in str(result)


def test_a_comparison_says_when_digital_stages_differ():
    def methods(digital):
        heard = pilots.MultiUserEstimateAndSolve(
            Sounding(2, Frontend(2), 4), pilots.SparseBayesian(), torchbf.MultiUserRateAscent(Frontend(2)), digital
        )
        return {"pilots": heard, "known": heard.solver, "digital": MultiUserDigital()}

    with pytest.warns(UserWarning, match="digital stages differ"):
        result = torchbf.compare(methods("rzf"), gaussian(2, 2, 2, 4))
    assert "rzf in pilots; wmmse in known, digital" in str(result)
    assert "digital stages" not in str(torchbf.compare(methods("wmmse"), gaussian(2, 2, 2, 4)))


def test_a_key_that_is_left_empty_has_its_default(tmp_path):
    def empty(record):
        return dict.fromkeys(field.name for field in dataclasses.fields(record))

    def config(fill):
        method = fill(schema.MethodOptions) | {"class_path": "torchbf.MultiUserDigital", "style": fill(schema.Style)}
        return fill(schema.Settings) | {
            "file": fill(ChannelFile) | {"path": str(tmp_path / "h.npy"), "layout": "torchbf"},
            "methods": [method | dict.fromkeys(["init_args", "model"] if fill is empty else [])],
            "scheduling": fill(schema.Scheduling) | {"users": 2},
            "sweep": fill(schema.Sweep) | {"parameter": "snr_db", "values": [0]},
            "power_model": fill(torchbf.PowerModel),
        }

    np.save(tmp_path / "h.npy", gaussian(2, 2, 2, 4))
    assert parse_comparison(dict.fromkeys(schema.KEYS) | config(empty)).resolved == (
        parse_comparison(config(lambda _: {})).resolved
    )
