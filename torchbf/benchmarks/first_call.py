"""What a new user waits for: scripts in a fresh process with an empty kernel cache, against plain torch."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Iterator

import torch

import torchbf
from torchbf import Frontend, kernels
from torchbf.benchmarks.bench import Bench, Row, in_fresh_process, show_time
from torchbf.jobs.timing import timed


def first_call(bench: Bench) -> Iterator[Row]:
    """A script's time is that of a whole process on the CPU, its imports included."""
    scripts = [
        ("a tutorial's solves in both precisions", tutorial, 1, 1.5),
        ("the README's example", readme, bench.count(256), 1.1),
    ]
    for name, script, samples, target in scripts:
        default, plain = (_seconds(script, samples, backend) for backend in ("auto", "torch"))
        detail = f"{default:.1f} ÷ {plain:.1f} s"
        yield Row(f'{name}, with an empty cache ÷ with backend="torch"', default / plain, detail, at_most=target)
    channel = torchbf.ClusteredChannel(num_subcarriers=16).sample(1, torch.Generator().manual_seed(2017))
    for kind in (torchbf.CoordinateDescent, torchbf.RateAscent):
        solvers = (kind(2, Frontend(4), Frontend(4), backend=backend) for backend in ("torch", "numba"))
        plain, compiled = (bench.seconds(functools.partial(solver, channel)) for solver in solvers)
        name = f"`{kind.__name__}` on one channel of 16 subcarriers, plain torch ÷ the kernels"
        yield Row(name, plain / compiled, f"{show_time(plain)} ÷ {show_time(compiled)}")


def _seconds(script: Callable[[int], None], samples: int, backend: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache, kernels.VARIABLE: backend}
        return timed(lambda: in_fresh_process(script, samples, **environment), torch.device("cpu"))[1]


def tutorial(samples: int) -> None:
    """The solves of "Solve and understand one link"."""
    model, ends = torchbf.ClusteredChannel(32, 16, 16), (Frontend(3), Frontend(3))
    for dtype in (torch.complex64, torch.complex128):
        channel = model.sample(samples, torch.Generator().manual_seed(3), dtype=dtype)
        for solver in (torchbf.CoordinateDescent(2, *ends), torchbf.RateAscent(2, *ends), torchbf.FullyDigital(2)):
            torchbf.spectral_efficiency(channel, solver(channel))


def readme(samples: int) -> None:
    """The paper's solver and the ascent, at the size of Fig. 4."""
    channel = torchbf.ClusteredChannel().sample(samples, torch.Generator().manual_seed(0))
    for kind in (torchbf.CoordinateDescent, torchbf.RateAscent):
        torchbf.spectral_efficiency(channel, kind(2, Frontend(4), Frontend(4))(channel))
