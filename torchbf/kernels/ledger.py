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
"""The account that, once settled, settles all others."""

_SAVE_EVERY = 0.25  # seconds of work


class Ledger:
    """This process's view of the accounts. One that is not settled is read again whenever it is saved."""

    def __init__(self) -> None:
        self._folder = f"ledger-{_installation()}"
        self._settled: dict[str, bool] = {}
        self._saved: dict[str, float] = {}
        self._unsaved: dict[str, float] = {}

    def is_settled(self, account: str) -> bool:
        """Whether its kernels have been compiled."""
        if (known := self._settled.get(account)) is None:
            known = self._settled[account] = any(
                places.read(self._file(name, "settled")) is not None for name in (EVERYTHING, account)
            )
        return known

    def settle(self, account: str) -> None:
        """Note that its kernels have been compiled."""
        if not self.is_settled(account):
            places.write(self._file(account, "settled"), b"")
            self._settled = {name: True for name, known in [*self._settled.items()] if known} | {account: True}

    def spent(self, account: str) -> float:
        """The seconds that all processes have spent on it with plain torch operations."""
        if account not in self._saved:
            self._saved[account] = self._read_seconds(account)
        return self._saved[account] + self._unsaved.get(account, 0.0)

    def charge(self, account: str, seconds: float) -> None:
        """Add to what is :meth:`spent`."""
        unsaved = self._unsaved[account] = self._unsaved.get(account, 0.0) + seconds
        if unsaved >= _SAVE_EVERY:
            self._save(account)

    def save(self) -> None:
        """Write down all charges."""
        for account in [*self._unsaved]:
            self._save(account)

    def _save(self, account: str) -> None:
        total = max(self._read_seconds(account), self._saved.get(account, 0.0)) + self._unsaved.pop(account, 0.0)
        self._saved[account] = total
        places.write(self._file(account, "seconds"), repr(total).encode())
        if not self._settled.get(account):
            self._settled.pop(account, None)

    def _read_seconds(self, account: str) -> float:
        try:
            return max(0.0, float(places.read(self._file(account, "seconds")) or 0))
        except ValueError:
            return 0.0

    def _file(self, account: str, suffix: str) -> str:
        return f"{self._folder}/{quote(account, safe='')}.{suffix}"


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
