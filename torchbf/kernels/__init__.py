"""Compiled twins of the hot functions, and the one place that chooses between a twin and plain torch."""

from __future__ import annotations

import functools
import importlib
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchbf.checks import check_choice
from torchbf.kernels.guard import GuardedDescent

BACKENDS = ("auto", "torch", "triton")
"""With "auto", Numba on the CPU and Triton on CUDA. "triton" forces the GPU's path, unchecked, on any device."""


def find(
    name: str, backend: str, *tensors: Tensor | None, reference: Callable[..., Any] | None = None
) -> Callable[..., Any] | None:
    """The compiled twin of the function ``name`` for these arguments, or None to use plain torch.

    A function that has a GPU twin passes its torch form as ``reference``, for the twin to be checked against.
    """
    if check_choice("backend", backend, BACKENDS) == "torch":
        return None
    given = [tensor for tensor in tensors if tensor is not None]
    if not all(map(_is_plain, given)) or len({t.dtype for t in given if t.is_complex()}) != 1:
        return None
    if backend == "triton":
        return None if reference is None else _gpu_twin(name)
    if all(tensor.is_cpu for tensor in given):
        return getattr(_cpu_kernels(), name, None)
    if reference is not None and all(tensor.is_cuda for tensor in given):
        return _guarded(name, reference, given[0].device, given[0].dtype)
    return None


def _gpu_twin(name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("torchbf.kernels.gpu"), name)


@functools.cache
def _guarded(name: str, reference: Callable[..., Any], device: torch.device, dtype: torch.dtype) -> GuardedDescent:
    return GuardedDescent(lambda: _gpu_twin(name), reference)


def _is_plain(tensor: Tensor) -> bool:
    """Whether a tensor is just memory: nothing differentiates, traces or transforms through it."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
    )


@functools.cache
def _cpu_kernels() -> ModuleType | None:
    try:
        return importlib.import_module("torchbf.kernels.cpu")
    except ImportError as error:
        warnings.warn(f"Numba is unavailable ({error}); using the slower torch path", stacklevel=4)
        return None
