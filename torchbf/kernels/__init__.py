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

BACKENDS = ("auto", "torch")


def find(name: str, backend: str, *tensors: Tensor | None) -> Callable[..., Any] | None:
    """The compiled twin of the function ``name`` for these arguments, or None to use plain torch."""
    if check_choice("backend", backend, BACKENDS) == "torch":
        return None
    given = [tensor for tensor in tensors if tensor is not None]
    if not all(map(_is_plain, given)) or len({t.dtype for t in given if t.is_complex()}) != 1:
        return None
    if all(tensor.is_cpu for tensor in given):
        return getattr(_cpu_kernels(), name, None)
    return None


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
