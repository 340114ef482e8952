"""Dispatched operations and host synchronisations in one solve, which bound a GPU's launch overhead."""

from __future__ import annotations

import importlib.util
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchbf.benchmarks.bench import Bench, Row, in_fresh_process, paper_solver

# Each of these makes the host wait on CUDA. lift_fresh stands for a tensor made from Python values.
_WAITING = (
    "_local_scalar_dense",
    "nonzero",
    "_linalg_eigh",
    "_linalg_check_errors",
    "_linalg_svd",
    "equal",
    "lift_fresh",
)


class OperationCounter(TorchDispatchMode):
    """Counts what torch dispatches, views included, and how much of it waits for the device."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.synchronisations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _inside_triton():
            self.operations += 1
            self.synchronisations += func.overloadpacket.__name__ in _WAITING
        return func(*args, **(kwargs or {}))


def _inside_triton() -> bool:
    """The interpreter copies a kernel's arguments with torch operations, which a real launch does not."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") != "triton.runtime.interpreter":
        frame = frame.f_back
    return frame is not None


def count(function: Callable[[], object]) -> tuple[int, int]:
    """The operations and the synchronisations of a call."""
    with torch.no_grad(), OperationCounter() as counter:
        function()
    return counter.operations, counter.synchronisations


def count_kernel_path(samples: int, device_name: str, max_sweeps: int) -> tuple[int, int]:
    """The counts of a Fig. 4 solve with the Triton kernel, its two launches included."""
    channel, solve = Bench(torch.device(device_name)).channels(samples), paper_solver("triton")
    solve.max_sweeps = max_sweeps
    operations, synchronisations = count(lambda: solve(channel))
    return operations + 2, synchronisations


def operations(bench: Bench) -> Iterator[Row]:
    """The kernel path and the torch path. The CPU interprets one sweep: they all happen within one launch."""
    on_gpu = bench.device.type == "cuda"
    for samples in sorted({1, bench.count(256 if on_gpu else 3)}):
        name = f"operations on the Triton path, batch of {samples}"
        if importlib.util.find_spec("triton") is None:
            yield Row(name, math.nan, "Triton is not installed", at_most=500)
            continue
        arguments = (samples, str(bench.device) if on_gpu else "cpu", 100 if on_gpu else 1)
        launched, waits = in_fresh_process(count_kernel_path, *arguments, TRITON_INTERPRET=str(int(not on_gpu)))
        yield Row(name, launched, f"{waits} host synchronisations{'' if on_gpu else '; interpreted'}", at_most=500)
    channel = bench.channels(256)
    launched, waits = count(lambda: paper_solver("torch")(channel))
    yield Row(f"operations on the torch path, batch of {len(channel)}", launched, f"{waits} host synchronisations")
