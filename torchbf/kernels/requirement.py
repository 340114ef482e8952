"""Whether Numba can compile here. The CPU kernels cannot even be imported where it cannot."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys


class SwitchedOff(ImportError):
    """The user has told Numba not to compile."""


def require_numba() -> None:
    """Raise an ``ImportError`` that says why, unless Numba loads and compiles."""
    try:
        numba = importlib.import_module("numba")
    except ImportError:
        raise
    except Exception as error:  # a broken installation raises what it likes, such as llvmlite's OSError
        raise ImportError(f"{type(error).__name__}: {error}") from error
    if numba.config.DISABLE_JIT:
        raise SwitchedOff("NUMBA_DISABLE_JIT is set")


def may_compile() -> bool:
    """Whether nothing speaks against Numba, as far as that shows without the wait for importing it."""
    if (numba := sys.modules.get("numba")) is not None:
        return not numba.config.DISABLE_JIT
    return (os.environ.get("NUMBA_DISABLE_JIT") or "0") == "0" and importlib.util.find_spec("numba") is not None
