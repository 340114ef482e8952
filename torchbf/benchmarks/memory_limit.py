"""Whether jobs keep to ``--memory``, on the shapes that need the most beside their channels."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torchbf
from torchbf import Cell, ClusteredChannel, CoordinateDescent, Frontend, RateAscent
from torchbf.benchmarks.bench import Bench, Row, in_fresh_process, paper_solver
from torchbf.benchmarks.memory import forget_peak, process_memory
from torchbf.channels import ChannelModel
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.running import settle_kind
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import ModelSource

_LIMIT_MIB = 64

Job = Callable[[int, torch.device], object]


def _solving(beamformer: nn.Module, model: ChannelModel, noise: float = 1.0) -> Job:
    def run(samples: int, device: torch.device) -> None:
        source = ModelSource(model, samples)
        kind = settle_kind(beamformer, source.kind, lambda: source.read(0, 1))
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "design.npz"
            job = SolveJob(
                source=source,
                beamformer=beamformer,
                conditions=Conditions(noise=noise),
                output=output,
                memory=_LIMIT_MIB * 2**20,
                device=device,
                kind=kind,
            )
            job.run(ProcessGroup())

    return run


def _comparing(beamformer: nn.Module, model: ChannelModel, **settings: Any) -> Job:
    return lambda samples, device: torchbf.compare(
        {"method": beamformer}, model, samples=samples, device=device, memory=_LIMIT_MIB, **settings
    )


_SHAPES: dict[str, tuple[int, Callable[[], Job]]] = {
    "the Fig. 4 size": (256, lambda: _solving(paper_solver(), ClusteredChannel())),
    "narrowband, 256 antennas": (512, lambda: _solving(CoordinateDescent(2, Frontend(4)), ClusteredChannel(256, 4, 1))),
    "16 users": (
        256,
        lambda: _solving(torchbf.MultiUserHybrid(Frontend(16)), Cell(num_users=16, num_subcarriers=16), 1e-9),
    ),
    "many starts": (
        1536,
        lambda: _solving(RateAscent(2, Frontend(4), Frontend(4), effort=4), ClusteredChannel(32, 8, 8)),
    ),
    "pilots": (12, lambda: _solving(torchbf.pretrained("pilots-4"), ClusteredChannel())),
    "delay lines": (256, lambda: _solving(RateAscent(2, Frontend(2, delays=8)), ClusteredChannel(64, 4, 32))),
    "compare, on paths": (128, lambda: _comparing(paper_solver(), ClusteredChannel(256, 32, 64), paths=True)),
    "compare, scheduled from a cell's pool": (
        16,
        lambda: _comparing(
            torchbf.MultiUserHybrid(Frontend(4)), Cell(), snr_db=94, scheduling={"slots": 2, "scheduler": "greedy"}
        ),
    ),
}


def within_limit(bench: Bench) -> Iterator[Row]:
    """What a job takes at its peak, from drawing the channels to its result, once its code is loaded."""
    for name, (samples, _) in [*_SHAPES.items()][: 1 if bench.quick else None]:
        peak = in_fresh_process(measure_job, name, bench.count(samples), str(bench.device)) / 2**20
        detail = f"{peak:,.0f} ÷ {_LIMIT_MIB} MiB, {bench.count(samples):,} samples"
        yield Row(f"peak memory ÷ limit: {name}", peak / _LIMIT_MIB, detail, at_most=1.5)


def measure_job(name: str, samples: int, device_name: str) -> float:
    """The job's peak in bytes: the host's, or on a GPU the larger of the host's and the most that torch reserved."""
    device, job = torch.device(device_name), _SHAPES[name][1]()
    job(2, device)
    forget_peak()
    before, reserved = process_memory("VmRSS"), 0
    if device.type == "cuda":
        torch.cuda.empty_cache()
        reserved -= torch.cuda.memory_reserved(device)
    job(samples, device)
    if device.type == "cuda":
        reserved += torch.cuda.memory_reserved(device)
    return max(process_memory("VmHWM") - before, reserved)
