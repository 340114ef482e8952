"""Keeping a second run out of an output. The system frees a lock when its process ends, however that happens."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def sole_run(lock: Path, output: Path) -> Iterator[None]:
    """Hold the file ``lock`` within the block, and remove it afterwards.

    Raises:
        BlockingIOError: If another run holds it. A file system without locks keeps nobody out.
    """
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with lock.open("ab") as file:
            if not _take(file):
                raise BlockingIOError(
                    f"another run is writing to {output}; wait until it has ended, or choose another output"
                )
            if not _is_at(file, lock):  # its last holder removed it after we had opened it
                continue
            if sys.platform != "win32":
                os.register_at_fork(after_in_child=file.close)  # or a worker that outlives the run would hold it
            try:
                yield
            finally:
                if sys.platform == "win32":
                    file.close()  # Windows removes no file that is open, here or in the next run
                with contextlib.suppress(OSError):
                    lock.unlink()
            return


def _take(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
