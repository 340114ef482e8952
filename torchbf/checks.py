"""Argument checks, whose errors name the argument and the value or sample at fault."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.tensors import has_values, wide_real

_Shaped: TypeAlias = tuple[str, tuple[int, ...], str]  # an argument's name, its shape, and its last axes' names

_SAMPLE_NUMBERS: ContextVar[Sequence[int] | None] = ContextVar("sample numbers", default=None)
_UNCHECKED: ContextVar[bool] = ContextVar("unchecked", default=False)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Within the block no tensor's values are checked, since each check would make the host wait for a GPU."""
    token = _UNCHECKED.set(True)
    try:
        yield
    finally:
        _UNCHECKED.reset(token)


def is_checked(tensor: Tensor) -> bool:
    """Whether a check should look at a tensor's values."""
    return has_values(tensor) and (torch.compiler.is_compiling() or not _UNCHECKED.get())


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


def register(entries: dict[str, Any], attribute: str, entry: Any) -> None:
    """Enter a class or an instance under the name in its ``attribute``, unless another class has that name.

    A user's class that is defined again, as in a notebook, replaces its earlier self.
    """
    name = getattr(entry, attribute)
    held, new = (x if isinstance(x, type) else type(x) for x in (entries.get(name, entry), entry))
    was_ours, is_ours = (kind.__module__.startswith("torchbf.") for kind in (held, new))
    if (held.__qualname__, was_ours) != (new.__qualname__, is_ours):
        raise ValueError(
            f"{new.__name__} has {attribute}={name!r}, and would replace {held.__name__} everywhere; "
            f"set the class attribute {attribute} to a text of its own"
        )
    if name not in entries or not (is_ours and held is new):  # the library knows its own instances by identity
        entries[name] = entry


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


def check_shapes(**arguments: tuple[Any, str]) -> None:
    """Require arguments that fit one another, since compiled kernels check no bounds. No value is read.

    Each argument comes with the names of its last axes, such as "subcarriers rx tx". Axes of one name must have one
    size, and the axes before them must broadcast. An axis marked "?", as in "users?", may also have size 1 or be
    missing. An argument without a shape, such as a number or None, is passed over.
    """
    given = [(name, value.shape, axes) for name, (value, axes) in arguments.items() if hasattr(value, "shape")]
    if torch.compiler.is_compiling():
        return _check_fit(*given)
    try:
        _check_fit_once(*given)
    except TypeError:  # symbolic sizes have no hash
        _check_fit(*given)


def _check_fit(*given: _Shaped) -> None:
    sizes: dict[str | int, tuple[int, _Shaped]] = {}  # a batch axis goes by its place from the right
    for argument in given:
        name, shape, pattern = argument
        axes = pattern.split()
        if len(shape) < len(axes) - pattern.count("?") or 0 in shape[max(0, len(shape) - len(axes)) :]:
            raise ValueError(f"{name} must be {_axes(pattern)} with none of these axes empty, got {tuple(shape)}")
        for place, size in enumerate(reversed(shape)):
            axis = axes[-1 - place] if place < len(axes) else None
            if size == 1 and (axis is None or axis.endswith("?")):
                continue
            known, owner = sizes.setdefault(place - len(axes) if axis is None else axis.rstrip("?"), (size, argument))
            if size != known:
                raise ValueError(_misfit(argument, owner, axis))


_check_fit_once = functools.lru_cache(maxsize=1024)(_check_fit)


def check_link(
    axes: str,
    channel: Any,
    analog: tuple[Tensor | None, Tensor | None],
    power: float | Tensor,
    noise: float | Tensor,
    weights: Tensor | None = None,
    delays: tuple[Tensor | None, Tensor | None] = (None, None),
) -> None:
    """:func:`check_shapes` for a channel with these ``axes``. Analog stages and delays come transmitter first."""
    each = "users? " if axes.startswith("users") else ""
    check_shapes(
        channel=(channel, axes),
        analog_precoder=(analog[0], "tx chains"),
        analog_combiner=(analog[1], f"{each}rx rx_chains"),
        power=(power, ""),
        noise=(noise, ""),
        weights=(weights, "users?"),
        precoder_delays=(delays[0], "lines chains"),
        combiner_delays=(delays[1], f"{each}rx_lines rx_chains"),
    )


def _misfit(argument: _Shaped, owner: _Shaped, axis: str | None) -> str:
    first, second = (f"{name} of shape {tuple(shape)}" for name, shape, _ in (argument, owner))
    if argument[0] == owner[0]:
        return f"{first} must be {_axes(argument[2])}"
    fault = "their leading axes do not broadcast" if axis is None else f"they differ in {axis.rstrip('?')}"
    return f"{first} does not fit {second}: as {_axes(argument[2])} and {_axes(owner[2])}, {fault}"


def _axes(pattern: str) -> str:
    return f"({', '.join(['...', *pattern.replace('?', '').split()])})"


def check_at_most(name: str, value: int, limit: int, what: str) -> None:
    """Require a count from 1 up to ``limit``, the number of ``what`` there are."""
    if check_count(name, value) > limit:
        raise ValueError(f"{name}={value} is more than the {limit} {what}")


def check_finite(name: str, value: Tensor, sample_axes: int) -> None:
    """Require finite entries. The last ``sample_axes`` axes make one sample."""
    if not is_checked(value):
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


def broadcast_weights(weights: Tensor | None, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The users' weights, checked, in the shape ``(..., users)``. None makes them all 1."""
    return broadcast_positive("weights", 1.0 if weights is None else weights, shape, device, allow_zero=True)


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
    if is_checked(tensor):
        valid = (tensor >= 0 if allow_zero else tensor > 0) & (tensor < math.inf)
        if not valid.all():
            index = first_index(~valid)
            raise ValueError(
                f"{name} must be {_sign_word(allow_zero)} and finite, "
                f"got {tensor[index].item()}{describe_sample(index)}"
            )
    return expanded


def warn_caller(message: str) -> None:
    """Warn at the caller's own line, however many wrappers of ours and of torch lie between."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("torchbf.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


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
