"""Users with several antennas: the rates, and the time against as many single-antenna users."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torchbf
from torchbf import ClusteredChannel, Frontend, IndependentUsers
from torchbf.benchmarks.bench import Bench, Row
from torchbf.kinds import MULTI_USER_MIMO


def multi_user_mimo(bench: Bench) -> Iterator[Row]:
    """64 antennas, 8 chains and 8 subcarriers, for 4 users with 8 antennas, 2 chains and 2 streams each, at 0 dB."""
    channel = bench.channels(128, IndependentUsers(ClusteredChannel(64, 8, 8), 4))
    ascent = torchbf.MultiUserMimoAscent(2, Frontend(8), Frontend(2))
    solvers = ascent, torchbf.BlockDiagonalization(2, Frontend(8), Frontend(2)), torchbf.MultiUserMimoDigital(2)
    ours, baseline, digital = (MULTI_USER_MIMO.rate(channel, solver(channel)).mean().item() for solver in solvers)
    yield Row("sum rate ÷ hybrid block diagonalisation's", ours / baseline, f"{ours:.2f} ÷ {baseline:.2f} bit/s/Hz")
    yield Row("sum rate ÷ the fully digital one", ours / digital, f"{ours:.2f} ÷ {digital:.2f} bit/s/Hz")
    single_antennas = bench.channels(128, IndependentUsers(ClusteredChannel(64, 1, 8), 8))
    simpler = torchbf.MultiUserRateAscent(Frontend(8))
    runs = functools.partial(ascent, channel), functools.partial(simpler, single_antennas)
    several, one = (bench.seconds(run, 3) / len(channel) for run in runs)
    name = "time ÷ `MultiUserRateAscent`'s for 8 single-antenna users"
    yield Row(name, several / one, f"{several * 1e3:.3g} ÷ {one * 1e3:.3g} ms a slot")
