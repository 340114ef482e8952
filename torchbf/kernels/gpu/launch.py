"""What every twin does on the host: checking its range, laying out tensors, and launching."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from torchbf.kernels.guard import OutOfRange, declare
from torchbf.tensors import constant

_REGISTERS = 65536  # of a multiprocessor, on sm_80 and sm_90
_ALIGNMENT = 16  # bytes; for a pointer that lacks it, Triton would compile another binary


class Binary(NamedTuple):
    """What Triton compiles a kernel anew for. Pointers are always aligned, and no kernel specialises on a size."""

    kernel: str
    types: tuple[Any, ...]
    constants: tuple[tuple[str, Any], ...]

    def __str__(self) -> str:
        return f"{self.kernel} for {self.types[0][0]}, " + ", ".join(f"{key}={value}" for key, value in self.constants)


def padded(size: int, limit: int) -> int:
    """The length of a tile's axis that holds ``size`` entries. Beyond ``limit`` the torch path takes over."""
    if size > limit:
        raise OutOfRange
    return max(2, triton.next_power_of_2(size))


def packed(tensor: Tensor, batch: Sequence[int], axes: int) -> Tensor:
    """The tensor as plain, aligned memory, with its last ``axes`` axes repeated over ``batch``."""
    sample = tensor.shape[tensor.ndim - axes :]
    if sample.numel() >= 2**30:  # offsets within a sample are 32-bit
        raise OutOfRange
    tensor = tensor.detach().expand((*batch, *sample)).contiguous().resolve_conj().resolve_neg()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


def doubles(like: Tensor, *values: float) -> Tensor:
    """Numbers for a kernel to load. As arguments, Triton would round them to single precision."""
    return constant(values, torch.float64, like.device)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run ``programs`` instances of a kernel on the device of its first argument. Complex tensors go as real pairs."""
    first = arguments[0]
    if programs == 0:
        return
    arguments = tuple(torch.view_as_real(a) if isinstance(a, Tensor) and a.is_complex() else a for a in arguments)
    declare(Binary(kernel.__name__, tuple(map(_type, arguments)), tuple(constants.items())))
    if not torch.version.hip:
        # Left to itself, NVIDIA's assembler spills registers to fit more programs on a multiprocessor.
        constants["maxnreg"] = min(255, _REGISTERS // (32 * constants["num_warps"]))
    constants["enable_fp_fusion"] = True
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        run(kernel, programs, arguments, constants)


def _type(argument: Tensor | int) -> tuple[Any, bool]:
    """An argument's type, and whether it takes 64 bits: as a number, or on AMD's GPUs to address its memory."""
    if isinstance(argument, Tensor):
        return argument.dtype, bool(torch.version.hip) and argument.untyped_storage().nbytes() >= 2**31
    return type(argument), argument >= 2**31


def run(kernel: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    """The launch itself, which meta tensors do without."""
    if not arguments[0].is_meta:
        kernel[(programs,)](*arguments, **constants)
