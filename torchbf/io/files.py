"""Writing that cannot leave half a file, and reading that fails in one line."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


class FileFormatError(ValueError):
    """A file is not what it should be. The message is one line, and names the file."""


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary name to write to, which replaces ``path`` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.tmp{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def existing_file(path: PathLike) -> Path:
    """The path of a file that exists and is not empty."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory, not a file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.stat().st_size == 0:
        raise FileFormatError(f"{path} is empty")
    return path


@contextlib.contextmanager
def decoding(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on damaged input into a FileFormatError."""
    try:
        yield
    except (FileFormatError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:160]
        raise FileFormatError(f"{path} is truncated, damaged or not {kind} ({cause})") from error


def check_version(path: PathLike, found: object, supported: int) -> None:
    """Require a format version that this release reads."""
    if not isinstance(found, int) or found < 1:
        raise FileFormatError(
            f"{path} has format version {found!r}, but a version is a whole number such as {supported}"
        )
    if found > supported:
        raise FileFormatError(
            f"{path} has format version {found}, and this torchbf reads up to {supported}; upgrade torchbf"
        )
