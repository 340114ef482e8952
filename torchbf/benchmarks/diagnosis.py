"""What ``torchbf doctor`` finds out: the software at hand, and whether each kernel agrees with torch."""

from __future__ import annotations

import importlib
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import torch

from torchbf import kernels
from torchbf.benchmarks.kernel_calls import KernelCall, Sizes, kernel_calls
from torchbf.jobs.timing import describe_machine, median_seconds
from torchbf.kernels.agreement import compare
from torchbf.kernels.guard import OutOfRange, Twin, first_line
from torchbf.kernels.requirement import require_numba

_PACKAGES = {"cpu": "torchbf.kernels.cpu", "cuda": "torchbf.kernels.gpu"}
_LEAST_CAPABILITY = (8, 0)
_REPEATS = 3


class Finding(NamedTuple):
    """How a kernel fared. One that did not run has no error and no times."""

    name: str
    verdict: str
    sound: bool
    error: float | None = None
    seconds: tuple[float, float] | None = None  # of the kernel and of torch


def describe_setup(device: torch.device) -> Iterator[str]:
    """Lines on the versions, the device and the compiler."""
    yield describe_machine(device)
    versions = ", ".join(f"{name} {_version(name)}" for name in ("numpy", "numba", "llvmlite", "triton"))
    yield f"Python {platform.python_version()} on {platform.platform()}, {versions}"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        old = " (Triton needs 8.0)" if not torch.version.hip and (gpu.major, gpu.minor) < _LEAST_CAPABILITY else ""
        yield f"{runtime}, compute capability {gpu.major}.{gpu.minor}{old}, {gpu.total_memory / 2**30:.0f} GiB"
    elif torch.cuda.is_available():
        yield "There is a GPU, which --device cuda checks"
    headers = "found" if Path(sysconfig.get_path("include"), "Python.h").exists() else "not found"
    yield f"C compiler, which only Triton needs: {_compiler()}; Python's headers: {headers}"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _compiler() -> str:
    """The one that Triton would choose."""
    if not (command := os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "not found"
    try:
        answer = subprocess.run([command, "--version"], capture_output=True, text=True, check=True, timeout=30)
    except (OSError, subprocess.SubprocessError) as error:
        return f"{command} does not run ({first_line(error)})"
    return answer.stdout.strip().partition("\n")[0] or command


def examine(sizes: Sizes, device: torch.device) -> Iterator[Finding]:
    """Call each twin of a device directly, so that nothing falls back, and compare it with torch."""
    if device.type not in _PACKAGES:
        raise ValueError(f"only the CPU and CUDA have kernels to check, got device {str(device)!r}")
    try:
        if device.type == "cpu":
            require_numba()
        twins: ModuleType = importlib.import_module(_PACKAGES[device.type])
    except Exception as error:  # a broken installation raises more than ImportError
        yield Finding("all", f"**cannot be loaded**: {first_line(error)}", False)
        return
    for call in kernel_calls(sizes, device):
        if call.name in twins.__all__:
            yield _examine(getattr(twins, call.name), call, device)


def _examine(twin: Twin, call: KernelCall, device: torch.device) -> Finding:
    name, arguments = ", ".join(filter(None, (call.name, call.setting))), call.arguments
    try:
        with torch.no_grad(), kernels.default_backend("torch"):
            error, holds = compare(call.comparison, call.reference, arguments, twin(*arguments))
            own = median_seconds(lambda: twin(*arguments), device, _REPEATS)
            plain = median_seconds(lambda: call.reference(*arguments), device, _REPEATS)
    except OutOfRange:
        return Finding(name, "beyond its range, so torch is used", True)
    except Exception as failure:  # compilers, linkers and drivers each raise their own
        return Finding(name, f"**fails**: {first_line(failure)}", False)
    return Finding(name, "agrees" if holds else "**disagrees**", holds, error, (own, plain))
