"""The cases of the section "baseline". They also run on older checkouts, so they use only what those have."""

from __future__ import annotations

import functools
import importlib
import inspect
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchbf
from torchbf import Frontend
from torchbf.channels import ClusteredChannel, IndependentUsers
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import ModelSource
from torchbf.networks import pretrained

_ENDS = 2, Frontend(4), Frontend(4)
_SOLVE_MEMORY = 2**29  # the default of `torchbf solve`


def measure(samples: dict[str, int], threads: int) -> tuple[str, dict[str, tuple[float, float]]]:
    """Which package was imported; and for each case, the seconds for a sample and the mean rate."""
    torch.set_num_threads(threads)
    cases: dict[str, Callable[[int], tuple[float, float]]] = {
        "batch": _batch,
        "one": lambda count: _one_by_one(torchbf.RateAscent(*_ENDS), count),
        "unfolded": lambda count: _one_by_one(pretrained("unfolded-full"), count),
        "solve": _solve,
        "mimo": _mimo,
    }
    results = {}
    with torch.no_grad():
        for case, count in samples.items():
            cases[case](min(count, 2))  # loads or compiles the kernels
            seconds, rate = cases[case](count)
            results[case] = seconds / count, rate
    return torchbf.__file__, results


def _least(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time of a call, and its result."""
    times = []
    for _ in range(repeats):
        started, result = time.perf_counter(), call()
        times.append(time.perf_counter() - started)
    return min(times), result


def _draw(model: Any, count: int) -> Tensor:
    return model.sample(count, torch.Generator().manual_seed(2017))


def _single_user(beamformer: nn.Module, channel: Tensor, repeats: int) -> tuple[float, float]:
    seconds, design = _least(functools.partial(beamformer, channel), repeats)
    return seconds, torchbf.spectral_efficiency(channel, design).mean().item()


def _batch(count: int) -> tuple[float, float]:
    return _single_user(torchbf.RateAscent(*_ENDS), _draw(ClusteredChannel(), count), 2)


def _one_by_one(beamformer: nn.Module, count: int) -> tuple[float, float]:
    seconds, rates = zip(*(_single_user(beamformer, one, 4) for one in _draw(ClusteredChannel(), count)), strict=True)
    return sum(seconds), statistics.fmean(rates)


def _solve(count: int) -> tuple[float, float]:
    source, solver = ModelSource(ClusteredChannel(), count), torchbf.CoordinateDescent(*_ENDS)
    link: dict[str, Any] = {"power": 1.0, "noise": 1.0}
    if "conditions" in inspect.signature(SolveJob).parameters:
        link = {"conditions": importlib.import_module("torchbf.jobs.conditions").Conditions()}
    output, device = Path(f"design{count}.npz"), torch.device("cpu")
    job = SolveJob(source=source, beamformer=solver, output=output, memory=_SOLVE_MEMORY, device=device, **link)
    seconds, summary = _least(functools.partial(job.run, ProcessGroup()), 1)
    return seconds, float(summary["rate"].mean())


def _mimo(count: int) -> tuple[float, float]:
    channel = _draw(IndependentUsers(ClusteredChannel(64, 8, 8), 4), count)
    seconds, design = _least(functools.partial(torchbf.MultiUserMimoAscent(2, Frontend(8), Frontend(2)), channel), 1)
    return seconds, torchbf.user_rates(channel, design).sum(-1).mean().item()
