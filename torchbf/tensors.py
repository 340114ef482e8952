"""Precision and device rules that the whole library shares."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

Function = TypeVar("Function", bound=Callable[..., Any])


def wide_real(device: torch.device) -> torch.dtype:
    """The widest real dtype of a device. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(tensor: Tensor) -> Tensor:
    """The tensor in its device's widest precision.

    Matrices of RF-chain size are factorised in double precision whatever the input's: at 60 dB their
    eigenvalues span more than single precision holds.
    """
    if tensor.dtype in (torch.float64, torch.complex128):
        return tensor
    dtype = wide_real(tensor.device)
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def per_sample(value: float | Tensor, like: Tensor, trailing: int) -> Tensor:
    """A float or batch-shaped tensor, wide and on ``like``'s device, with ``trailing`` unit axes added."""
    tensor = on_device(value, wide_real(like.device), like.device)
    return tensor.reshape((*tensor.shape, *(1,) * trailing)) if trailing else tensor


def on_device(value: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``torch.as_tensor``, but a number is filled in on the device: copying it there would make the host wait."""
    if isinstance(value, int | float):
        return torch.full((), value, dtype=dtype, device=device)
    return torch.as_tensor(value, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Nested tuples of numbers as a tensor that is made once for each device. It is shared, so never write to it."""
    return made_once(_from_values, values, dtype, device)


def made_once(make: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """``make(*arguments)``, shared among all calls with equal arguments, unless something traces the call."""
    traced = (
        torch.compiler.is_compiling()
        or torch._C._functorch.peek_interpreter_stack() is not None
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    )
    return make(*arguments) if traced else _remembered(make, *arguments)


@functools.lru_cache(maxsize=1024)
def _remembered(make: Callable[..., Tensor], *arguments: Any) -> Tensor:
    with torch.inference_mode(False):  # a later call may need to save the tensor for a backward pass
        return make(*arguments)


def _from_values(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


def seeded_generator(*keys: int) -> torch.Generator:
    """A generator for each tuple of non-negative integers, independent of every other tuple's."""
    state = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def squared_magnitude(tensor: Tensor) -> Tensor:
    """``|x|²`` of a complex tensor, with a finite gradient at zero."""
    return (tensor * tensor.conj()).real


def safe_rsqrt(value: Tensor, keep: Tensor) -> Tensor:
    """``1 / √value`` where ``keep``, and 0 with a zero gradient elsewhere."""
    return torch.where(keep, value, 1.0).rsqrt() * keep


def safe_sqrt(value: Tensor) -> Tensor:
    """``√value``, with a zero gradient at 0."""
    return value * safe_rsqrt(value, value > 0)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors and inside ``vmap``, where value checks and early stops are skipped."""
    if tensor.is_meta or isinstance(tensor, FakeTensor):
        return False
    transforms = () if torch.compiler.is_compiling() else torch._C._functorch.get_interpreter_stack() or ()
    return all(transform.key() != torch._C._functorch.TransformType.Vmap for transform in transforms)


def has_derivative(tensor: Tensor) -> bool:
    """Whether a derivative may pass through a tensor, backward or forward."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def uncompiled(function: Function) -> Function:
    """Have ``torch.compile`` call a function as it is, and compile the code around it.

    Inductor generates no code for complex numbers, and tracing would trade the kernels for unrolled loops.
    """
    hidden = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Hiding a function imports the compiler, which takes a second.
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    call._torchdynamo_disable = True  # type: ignore[attr-defined]
    return cast(Function, call)


def none_left(active: Tensor) -> bool:
    """Whether every sample has stopped iterating. This waits for the device."""
    return has_values(active) and not bool(active.any())


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which autocast leaves operations on ``device`` alone."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
