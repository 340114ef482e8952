"""Trusting a GPU kernel only once it has agreed with plain torch on the device at hand."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch


class OutOfRange(Exception):
    """A twin's way to decline sizes that it was not written for."""


class Guard:
    """A twin that gives way to ``reference``: silently beyond its range, and with one warning if it is faulty.

    Args:
        name: Of the function, for the warning.
        load: Returns the twin. It is called at the first use, and may fail.
        reference: The torch function with the same signature.
        check: Raises if the twin disagrees with the reference. With None it is trusted, and its errors are raised.
    """

    def __init__(
        self,
        name: str,
        load: Callable[[], Callable[..., Any]],
        reference: Callable[..., Any],
        check: Callable[[Callable[..., Any]], None] | None,
    ) -> None:
        self.name, self.reference = name, reference
        self._load, self._check = load, check
        self._chosen: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._chosen is not self.reference:
            try:
                self._chosen = self._chosen or self._checked()
                return self._chosen(*arguments)
            except OutOfRange:
                pass
            except Exception as error:  # Triton's compiler, its linker and the driver each raise their own
                if self._check is None or isinstance(error, torch.OutOfMemoryError):
                    raise
                cause = (str(error).strip() or type(error).__name__).splitlines()[0]
                message = f"the Triton kernel is not used for {self.name} ({cause}); using the slower torch path"
                warnings.warn(message, stacklevel=2)
                self._chosen = self.reference
        return self.reference(*arguments)

    def _checked(self) -> Callable[..., Any]:
        twin = self._load()
        if self._check is not None:
            self._check(twin)
        return twin
