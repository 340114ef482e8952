"""What the machine, a container, a batch system and the shell allow this process in memory."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_USUAL_MOUNTS = {"cgroup2": "/sys/fs/cgroup", "cgroup": "/sys/fs/cgroup/memory"}
_SHELL_LIMITS = {"RLIMIT_AS": "ulimit -v", "RLIMIT_DATA": "ulimit -d"}


def memory_limits() -> dict[str, float]:
    """Each limit in bytes, under the name by which a user knows it. One that is unknown or not set is infinite."""
    return {"this machine": _physical(), "the cgroup of this job or container": _group_limit(_ROOT), **_shell_limits()}


def _physical() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ImportError, OSError):
        return int(importlib.import_module("psutil").virtual_memory().total)
    return math.inf


def _shell_limits() -> dict[str, float]:
    """Windows has none, and macOS does not hold large arrays to them."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError):
            import resource

            soft = {name: resource.getrlimit(getattr(resource, key))[0] for key, name in _SHELL_LIMITS.items()}
            return {name: math.inf if value < 0 else value for name, value in soft.items()}
    return {}


@functools.cache
def _group_limit(root: Path) -> float:
    """The least limit of this process's control group and of those around it. Slurm sets it on one of the latter."""
    words = []
    for folder in _groups(root):
        words += _text(folder / "memory.max").split() + _text(folder / "memory.limit_in_bytes").split()
        # Version 1 also tells the limit of groups that lie outside a container's view.
        words += re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
    return min((int(word) for word in words if word.isdecimal()), default=math.inf)


def _groups(root: Path) -> Iterator[Path]:
    """The folders of those groups, in both versions of the interface."""
    own = {"cgroup2": "/"}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = path
    for version, top, mount in _mounts(root):
        group = PurePosixPath(own.get(version, "/"))
        parts = group.relative_to(top).parts if group.is_relative_to(top) else ()
        if ".." not in parts:  # otherwise the process is outside all the groups that it can see
            yield from (root.joinpath(mount.lstrip("/"), *parts[:depth]) for depth in range(len(parts) + 1))


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """The version, the topmost group and the folder of each file system that may show limits of memory."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    found = [
        (version, top, mount)
        for top, mount, version, options in re.findall(pattern, _text(root / "proc/self/mountinfo"), re.MULTILINE)
        if version == "cgroup2" or "memory" in options.split(",")
    ]
    return found or [(version, "/", mount) for version, mount in _USUAL_MOUNTS.items()]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    return ""
