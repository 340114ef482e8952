"""Precision and device rules that the whole library shares."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def wide_real(device: torch.device) -> torch.dtype:
    """The widest real dtype of a device. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(tensor: Tensor) -> Tensor:
    """The tensor in its device's widest precision.

    Matrices of RF-chain size are factorised in double precision whatever the input's: at 60 dB their
    eigenvalues span more than single precision holds.
    """
    dtype = wide_real(tensor.device)
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def per_sample(value: float | Tensor, like: Tensor, trailing: int) -> Tensor:
    """A float or batch-shaped tensor, wide and on ``like``'s device, with ``trailing`` unit axes added."""
    tensor = torch.as_tensor(value, dtype=wide_real(like.device), device=like.device)
    return tensor.reshape((*tensor.shape, *(1,) * trailing))


def squared_magnitude(tensor: Tensor) -> Tensor:
    """``|x|²`` of a complex tensor, with a finite gradient at zero."""
    return (tensor * tensor.conj()).real


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, on which value checks and early stops are skipped."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def none_left(active: Tensor) -> bool:
    """Whether every sample has stopped iterating. This waits for the device."""
    return has_values(active) and not bool(active.any())


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which autocast leaves operations on ``device`` alone."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
