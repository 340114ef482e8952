"""Torch's fused layers, run as the plain products that they stand for, so that those can be counted."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

_CONVOLUTIONS = frozenset(f"conv{kind}{axes}d" for kind in ("", "_transpose") for axes in (1, 2, 3))


@contextlib.contextmanager
def unfused() -> Iterator[None]:
    """Within this context recurrent, attention and bilinear layers and complex convolutions dispatch their products."""
    with contextlib.ExitStack() as stack:
        for library in (torch.backends.mkldnn, torch.backends.cudnn):  # they take a recurrent layer whole
            stack.callback(setattr, library, "enabled", library.enabled)
            library.enabled = False  # type: ignore[attr-defined]
        with sdpa_kernel(SDPBackend.MATH), _WrittenOut():
            yield


class _WrittenOut(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", None), kwargs or {}
        if name in _CONVOLUTIONS:
            return _convolution(func, *args, **kwargs)
        return (_bilinear if name == "bilinear" else func)(*args, **kwargs)


def _convolution(
    convolve: Callable[..., Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *args: Any,
    **kwargs: Any,
) -> Tensor:
    """A complex one as four real ones. Torch makes do with three, which would count 6 for a multiply-add."""
    if not input.is_complex():
        return convolve(input, weight, bias, *args, **kwargs)

    def real(signal: Tensor, taps: Tensor, offset: Tensor | None = None) -> Tensor:
        return convolve(signal, taps, offset, *args, **kwargs)

    offsets = (None, None) if bias is None else (bias.real, bias.imag)
    return torch.complex(
        real(input.real, weight.real, offsets[0]) - real(input.imag, weight.imag),
        real(input.real, weight.imag, offsets[1]) + real(input.imag, weight.real),
    )


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    halves = (input1 @ weight.transpose(0, 1).flatten(1)).unflatten(-1, (len(weight), -1))
    output = (halves @ input2[..., None])[..., 0]
    return output if bias is None else output + bias
