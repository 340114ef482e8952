"""Wall-clock timing that waits for the device."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import torch

Result = TypeVar("Result")


def timed(function: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    """The function's result, and the seconds until the device finished its work."""
    _finish(device)
    start = time.perf_counter()
    result = function()
    _finish(device)
    return result, time.perf_counter() - start


def median_seconds(function: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The median time of several calls, after one that warms up."""
    function()
    return statistics.median(timed(function, device)[1] for _ in range(repeats))


def _finish(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
