"""What every twin does on the host: checking its range, laying out tensors, and launching."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torchbf.kernels.guard import OutOfRange
from torchbf.tensors import constant

_REGISTERS = 65536  # of a multiprocessor, on sm_80 and sm_90


def padded(size: int, limit: int) -> int:
    """The length of a tile's axis that holds ``size`` entries. Beyond ``limit`` the torch path takes over."""
    if size > limit:
        raise OutOfRange
    return max(2, triton.next_power_of_2(size))


def packed(tensor: Tensor, batch: Sequence[int], axes: int) -> Tensor:
    """The tensor as plain memory, with its last ``axes`` axes repeated over ``batch``."""
    sample = tensor.shape[tensor.ndim - axes :]
    if sample.numel() >= 2**30:  # offsets within a sample are 32-bit
        raise OutOfRange
    return tensor.detach().expand((*batch, *sample)).contiguous().resolve_conj().resolve_neg()


def doubles(like: Tensor, *values: float) -> Tensor:
    """Numbers for a kernel to load. As arguments, Triton would round them to single precision."""
    return constant(values, torch.float64, like.device)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run ``programs`` instances of a kernel on the device of its first argument. Complex tensors go as real pairs."""
    first = arguments[0]
    if programs == 0:
        return
    arguments = tuple(torch.view_as_real(a) if isinstance(a, Tensor) and a.is_complex() else a for a in arguments)
    if not torch.version.hip:
        # Left to itself, NVIDIA's assembler spills registers to fit more programs on a multiprocessor.
        constants["maxnreg"] = min(255, _REGISTERS // (32 * constants["num_warps"]))
    constants["enable_fp_fusion"] = True
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        run(kernel, programs, arguments, constants)


def run(kernel: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    """The launch itself, which meta tensors do without."""
    if not arguments[0].is_meta:
        kernel[(programs,)](*arguments, **constants)
