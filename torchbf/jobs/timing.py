"""Wall-clock timing that waits for the device, and the machine that the times belong to."""

from __future__ import annotations

import contextlib
import platform
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

from torchbf import kernels
from torchbf.version import VERSION

Result = TypeVar("Result")


def timed(function: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    """The function's result, and the seconds until the device finished its work."""
    start = clock(device)
    result = function()
    return result, clock(device) - start


def clock(device: torch.device) -> float:
    """The time in seconds, once the device has finished its work."""
    _finish(device)
    return time.perf_counter()


def median_seconds(function: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The median time of several calls, after one that warms up."""
    function()
    return statistics.median(timed(function, device)[1] for _ in range(repeats))


def describe_machine(device: torch.device) -> str:
    """The hardware and versions that the figures belong to."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    threads = torch.get_num_threads()
    gpu = f"{torch.cuda.get_device_name(device)}, " if device.type == "cuda" else ""
    hardware = f"{gpu}{processor} ({torch.backends.cpu.get_cpu_capability()}), {threads} thread{'s' * (threads > 1)}"
    backend = kernels.path_taken(kernels.current_backend(), device)
    hardware += "" if backend in ("auto", "numba") else f", backend {backend}"
    return f"torchbf {VERSION}, torch {torch.__version__}, device {device}: {hardware}"


def _finish(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
