"""Argument checks, whose errors name the argument and the value or sample at fault."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Collection, Iterator, Sequence
from contextvars import ContextVar

import torch
from torch import Tensor

from torchbf.tensors import has_values, wide_real

POWER_CONSTRAINTS = ("subcarrier", "total")

_SAMPLE_NUMBERS: ContextVar[Sequence[int] | None] = ContextVar("sample numbers", default=None)


def check_count(name: str, value: int, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_number(name: str, value: float, *, allow_zero: bool = False) -> float:
    """Return ``value`` as a float, if it is finite and positive (or zero, where allowed)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        raise ValueError(f"{name} must be {_sign_word(allow_zero)} and finite, got {value}")
    return float(value)


def check_level(name: str, db: float) -> float:
    """Return a level in dB, if it is one: a larger number is a linear value in the wrong place."""
    if not abs(db) <= 300:
        raise ValueError(f"{name} must be a level in dB between -300 and 300, got {db}")
    return db


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return ``value``, if it is one of ``choices``."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_complex(name: str, value: Tensor, axes: Sequence[str]) -> None:
    """Require a complex tensor that ends in the named, non-empty ``axes``."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, got {value.dtype}")
    if value.ndim < len(axes) or 0 in value.shape[value.ndim - len(axes) :]:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) with none of these axes empty, got {tuple(value.shape)}"
        )


def check_finite(name: str, value: Tensor, sample_axes: int) -> None:
    """Require finite entries. The last ``sample_axes`` axes make one sample."""
    if not has_values(value):
        return
    value = value.detach()
    # A sum finds NaN and Inf in one pass and without a copy. It may also overflow, so look again.
    if torch.isfinite(value.sum()):
        return
    faulty = ~torch.isfinite(value)
    if faulty.any():
        index = first_index(faulty)
        sample = describe_sample(index[: value.ndim - sample_axes])
        raise ValueError(f"{name} has NaN or Inf{sample}: {name}{list(index)} is {value[index].item()}")


def broadcast_positive(
    name: str, value: float | Tensor, shape: Sequence[int], device: torch.device, *, allow_zero: bool = False
) -> Tensor:
    """Check a positive float or tensor, and broadcast it to ``shape`` in the widest real precision."""
    dtype = wide_real(device)
    if isinstance(value, numbers.Number | str) or value is None:
        number = check_number(name, value, allow_zero=allow_zero)  # type: ignore[arg-type]
        return torch.full(tuple(shape), number, dtype=dtype, device=device)
    if torch.as_tensor(value).is_complex():
        raise TypeError(f"{name} must be real, got a complex tensor")
    tensor = torch.as_tensor(value, dtype=dtype, device=device)
    try:
        expanded = tensor.expand(tuple(shape))
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {tuple(shape)}"
        ) from None
    if has_values(tensor):
        valid = (tensor >= 0 if allow_zero else tensor > 0) & (tensor < math.inf)
        if not valid.all():
            index = first_index(~valid)
            raise ValueError(
                f"{name} must be {_sign_word(allow_zero)} and finite, "
                f"got {tensor[index].item()}{describe_sample(index)}"
            )
    return expanded


def first_index(mask: Tensor) -> tuple[int, ...]:
    """The index of the first true entry."""
    flat = mask.reshape(-1).to(torch.uint8).argmax()
    return tuple(int(i) for i in torch.unravel_index(flat, mask.shape))


@contextlib.contextmanager
def numbered(numbers: Sequence[int]) -> Iterator[None]:
    """Within the block, messages call the samples of a flat batch by these numbers: theirs in the whole job."""
    token = _SAMPLE_NUMBERS.set(numbers)
    try:
        yield
    finally:
        _SAMPLE_NUMBERS.reset(token)


def describe_sample(index: Sequence[int]) -> str:
    """The words " in sample 3" for a message; nothing where there is no batch."""
    if not index:
        return ""
    numbers = _SAMPLE_NUMBERS.get()
    if numbers is not None and index[0] < len(numbers):
        index = (numbers[index[0]], *index[1:])
    return f" in sample {index[0] if len(index) == 1 else tuple(index)}"


def _sign_word(allow_zero: bool) -> str:
    return "non-negative" if allow_zero else "positive"
