"""Trusting the GPU kernel only once it has agreed with plain torch on the device at hand."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf.frontend import Frontend

_TRIAL_FRONTENDS = (Frontend(3), Frontend(3, "partial", 2))


class GuardedDescent:
    """A coordinate-descent twin that gives way to ``reference``, with one warning, if it fails or disagrees.

    Args:
        load: Returns the twin. It is called at the first use, and may fail.
        reference: The torch function with the same signature.
    """

    def __init__(self, load: Callable[[], Callable[..., Any]], reference: Callable[..., Any]) -> None:
        self._load, self._reference = load, reference
        self._chosen: Callable[..., Any] | None = None

    def __call__(self, covariance: Tensor, *settings: Any) -> Any:
        if self._chosen is not self._reference:
            try:
                self._chosen = self._chosen or self._checked(self._load(), covariance)
                return self._chosen(covariance, *settings)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Triton's compiler, its linker and the driver each raise their own
                cause = (str(error).strip() or type(error).__name__).splitlines()[0]
                warnings.warn(f"the Triton kernel is not used ({cause}); using the slower torch path", stacklevel=2)
                self._chosen = self._reference
        return self._reference(covariance, *settings)

    def _checked(self, twin: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
        rows = torch.randn(2, 9, 7, dtype=like.dtype, device="cpu", generator=torch.Generator().manual_seed(0))
        covariance = (rows.mH @ rows).to(like.device)
        for frontend in _TRIAL_FRONTENDS:
            results = zip(
                twin(covariance, frontend, 2, 1e-4), self._reference(covariance, frontend, 2, 1e-4), strict=True
            )
            if not all(torch.allclose(actual, expected, rtol=1e-4, atol=1e-4) for actual, expected in results):
                raise ArithmeticError("it disagrees with the torch path")
        return twin
