"""The launches and host waits of every solver and network on the path that CUDA takes.

A launch costs the host about the same whatever its size, so these counts bound the time of a small batch from below.
"""

from __future__ import annotations

import functools
import importlib.util
import math
from collections.abc import Callable, Iterator

import torch
from torch import nn

import torchbf
from torchbf import Frontend, networks, pilots
from torchbf.benchmarks.bench import Bench, Row, in_fresh_process
from torchbf.benchmarks.counting import count
from torchbf.benchmarks.speed import _CELL_SNR
from torchbf.channels.multipath import Channel
from torchbf.jobs.running import declared_kind
from torchbf.kinds import KINDS, MULTI_USER, MULTI_USER_MIMO, SINGLE_USER, LinkKind
from torchbf.traits import traits_of

MAX_WAITS = 5
TRAINING_LAUNCHES = 4000

_CHANNELS: dict[LinkKind, tuple[torchbf.ChannelModel, float]] = {
    SINGLE_USER: (torchbf.ClusteredChannel(), 1.0),
    MULTI_USER: (torchbf.Cell(), _CELL_SNR),
    MULTI_USER_MIMO: (torchbf.IndependentUsers(torchbf.ClusteredChannel(64, 8, 8)), 1.0),
}
_FULL, _PARTIAL, _TWO_BITS, _EIGHT = Frontend(4), Frontend(4, "partial"), Frontend(4, phase_bits=2), Frontend(8)

TARGETED: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "`CoordinateDescent`": (lambda: torchbf.CoordinateDescent(2, _FULL, _FULL), 200),
    "`RateAscent`": (lambda: torchbf.RateAscent(2, _FULL, _FULL), 1500),
    "`RateAscent`, 2 bits": (lambda: torchbf.RateAscent(2, _TWO_BITS, _TWO_BITS), 1500),
    "`RateAscent`, subarrays": (lambda: torchbf.RateAscent(2, _PARTIAL, _PARTIAL), 3000),
    "`MultiUserHybrid`": (lambda: torchbf.MultiUserHybrid(_EIGHT), 300),
    "`MultiUserRateAscent`": (lambda: torchbf.MultiUserRateAscent(_EIGHT), 3000),
}
"""The solvers that have a bound on their launches and waits."""


def _sounding() -> pilots.Sounding:
    return pilots.Sounding(4, _FULL, 64)


OTHERS: dict[str, Callable[[], nn.Module]] = {
    "`FullyDigital`": lambda: torchbf.FullyDigital(2),
    "`MultiUserDigital`": torchbf.MultiUserDigital,
    "`Asymptotic`": lambda: torchbf.Asymptotic(2, _FULL, _FULL),
    "`EigenPhase`": lambda: torchbf.EigenPhase(2, _FULL, _FULL),
    "`OrthogonalMatchingPursuit`": lambda: torchbf.OrthogonalMatchingPursuit(2, _FULL, _FULL),
    "`AltMin`": lambda: torchbf.AltMin(2, _FULL, _FULL),
    "`BlockDiagonalization`": lambda: torchbf.BlockDiagonalization(2, _EIGHT, Frontend(2)),
    "`MultiUserMimoDigital`": lambda: torchbf.MultiUserMimoDigital(2),
    "`MultiUserMimoAscent`": lambda: torchbf.MultiUserMimoAscent(2, _EIGHT, Frontend(2)),
    "`GreedyScheduler`, 2 of 4 users": lambda: torchbf.GreedyScheduler(2, "multi-user-mimo", 2),
    "`RateAscent`, dynamic subarrays": lambda: torchbf.RateAscent(2, Frontend(4, "dynamic")),
    "`RateAscent`, delay lines": lambda: torchbf.RateAscent(2, Frontend(4, delays=8)),
    "`BeamSweep`": lambda: pilots.BeamSweep(_sounding(), 2),
    "`MultiUserBeamSweep`": lambda: pilots.MultiUserBeamSweep(_sounding()),
    "`EstimateAndSolve`, least squares": lambda: pilots.EstimateAndSolve(
        _sounding(), pilots.LeastSquares(), torchbf.CoordinateDescent(2, _FULL)
    ),
    "`MultiUserEstimateAndSolve`, OMP": lambda: pilots.MultiUserEstimateAndSolve(_sounding(), pilots.SimultaneousOmp()),
    "`ManNet`, untrained": lambda: networks.ManNet(2, _FULL, _FULL),
    "`MDGNN`, untrained": lambda: networks.MDGNN(_FULL),
    "`Perceptron`, untrained": lambda: networks.Perceptron(2, _FULL, _FULL),
    **{f"`{name}`": functools.partial(torchbf.pretrained, name) for name in networks.PRETRAINED},
}
"""The remaining solvers and networks."""


def operations(bench: Bench) -> Iterator[Row]:
    """A row for each beamformer, and one for a training step."""
    if importlib.util.find_spec("triton") is None:
        yield Row("launches", math.nan, "Triton is not installed")
        return
    for name, (make, target) in TARGETED.items():
        yield _row(name, *count_solve(make(), bench.device), target)
    # The library does not import Lightning, so the training package counts its own step.
    step = in_fresh_process("torchbf_training.launches:count_step", str(bench.device))
    yield _row("a training step of `unfolded-full`", step[0], step[1], TRAINING_LAUNCHES)
    for name, make in OTHERS.items():
        yield _row(name, *count_solve(make(), bench.device))


def count_solve(module: nn.Module, device: torch.device, samples: int = 2) -> tuple[int, int]:
    """The launches and waits of a solve on the channels of its kind of link."""
    kind = KINDS[module.kind] if isinstance(module, torchbf.GreedyScheduler) else declared_kind(module)
    model, power = _CHANNELS[kind or SINGLE_USER]
    paths = model.sample_paths(samples, torch.Generator().manual_seed(2017), device=device)
    channel: Channel = paths if traits_of(module).needs_paths else paths.dense()
    module = module.to(device).eval()
    with torch.no_grad():
        return count(lambda: module(channel, power)).totals()


def _row(name: str, launches: int, waits: int, target: int | None = None) -> Row:
    verdict = "" if target is None else f" ({Row('', waits, at_most=MAX_WAITS).verdict()})"
    return Row(f"{name}: launches", launches, f"host waits: {waits}{verdict}", at_most=target)
