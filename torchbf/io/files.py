"""Writing that cannot leave half a file, and reading that fails in one line."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The error numbers of a full disk, a spent quota, and a limit on the size of a file."""

_SYSTEM_FAULTS = (errno.EAGAIN, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOENT, errno.ENOLCK, errno.ESTALE)


class FileFormatError(ValueError):
    """A file is not what it should be. The message is one line, and names the file."""


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary name to write to, which replaces ``path`` if the block succeeds. Errors name ``path``."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.tmp{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno is None or str(error.filename or temporary) != str(temporary):
            raise
        raise _about(path, error.errno) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _about(path: PathLike, number: int) -> OSError:
    return OSError(number, os.strerror(number), os.fspath(path))


class ShieldedFile(io.FileIO):
    """A new file that keeps a failed write from the library that makes it, and raises it when its block ends.

    After a write that fails, HDF5 cannot close its file and crashes the process, and torch hides the cause.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def check(self) -> None:
        """Raise the first failure, if there was one."""
        if self._failure is not None:
            raise self._failure

    def __exit__(self, *_: object) -> None:
        self.close()
        self.check()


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
    """Turn whatever a format's library raises on damaged input into a FileFormatError.

    Faults of the system or of the installation say nothing about the file, and keep their own type.
    """
    try:
        yield
    except (FileFormatError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
            raise _about(path, error.errno) from error
        raise FileFormatError(f"{path} is truncated, damaged or not {kind} ({_cause(error)})") from error


@contextlib.contextmanager
def importing(library: str) -> Iterator[None]:
    """Name the library whose import fails in the block. One that was built for another NumPy raises a ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ImportError(f"the installation of {library} is missing or broken ({_cause(error)})") from error


def _cause(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160]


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
