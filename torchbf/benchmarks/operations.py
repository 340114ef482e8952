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
from torchbf import Frontend
from torchbf.benchmarks.bench import Bench, Row
from torchbf.benchmarks.counting import count

MAX_WAITS = 5

_FULL, _PARTIAL, _TWO_BITS = Frontend(4), Frontend(4, "partial"), Frontend(4, phase_bits=2)

TARGETED: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "`CoordinateDescent`": (lambda: torchbf.CoordinateDescent(2, _FULL, _FULL), 200),
    "`RateAscent`": (lambda: torchbf.RateAscent(2, _FULL, _FULL), 1500),
    "`RateAscent`, 2 bits": (lambda: torchbf.RateAscent(2, _TWO_BITS, _TWO_BITS), 1500),
    "`RateAscent`, subarrays": (lambda: torchbf.RateAscent(2, _PARTIAL, _PARTIAL), 3000),
    "`MultiUserHybrid`": (lambda: torchbf.MultiUserHybrid(Frontend(8)), 300),
    "`MultiUserRateAscent`": (lambda: torchbf.MultiUserRateAscent(Frontend(8)), 3000),
}
"""The solvers that have a bound on their launches."""


def operations(bench: Bench) -> Iterator[Row]:
    """A row for each beamformer."""
    if importlib.util.find_spec("triton") is None:
        yield Row("launches", math.nan, "Triton is not installed")
        return
    for name, (make, target) in TARGETED.items():
        module = make()
        channel = bench.channels(2, torchbf.Cell() if module.multi_user else None)
        with torch.no_grad():
            launches, waits = count(functools.partial(module, channel)).totals()
        yield Row(f"{name}: launches", launches, at_most=target)
        yield Row(f"{name}: host waits", waits, at_most=MAX_WAITS)
