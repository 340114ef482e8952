"""Trusting each binary of a GPU kernel only once it has agreed with plain torch on the device at hand."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import torch

Twin: TypeAlias = Callable[..., Any]

_thread = threading.local()


class OutOfRange(Exception):
    """A twin's way to decline sizes that it was not written for."""


def declare(binary: Hashable) -> None:
    """Tell the guard of the running twin which binary is about to be launched. One that has failed is declined."""
    if (admit := getattr(_thread, "admit", None)) is not None:
        admit(binary)


class Guard:
    """A twin that gives way to ``reference``: silently beyond its range, and with one warning for a faulty binary.

    A new binary runs on the whole batch, and its results are checked before the caller gets them.

    Args:
        name: Of the function, for the warning.
        load: Called at the first use, and may fail. It returns the twin, which must :func:`declare` its launches.
        reference: The torch function with the same signature.
        check: Gets the twin, its arguments and its results, and raises if they disagree with the reference. With None
            the twin is trusted, and its errors are raised.
    """

    def __init__(
        self,
        name: str,
        load: Callable[[], Twin],
        reference: Twin,
        check: Callable[[Twin, tuple[Any, ...], Any], None] | None,
    ) -> None:
        self.name, self.reference = name, reference
        self._load, self._check = load, check
        self._twin: Twin | None = None
        self._passed: set[Hashable] = set()
        self._failed: set[Hashable] = set()
        self._warned: set[str] = set()

    def __call__(self, *arguments: Any) -> Any:
        launched: set[Hashable] = set()
        try:
            return self._attempt(arguments, launched)
        except OutOfRange:
            cause = None
        except Exception as error:  # Triton's compiler, its linker and the driver each raise their own
            if self._check is None or isinstance(error, torch.OutOfMemoryError):
                raise
            cause = first_line(error)
        results = self.reference(*arguments)  # if this raises too, the input is at fault and not the kernel
        if cause is not None:
            self._give_up(launched, cause)
        return results

    def _attempt(self, arguments: tuple[Any, ...], launched: set[Hashable]) -> Any:
        def admit(binary: Hashable) -> None:
            if binary in self._failed:
                raise OutOfRange
            launched.add(binary)

        twin = self._twin = self._twin or self._load()
        outer, _thread.admit = getattr(_thread, "admit", None), admit
        try:
            results = twin(*arguments)
        finally:
            _thread.admit = outer
        if self._check is not None and not launched <= self._passed:
            self._check(twin, arguments, results)
            self._passed |= launched
        return results

    def _give_up(self, launched: set[Hashable], cause: str) -> None:
        self._failed |= launched
        self._twin = self._twin or self.reference
        where = "".join(f" in {binary}" for binary in launched)
        message = (
            f"the Triton kernel is not used for {self.name} ({cause}{where}); using the slower torch path. "
            "Please report this with the output of `torchbf doctor --device cuda`"
        )
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=3)


def first_line(error: Exception) -> str:
    """An error in one line."""
    return (str(error).strip() or type(error).__name__).splitlines()[0]
