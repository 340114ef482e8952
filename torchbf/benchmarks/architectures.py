"""What switches and delay lines gain over plain phase shifters, and what finding their settings costs."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torchbf
from torchbf import ClusteredChannel, Frontend, RateAscent
from torchbf.benchmarks.bench import Bench, Row
from torchbf.channels.multipath import Channel
from torchbf.jobs.timing import timed

_CHANNELS = 200
_AT_ONCE = 50
_TIME_RATIO = 5


def architectures(bench: Bench) -> Iterator[Row]:
    """Both at 0 dB, with 4 chains and a fully digital receiver."""
    yield from _dynamic_subarrays(bench)
    yield from _delay_lines(bench)


def _dynamic_subarrays(bench: Bench) -> Iterator[Row]:
    """64×8 antennas, 16 subcarriers and 2 streams."""
    channel = bench.channels(_CHANNELS, ClusteredChannel(64, 8, 16))
    fixed, fixed_seconds = _solve(bench, RateAscent(2, Frontend(4, "partial")), channel)
    dynamic, seconds = _solve(bench, RateAscent(2, Frontend(4, "dynamic")), channel)
    greedy, _ = _solve(bench, torchbf.EigenPhase(2, Frontend(4, "dynamic")), channel)
    yield _share("dynamic ÷ fixed subarrays", dynamic, fixed, 1.08)
    yield _share("the greedy partition ÷ the ascent on fixed subarrays", greedy, fixed)
    yield _time("dynamic subarrays: time ÷ fixed subarrays'", seconds, fixed_seconds)


def _delay_lines(bench: Bench) -> Iterator[Row]:
    """256×4 antennas, 32 subcarriers, 4 paths, 4 streams and 10% bandwidth."""
    model = ClusteredChannel(256, 4, 32, num_clusters=4, num_rays=1, fractional_bandwidth=0.1)
    paths = model.sample_paths(bench.count(_CHANNELS), torch.Generator().manual_seed(2017), device=bench.device)
    channel = paths.dense()
    digital = torchbf.functional.capacity(channel, 4)
    plain, plain_seconds = _solve(bench, RateAscent(4, Frontend(4)), channel)
    yield _share("no delay lines ÷ fully digital", plain, digital)
    for lines, target in ((8, 0.945), (16, 0.98)):
        frontend = Frontend(4, delays=lines)
        rate, seconds = _solve(bench, RateAscent(4, frontend), channel)
        closed_form, _ = _solve(bench, torchbf.Asymptotic(4, frontend), paths)
        yield _share(f"{lines} delay lines ÷ fully digital", rate, digital, target)
        yield _share(f"{lines} delay lines, closed form from the true paths ÷ fully digital", closed_form, digital)
        yield _time(f"{lines} delay lines: time ÷ plain phase shifters'", seconds, plain_seconds)


@torch.inference_mode()
def _solve(bench: Bench, solver: nn.Module, channel: Channel) -> tuple[Tensor, float]:
    """Each channel's rate, and the seconds for one."""
    solver(channel[:1])
    parts = [channel[start : start + _AT_ONCE] for start in range(0, len(channel), _AT_ONCE)]
    designs, seconds = timed(lambda: [solver(part) for part in parts], bench.device)
    return torchbf.spectral_efficiency(channel, torchbf.Design.cat(designs)), seconds / len(channel)


def _share(name: str, rate: Tensor, reference: Tensor, target: float | None = None) -> Row:
    ratio = (rate.mean() / reference.mean()).item()
    error = (rate - ratio * reference).std() / (len(rate) ** 0.5 * reference.mean())
    detail = f"{rate.mean():.3f} ÷ {reference.mean():.3f} bit/s/Hz = {ratio:.4f}, standard error {error:.4f}"
    return Row(name, ratio, detail, at_least=target)


def _time(name: str, seconds: float, reference: float) -> Row:
    detail = f"{seconds * 1e3:.3g} ms ÷ {reference * 1e3:.3g} ms a channel"
    return Row(name, seconds / reference, detail, at_most=_TIME_RATIO)
