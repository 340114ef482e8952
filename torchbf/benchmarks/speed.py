"""Time against baselines in the same run, always beside the rate that it buys."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchbf
from torchbf import Cell, ClusteredChannel, Frontend
from torchbf.benchmarks import literal
from torchbf.benchmarks.bench import Bench, Row, paper_solver, show_time
from torchbf.jobs.timing import timed
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER, LinkKind

_CELL_SNR = 10**9.4  # −45 dBm/Hz over −139 dBm/Hz
_LOOPED = 32
_PAPER_AND_ASCENT: dict[LinkKind, Any] = {
    SINGLE_USER: (torchbf.CoordinateDescent, torchbf.RateAscent),
    MULTI_USER: (torchbf.MultiUserHybrid, torchbf.MultiUserRateAscent),
}


def _numpy_loop(bench: Bench, solve: Callable[[Any], Any], channel: Tensor) -> tuple[list[Any], float]:
    """The loop's designs for the first channels, and its seconds for each."""
    arrays = channel[: bench.count(_LOOPED)].numpy(force=True)
    solve(arrays[0])
    designs, seconds = timed(lambda: [solve(array) for array in arrays], torch.device("cpu"))
    return designs, seconds / len(arrays)


def _rate_row(channel: Tensor, ours: torchbf.Design, looped: list[Any], kind: LinkKind) -> Row:
    theirs = torchbf.Design(*(torch.tensor(np.stack(stage)).to(channel) for stage in zip(*looped, strict=True)))
    rates = [kind.rate(channel[: len(looped)], d).mean().item() for d in (ours[: len(looped)], theirs)]
    return Row("rate ÷ the loop's", rates[0] / rates[1], f"{rates[0]:.3f} ÷ {rates[1]:.3f} bit/s/Hz", at_least=0.999)


def solver(bench: Bench) -> Iterator[Row]:
    """The paper's solver at the Fig. 4 size."""
    channel, solve = bench.channels(256), paper_solver()
    rows, samples = channel.flatten(1, 2), len(channel)
    matmul = bench.seconds(lambda: rows.mH @ rows) / samples
    whole = bench.seconds(lambda: solve(channel)) / samples
    masks = np.ones((64, 4)), np.ones((32, 4))
    looped, loop = _numpy_loop(bench, lambda h: literal.single_user(h, 2, *masks), channel)
    yield Row("throughput ÷ a NumPy loop's", loop / whole, f"the loop takes {show_time(loop)} a channel", at_least=25)
    single = bench.seconds(lambda: [solve(sample) for sample in channel[: len(looped)]]) / len(looped)
    yield Row("one channel's latency ÷ the loop's", single / loop, show_time(single), at_most=0.1)
    yield _rate_row(channel, solve(channel), looped, SINGLE_USER)
    plain = bench.seconds(lambda: paper_solver("torch")(channel), 3) / samples
    yield Row('the same solve with `backend="torch"` ÷ the matmul', plain / matmul, f"{show_time(plain)} a channel")


def multi_user(bench: Bench) -> Iterator[Row]:
    """Section V on 64 antennas, 8 chains, 4 users and 32 subcarriers."""
    channel, solve = bench.channels(256, Cell()), torchbf.MultiUserHybrid(Frontend(8))
    whole = bench.seconds(lambda: solve(channel, _CELL_SNR)) / len(channel)
    looped, loop = _numpy_loop(bench, lambda h: literal.multi_user(h, np.ones((64, 8)), np.ones(4), _CELL_SNR), channel)
    yield Row(
        f"throughput on {len(channel)} slots ÷ a NumPy loop's",
        loop / whole,
        f"{show_time(whole)} against {show_time(loop)} a slot",
        at_least=50,
    )
    yield _rate_row(channel, solve(channel, _CELL_SNR), looped, MULTI_USER)


def multipath(bench: Bench) -> Iterator[Row]:
    """The paper's solver on paths and on their tensor, at 256×64 antennas and 1,024 subcarriers."""
    paths = ClusteredChannel(256, 64, 1024).sample_paths(
        bench.count(8), torch.Generator().manual_seed(0), device=bench.device
    )
    channel, solve = paths.dense(), paper_solver()
    slow, fast = (bench.seconds(functools.partial(solve, given), 5) / len(paths) for given in (channel, paths))
    yield Row(
        "speed on `Multipath` ÷ on the dense tensor",
        slow / fast,
        f"{show_time(fast)} against {show_time(slow)} a channel",
        at_least=10,
    )
    rates = [torchbf.spectral_efficiency(paths, solve(given)).mean().item() for given in (paths, channel)]
    yield Row(
        "rate ÷ the dense tensor's", rates[0] / rates[1], f"{rates[0]:.3f} ÷ {rates[1]:.3f} bit/s/Hz", at_least=0.999
    )


def ascent(bench: Bench) -> Iterator[Row]:
    """The rate ascents against the paper's solvers, with default settings."""

    def both_ends(*hardware: Any) -> tuple[Any, ...]:
        return ClusteredChannel(), 1.0, (2, Frontend(4, *hardware), Frontend(4, *hardware))

    def transmitter(snr: float, *hardware: Any) -> tuple[Any, ...]:
        return ClusteredChannel(num_rx=8), snr, (8, Frontend(8, *hardware))

    for name, target, (model, snr, arguments) in [
        ("Fig. 4, 0 dB, fully connected", 3, both_ends()),
        ("Fig. 4, 0 dB, partially connected", 14, both_ends("partial")),
        ("Fig. 4, 0 dB, 2 bits", 3, both_ends("full", 2)),
        ("Fig. 4, 0 dB, 1 bit", 3, both_ends("full", 1)),
        ("Fig. 5, 10 dB, fully connected", 3, transmitter(10.0)),
        ("Fig. 5, 0 dB, fully connected", None, transmitter(1.0)),
        ("Fig. 5, 0 dB, partially connected", None, transmitter(1.0, "partial")),
        ("Fig. 6, 0 dB, 1 bit", None, transmitter(1.0, "full", 1)),
        ("cell, −45 dBm/Hz, 4 chains", None, (Cell(), _CELL_SNR, (Frontend(4),))),
        ("cell, −45 dBm/Hz, 8 chains", None, (Cell(), _CELL_SNR, (Frontend(8),))),
    ]:
        kind, channel = KINDS[model.link_kind or SINGLE_USER.name], bench.channels(400, model)
        calls = [functools.partial(solver(*arguments), channel, snr) for solver in _PAPER_AND_ASCENT[kind]]
        before, after = (kind.rate(channel, call()) for call in calls)
        detail = f"{before.mean():.2f} → {after.mean():.2f} bit/s/Hz; least gain {(after - before).min():.3f}"
        yield Row(f"{name}: gain", 100 * (after.mean() / before.mean() - 1).item(), detail, at_least=target, unit="%")
        paper, ours = (bench.seconds(call, 3) / len(channel) for call in calls)
        yield Row(
            f"{name}: time ÷ the paper's solver's", ours / paper, f"{show_time(ours)} ÷ {show_time(paper)}", at_most=10
        )


def scaling(bench: Bench) -> Iterator[Row]:
    """The paper's solver with one size changed at a time."""

    def seconds(samples: int = 64, chains: int = 4, **sizes: Any) -> float:
        channel = bench.channels(samples, dataclasses.replace(ClusteredChannel(), **sizes))
        solve = torchbf.CoordinateDescent(2, Frontend(chains), Frontend(chains))
        return bench.seconds(lambda: solve(channel), 5) / len(channel)

    base = seconds()
    yield Row("Fig. 4 size, batch of 64", 1.0, f"{show_time(base)} a channel")
    for label, key, values in [
        ("transmit antennas", "num_tx", (16, 256)),
        ("receive antennas", "num_rx", (8, 128)),
        ("subcarriers", "num_subcarriers", (1, 16, 256)),
        ("chains", "chains", (2, 8, 16)),
        ("batch", "samples", (1, 8, 1024)),
    ]:
        for value in values:
            changed = seconds(**{key: value})
            yield Row(f"{label}: {value}", changed / base, f"{show_time(changed)} a channel")
