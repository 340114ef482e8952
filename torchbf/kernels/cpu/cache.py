"""A disk cache of compiled kernels that any number of processes, on different CPUs, can fill at once.

Numba's own numbers its files through an index, and two processes that update the index together can swap two
entries. Here a file's name is a digest of all that its code depends on, so there is nothing to agree on.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
import time
from collections.abc import Iterator
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, config, serialize
from numba.core.registry import cpu_target

from torchbf.kernels import places

_PATIENCE = 180.0  # seconds; a process that holds a claim for longer has been suspended
_POLL = 0.05
_CHECKSUM = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """The specialisations of one kernel, one in each file.

    Args:
        name: The kernel's, which changes with its source.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None if its file is missing or damaged."""
        target_context.refresh()
        if (payload := self._payload(sig)) is None:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a compiled kernel, unless it holds addresses of this process."""
        if not cres.library.has_dynamic_globals:
            payload = serialize.dumps(cres._reduce())
            places.write(self._file(sig), self._checksum(sig, payload) + payload)

    def holds(self, signature: Any) -> bool:
        """Whether this specialisation can be loaded."""
        return self._payload(signature) is not None

    @contextlib.contextmanager
    def claim(self, signature: Any) -> Iterator[None]:
        """Wait while another process compiles this specialisation. That only saves work, so it may fail."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, ImportError):
                import fcntl

                file = stack.enter_context((places.directories()[-1] / f".{self._file(signature)}.lock").open("ab"))
                deadline = time.monotonic() + _PATIENCE
                while time.monotonic() < deadline:
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # a forked child would keep it otherwise
                        break
                    time.sleep(_POLL)
            yield

    def _payload(self, signature: Any) -> bytes | None:
        content = places.read(self._file(signature)) or b""
        payload = content[_CHECKSUM:]
        return payload if content[:_CHECKSUM] == self._checksum(signature, payload) else None

    def _checksum(self, signature: Any, payload: bytes) -> bytes:
        return hashlib.sha256(self._file(signature).encode() + payload).digest()

    def _file(self, signature: Any) -> str:
        versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__, llvmlite.__version__
        settings = [getattr(config, name) for name in ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")]
        key = repr((str(signature), processor(), versions, settings))
        return f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"


def processor() -> tuple[str, ...]:
    """The system, the name and the features of the CPU that code is generated for."""
    return tuple(cpu_target.target_context.codegen().magic_tuple())
