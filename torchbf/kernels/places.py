"""Where compiled kernels are kept. This module does not import Numba, so small work need not."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
import uuid
import warnings
from pathlib import Path

_failed = False


def directories() -> tuple[Path, ...]:
    """The directories to read from. The last is the one to write to.

    Read-only ones come before it, so kernels that were compiled into an image serve every user of that image.
    """
    return _directories(os.environ.get("NUMBA_CACHE_DIR", ""))


@functools.cache
def _directories(chosen: str) -> tuple[Path, ...]:
    places = [Path(chosen).absolute() / "torchbf"] if chosen else []
    places += [Path(__file__).parent / "__pycache__" / "compiled", _users_cache() / "torchbf"]
    writable = next((index for index, place in enumerate(places) if _is_writable(place)), len(places))
    return tuple(places[: writable + 1])


def _users_cache() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given)
    return Path(os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache"))


def _is_writable(directory: Path) -> bool:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return False
    return True


def can_write() -> bool:
    """Whether there is a directory to keep kernels in."""
    return _is_writable(directories()[-1])


def has_failed() -> bool:
    """Whether this process has failed to keep a file."""
    return _failed


def read(name: str) -> bytes | None:
    """A kept file's content, if there is one."""
    for directory in reversed(directories()):
        with contextlib.suppress(OSError):
            return (directory / name).read_bytes()
    return None


def write(name: str, content: bytes) -> None:
    """Keep a file, which others see whole or not at all. A failure costs one warning in a process."""
    global _failed
    path = directories()[-1] / name
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content)
        temporary.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if not _failed:
            _failed = True
            warnings.warn(
                f"compiled kernels cannot be kept in {directories()[-1]} ({error.strerror or error}), so the next run "
                "compiles them again; set NUMBA_CACHE_DIR to a directory with free space",
                stacklevel=2,
            )
