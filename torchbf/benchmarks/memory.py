"""Peak memory, each time in a fresh process: of one solve, and of streaming a file."""

from __future__ import annotations

import contextlib
import math
import re
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchbf.benchmarks.bench import Bench, Row, in_fresh_process, paper_solver
from torchbf.io.files import atomic_path
from torchbf.io.results import Column, write_columns, write_npy
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.footprint import release_freed
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import ChannelFile, FileSource
from torchbf.jobs.timing import timed

_STREAMING_MEMORY = 2**28
_BLOCK = 64


def process_memory(field: str) -> float:
    """Bytes in memory now ("VmRSS") or at the peak ("VmHWM"); NaN where the system does not say."""
    try:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    except (OSError, IndexError):
        return math.nan


def solver_memory(bench: Bench) -> Iterator[Row]:
    """What a solve takes beyond its input, its result included."""
    for samples in map(bench.count, (256, 2560)):
        extra, size = in_fresh_process(measure_solve, samples, str(bench.device))
        yield Row(
            f"extra memory ÷ input, {samples:,} channels",
            extra / size,
            f"{extra / 2**20:,.0f} ÷ {size / 2**20:,.0f} MiB",
            at_most=0.5,
        )


def measure_solve(samples: int, device_name: str) -> tuple[float, int]:
    """The peak above what was in use before the solve, and the input's size."""
    device, solve = torch.device(device_name), paper_solver()
    channel = Bench(device).channels(samples)
    solve(channel[:1])
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        solve(channel)
        return torch.cuda.max_memory_allocated(device) - before, channel.nbytes
    forget_peak()
    resident = process_memory("VmRSS") if device.type == "cpu" else math.nan
    solve(channel)
    return process_memory("VmHWM") - resident, channel.nbytes


def forget_peak() -> None:
    """Return freed memory, which a solve could reuse unseen, and restart the peak. Failing that, it reads high."""
    release_freed()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def streaming(bench: Bench) -> Iterator[Row]:
    """``solve`` on files of one and of ten times the channels, from reading to the saved design."""
    block = Bench(torch.device("cpu"), bench.quick).channels(_BLOCK).numpy()
    repeats = 1 if bench.quick else 4
    for name, suffix in ((".npy", ".npy"), ("HDF5", ".h5"), ("MAT v7.3", ".mat"))[: 1 if bench.quick else None]:
        figures = []
        for copies in (repeats, 10 * repeats):
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(scratch) / f"channels{suffix}"
                with atomic_path(path) as temporary:  # which waits for the disk, so that it is idle for the run
                    _write_copies(temporary, block, copies)
                figures.append(in_fresh_process(measure_stream, str(path), str(bench.device), bench.count(3)))
        (short, small), (long, large) = figures
        counts = f"{10 * repeats * len(block):,} ÷ {repeats * len(block):,} channels"
        yield Row(f"{name}: time, {counts}", long / short, f"{long:.2f} ÷ {short:.2f} s", at_most=11)
        yield Row(
            f"{name}: peak memory, {counts}",
            large / small,
            f"{large / 2**20:,.0f} ÷ {small / 2**20:,.0f} MiB",
            at_most=1.2,
        )


def _write_copies(path: Path, block: np.ndarray, copies: int) -> None:
    column = Column((copies * len(block), *block.shape[1:]), block.dtype, lambda: [block] * copies)
    if path.suffix == ".npy":
        with path.open("wb") as file:
            write_npy(file, column)
    else:
        write_columns(path, {"H": column}, {}, column.shape[:1], memory=0)


def measure_stream(path: str, device_name: str, repeats: int) -> tuple[float, float]:
    """The job's median seconds, without start-up and compilation, and the process's peak memory."""
    source = FileSource(ChannelFile(path, "quadriga" if path.endswith(".mat") else "torchbf"))
    device, output = torch.device(device_name), Path(path).with_name("design.npz")
    job = SolveJob(
        source=source,
        beamformer=paper_solver(),
        conditions=Conditions(),
        output=output,
        memory=_STREAMING_MEMORY,
        device=device,
    )
    job.solve_range(0, 1)
    seconds = statistics.median(timed(lambda: job.run(ProcessGroup()), device)[1] for _ in range(repeats))
    return seconds, process_memory("VmHWM")
