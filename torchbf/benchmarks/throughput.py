"""What the everyday operations cost, in units of one matrix product over the same channels."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchbf
from torchbf.benchmarks.bench import Bench, Row, paper_solver, show_time
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import ModelSource
from torchbf.jobs.timing import median_seconds
from torchbf.networks import DigitalStage

_SOLVE_MEMORY = 2**29  # the default of `torchbf solve`


def throughput(bench: Bench) -> Iterator[Row]:
    """Time for a channel of the Fig. 4 size ÷ that of its ``X.mH @ X``, where ``X`` stacks the subcarriers."""
    channel, ends = bench.channels(256), (2, torchbf.Frontend(4), torchbf.Frontend(4))
    rows = channel.flatten(1, 2)

    def row(
        name: str, target: float | None, call: Callable[[], object], rates: Tensor | None, samples: int = len(rows)
    ) -> Row:
        # The product is timed anew beside each row, because a machine's speed drifts.
        matmul = bench.seconds(lambda: rows.mH @ rows, 5) / len(rows)
        seconds = median_seconds(call, bench.device, bench.count(5 if target is None or target < 1 else 3)) / samples
        rate = "" if rates is None else f"; {rates.mean():.3f} bit/s/Hz"
        return Row(name, seconds / matmul, f"{show_time(seconds)} ÷ {show_time(matmul)}{rate}", at_most=target)

    for name, target, solver in [
        ("`CoordinateDescent`", None, paper_solver()),
        ("`RateAscent`", 2, torchbf.RateAscent(*ends)),
        ("`FullyDigital`", 2, torchbf.FullyDigital(2)),
        ("`OrthogonalMatchingPursuit`", 5, torchbf.OrthogonalMatchingPursuit(*ends)),
        ("PE-AltMin", 8, torchbf.AltMin(*ends, variant="phase-extraction")),
    ]:
        yield row(
            name, target, functools.partial(solver, channel), torchbf.spectral_efficiency(channel, solver(channel))
        )
    yield row("`ClusteredChannel.sample`", 0.4, lambda: bench.channels(256), None)
    source = ModelSource(torchbf.ClusteredChannel(), bench.count(1024))
    with tempfile.TemporaryDirectory() as scratch:
        job = SolveJob(
            source=source,
            beamformer=paper_solver(),
            conditions=Conditions(),
            output=Path(scratch) / "design.npz",
            memory=_SOLVE_MEMORY,
            device=bench.device,
        )
        name, run = f"`torchbf solve` of {source.shape[0]:,} drawn channels", functools.partial(job.run, ProcessGroup())
        yield row(name, 1.8, run, torch.from_numpy(run()["rate"]), source.shape[0])
    step = functools.partial(_training_step, channel, paper_solver()(channel))
    yield row("`DigitalStage` and the rate, forward and backward", 0.7, step, step())


def _training_step(channel: Tensor, design: torchbf.Design) -> Tensor:
    """All of a step but the network: from analog matrices to the rate, and back to their gradients."""
    analog = [stage.detach().requires_grad_() for name, stage in design.stages().items() if name.startswith("analog")]
    rates = torchbf.spectral_efficiency(channel, DigitalStage(2)(channel, *analog))
    torch.autograd.grad(rates.mean(), analog)
    return rates.detach()
