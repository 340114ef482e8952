"""Whether the Triton kernels fit a GPU's registers at the paper's sizes. Compiling them needs no GPU."""

from __future__ import annotations

import importlib
import importlib.util
import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torchbf
from torchbf import Frontend
from torchbf.benchmarks.bench import Bench, Row, in_fresh_process

CAPABILITIES = (80, 90)


def _channel(*shape: int) -> Tensor:
    return torch.empty(2, *shape, dtype=torch.complex64, device="meta")


def _training() -> None:
    channel = _channel(64, 32, 64)
    torchbf.spectral_efficiency(channel, torchbf.pretrained("unfolded-full").to("meta")(channel)).sum().backward()


def _fig3() -> None:
    for antennas in (16, 32, 128, 256, 512, 800):
        torchbf.CoordinateDescent(4, Frontend(4), Frontend(4))(_channel(2, antennas, antennas))


SETTINGS: dict[str, Callable[[], object]] = {
    "Fig. 3": _fig3,
    "Fig. 4": lambda: torchbf.RateAscent(2, Frontend(4), Frontend(4))(_channel(64, 32, 64)),
    "Fig. 4, training": _training,
    "Fig. 4, capacity": lambda: torchbf.functional.capacity(_channel(64, 32, 64), 2),
    "Figs. 5 and 6": lambda: [torchbf.RateAscent(8, Frontend(8, phase_bits=b))(_channel(64, 8, 64)) for b in (None, 1)],
    "Figs. 7 and 8": lambda: [torchbf.MultiUserRateAscent(Frontend(n))(_channel(32, 4, 64)) for n in (4, 8, 16)],
}
"""Solves on meta tensors, which launch the kernels that the paper's figures need."""


def registers(bench: Bench) -> Iterator[Row]:
    """For each setting and architecture, the most bytes that a thread of any of its kernels spills."""
    if importlib.util.find_spec("triton") is None:
        yield Row("spilled bytes", math.nan, "Triton is not installed", at_most=0)
        return
    for setting in list(SETTINGS)[1:2] if bench.quick else SETTINGS:
        for capability in CAPABILITIES:
            usage = in_fresh_process(compile_setting, setting, capability, TRITON_INTERPRET="0")
            _, most, spilled = (max(column) for column in zip(*usage, strict=True))
            detail = f"{len(usage)} kernels, at most {most} registers"
            yield Row(f"{setting}, sm_{capability}: spilled bytes", spilled, detail, at_most=0)


def compile_setting(setting: str, capability: int) -> list[tuple[str, int, int]]:
    """The name, the registers and the spilled bytes of each kernel that a setting launches."""
    return compile_launches(SETTINGS[setting], capability)


def compile_launches(solve: Callable[[], object], capability: int) -> list[tuple[str, int, int]]:
    """:func:`compile_setting` for any call on meta tensors."""
    launches: dict[str, tuple[Any, ...]] = {}

    def record(kernel: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
        kinds = [argument.dtype for argument in arguments if isinstance(argument, Tensor)]
        launches[f"{kernel.__name__} {kinds} {constants}"] = kernel, arguments, constants

    with mock.patch.object(importlib.import_module("torchbf.kernels.gpu.launch"), "run", record):
        solve()
    return [(launch[0].__name__, *_usage(_binary(*launch, capability=capability))) for launch in launches.values()]


def _binary(kernel: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], *, capability: int) -> bytes:
    """The kernel as a launch would compile it, with its tensors aligned as torch allocates them."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    constants = {name: value for name, value in keywords.items() if name in kernel.arg_names}
    options = {name: value for name, value in keywords.items() if name not in constants}
    kinds = [*map(mangle_type, arguments), *["constexpr"] * len(constants)]
    aligned = {(index,): [["tt.divisibility", 16]] for index, a in enumerate(arguments) if isinstance(a, Tensor)}
    source = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, kinds, strict=True)), constants, aligned)
    return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options).asm["cubin"]


def _usage(binary: bytes) -> tuple[int, int]:
    """A thread's registers and its bytes of stack, to which it spills."""
    from triton import knobs

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        command = [knobs.nvidia.cuobjdump.path, "-res-usage", str(path)]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    used, stack = re.findall(r"REG:(\d+) STACK:(\d+)", report)[0]
    return int(used), int(stack)
