"""Which work has its kernels, and how long the rest has run without them. It is kept beside the kernels.

The ledger only advises: an entry that is lost or wrong costs time, and nothing else. So processes need no lock.
"""

from __future__ import annotations

import atexit
import functools
import hashlib
import importlib.util
import os
import platform
import sys
from pathlib import Path
from urllib.parse import quote

import torch

from torchbf.kernels import places

EVERYTHING = "everything"
"""The key that says that all kernels have been compiled."""

_SAVE_EVERY = 0.25  # seconds of work


class Ledger:
    """This process's view, by each work's key. One that is not compiled is read again whenever it is saved."""

    def __init__(self) -> None:
        self._folder = f"ledger-{_installation()}"
        self._compiled: dict[str, bool] = {}
        self._saved: dict[str, float] = {}
        self._unsaved: dict[str, float] = {}

    def is_compiled(self, key: str) -> bool:
        """Whether its kernels have been compiled."""
        if (known := self._compiled.get(key)) is None:
            known = self._compiled[key] = any(
                places.read(self._file(name, "settled")) is not None for name in (EVERYTHING, key)
            )
        return known

    def note_compiled(self, key: str) -> None:
        """Note that its kernels have been compiled."""
        if not self.is_compiled(key):
            places.write(self._file(key, "settled"), b"")
            self._compiled = {name: True for name, known in [*self._compiled.items()] if known} | {key: True}

    def spent(self, key: str) -> float:
        """The seconds that all processes have spent on it with plain torch operations."""
        if key not in self._saved:
            self._saved[key] = self._read_seconds(key)
        return self._saved[key] + self._unsaved.get(key, 0.0)

    def add_time(self, key: str, seconds: float) -> None:
        """Add to what is :meth:`spent`."""
        unsaved = self._unsaved[key] = self._unsaved.get(key, 0.0) + seconds
        if unsaved >= _SAVE_EVERY:
            self._save(key)

    def save(self) -> None:
        """Write down all times."""
        for key in [*self._unsaved]:
            self._save(key)

    def _save(self, key: str) -> None:
        total = max(self._read_seconds(key), self._saved.get(key, 0.0)) + self._unsaved.pop(key, 0.0)
        self._saved[key] = total
        places.write(self._file(key, "seconds"), repr(total).encode())
        if not self._compiled.get(key):
            self._compiled.pop(key, None)

    def _read_seconds(self, key: str) -> float:
        try:
            return max(0.0, float(places.read(self._file(key, "seconds")) or 0))
        except ValueError:
            return 0.0

    def _file(self, key: str, suffix: str) -> str:
        return f"{self._folder}/{quote(key, safe='')}.{suffix}"


@functools.cache
def shared_ledger() -> Ledger:
    """The ledger of this process, which is saved when the process ends."""
    ledger = Ledger()
    atexit.register(ledger.save)
    return ledger


def _installation() -> str:
    """A digest of what compiled kernels depend on, as far as that shows without importing Numba."""
    here, numba = Path(__file__).parent, importlib.util.find_spec("numba")
    files = [*sorted(here.glob("cpu/*.py")), here / "thresholds.py", here / "subsets.py"]
    files += [Path(numba.origin).with_name("_version.py")] if numba and numba.origin else []
    machine = platform.machine(), torch.backends.cpu.get_cpu_capability(), os.environ.get("NUMBA_CPU_NAME")
    digest = hashlib.sha256(repr((sys.implementation.cache_tag, machine)).encode())
    for file in filter(Path.is_file, files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]
