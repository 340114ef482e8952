"""``Maximize`` against the ascent that is written for the sum rate alone."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

from torch import Tensor, nn

import torchbf
from torchbf import Frontend, Maximize
from torchbf.benchmarks.bench import Bench, Row, show_time
from torchbf.jobs.timing import timed
from torchbf.objectives import MinRate, ProportionalFairness, SumRate


def objectives(bench: Bench) -> Iterator[Row]:
    """256 slots of the cell at −45 dBm/Hz, with 64 antennas, 8 chains, 4 users and 8 subcarriers."""
    channel, power = bench.channels(256, torchbf.Cell(num_subcarriers=8)), torchbf.units.db_to_linear(94.0)
    ascent, effort = torchbf.MultiUserRateAscent(Frontend(8)), 0.02 if bench.quick else 1.0
    paper = torchbf.MultiUserHybrid(Frontend(8))

    def plain(channel: Tensor, design: torchbf.Design, noise: Tensor) -> Tensor:
        return torchbf.user_rates(channel, design, noise).sum(-1)

    cases: list[tuple[str, Callable[..., Tensor], nn.Module, str | None, float | None]] = [
        ("the sum rate as a plain function, from `MultiUserHybrid`", plain, paper, None, 0.98),
        ("the weakest user's rate", MinRate(), ascent, None, None),
        ("the geometric mean of the rates", ProportionalFairness(), ascent, None, None),
        ("the sum rate with a limit on each antenna", SumRate(), ascent, "antenna", None),
    ]
    for name, objective, base, constraint, least in cases:
        solver = Maximize(objective, base, effort=effort, power_constraint=constraint)
        feasible = Maximize(SumRate(), ascent, effort=0, power_constraint=constraint)  # only scales it to the budget
        solver(channel[:1], power)
        design, seconds = timed(functools.partial(solver, channel, power), bench.device)
        ours, theirs = (objective(channel, each, 1.0).mean().item() for each in (design, feasible(channel, power)))
        yield Row(f"{name} ÷ the ascent's", ours / theirs, f"{ours:.3f} ÷ {theirs:.3f} bit/s/Hz", at_least=least)
        own = bench.seconds(functools.partial(ascent, channel, power), 3)
        detail = f"{show_time(seconds / len(channel))} ÷ {show_time(own / len(channel))} a slot"
        yield Row("its time ÷ the ascent's", seconds / own, detail, at_most=25)
