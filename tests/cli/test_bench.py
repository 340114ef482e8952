import math
import re

import pytest
import torch

from tests.commands import torchbf
from torchbf.benchmarks import Bench, Row, baseline
from torchbf.benchmarks.counting import count
from torchbf.jobs.timing import timed


@pytest.mark.slow
def test_the_sections_run_and_compare_equal_rates(capsys):
    torchbf(
        "bench", "--quick", "--only", "solver", "memory", "multi-user", "multipath", "ascent", "streaming", "scaling"
    )
    output = capsys.readouterr().out
    ratios = [float(value) for value in re.findall(r"\| rate ÷ [^|]+\| ([\d.]+)", output)]
    assert ratios == pytest.approx([1, 1, 1], abs=0.02)
    assert output.count(": gain") == 10 and "peak memory" in output


@pytest.mark.slow
def test_the_throughput_rows_stand_beside_their_rates(capsys):
    torchbf("bench", "--quick", "--only", "throughput")
    rates = [float(rate) for rate in re.findall(r"; ([\d.]+) bit/s/Hz", capsys.readouterr().out)]
    paper, ascent, digital, pursuit, altmin, _, step = rates
    assert max(pursuit, altmin) < paper <= step < ascent < digital


def test_the_baseline_rows_need_a_checkout(capsys):
    torchbf("bench", "--only", "baseline")
    assert capsys.readouterr().out.count("| not measured |") == 6


def test_the_baseline_rows_are_ratios_of_the_least_times(monkeypatch, tmp_path):
    times = iter([3, 8, 2, 9, 4, 10, 6, 3])

    def measure(tree, samples, cases):
        return dict.fromkeys(samples, (next(times), 10 if tree == tmp_path else 11))

    monkeypatch.setattr(baseline, "_measure", measure)
    rows = baseline.against_baseline(Bench(torch.device("cpu"), baseline=tmp_path))
    assert [row.value for row in rows] == [0.25] * 4 + [1.1, 2]


def test_verdicts():
    rows = [
        Row("", 1.4, at_most=1.5),
        Row("", 1.6, at_most=1.5),
        Row("", 24, at_least=25),
        Row("", math.nan, at_least=25),
    ]
    assert [row.verdict() for row in rows] == ["≤ 1.5, met", "≤ 1.5, **missed**", "≥ 25, **missed**", "≥ 25"]


@pytest.mark.slow
def test_counting():
    pytest.importorskip("triton")
    values = torch.ones(3)
    assert count(lambda: (values + 1)[:2].sum().item()).totals() == (3, 1)
    assert count(lambda: (torch.tensor([1.0]), values[values > 0], values.to("meta"))).waits.total() == 3


def test_timing_waits_for_a_gpu_before_and_after(monkeypatch):
    events = []
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda device: events.append(device.type))
    timed(lambda: events.append("work"), torch.device("cuda"))
    assert events == ["cuda", "work", "cuda"]
