"""The memory that a process may have, on systems that are laid out in a folder."""

import math
import os
import sys
from types import SimpleNamespace

import pytest

from torchbf import limits
from torchbf.memory import check_fits, memory_limit

GIB = 2**30
UNLIMITED_V1 = 2**63 - 4096
V1 = "31 25 0:27 {} /sys/fs/cgroup/memory rw,nosuid shared:9 - cgroup cgroup rw,memory\n"
V2 = "30 25 0:26 / {} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
JOB = "slurm/uid_7/job_42"

SYSTEMS = {
    "a container, version 2": ("0::/", V2.format("/sys/fs/cgroup"), {"memory.max": GIB}, GIB),
    "a container without /proc": ("", "", {"memory.max": GIB}, GIB),
    "a container, version 1": (
        "5:cpu:/docker/ab\n4:memory:/docker/ab",
        V1.format("/docker/ab"),
        {"memory/memory.limit_in_bytes": 2 * GIB},
        2 * GIB,
    ),
    "a limit outside the container's view": (
        "4:memory:/pod/ab",
        V1.format("/pod/ab"),
        {"memory/memory.limit_in_bytes": UNLIMITED_V1, "memory/memory.stat": f"rss 5\nhierarchical_memory_limit {GIB}"},
        GIB,
    ),
    "Slurm, version 1 beside 2": (
        f"4:memory:/{JOB}/step_0\n3:cpuset:/other\n0::/other",
        V1.format("/") + V2.format("/sys/fs/cgroup/unified"),
        {
            f"memory/{JOB}/memory.limit_in_bytes": 3 * GIB,
            f"memory/{JOB}/step_0/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/other/memory.limit_in_bytes": GIB,
        },
        3 * GIB,
    ),
    "Slurm, version 2": (
        f"0::/{JOB}/step_0/task_0",
        V2.format("/sys/fs/cgroup"),
        {
            "slurm/memory.max": 8 * GIB,
            f"{JOB}/memory.max": 3 * GIB,
            f"{JOB}/step_0/task_0/memory.max": "max",
            "slurm/uid_7/job_43/memory.max": GIB,
        },
        3 * GIB,
    ),
    "outside the visible groups": ("0::/../other", V2.format("/sys/fs/cgroup"), {"memory.max": GIB}, math.inf),
    "no limit": ("0::/user", V2.format("/sys/fs/cgroup"), {"user/memory.max": "max"}, math.inf),
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GiB, without any other limit."""
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**24, "SC_PAGE_SIZE": 4096}.get, raising=False)
    shell = SimpleNamespace(RLIMIT_AS=0, RLIMIT_DATA=1, getrlimit=lambda _: (-1, -1))
    monkeypatch.setitem(sys.modules, "resource", shell)
    return shell


@pytest.mark.parametrize(("groups", "mounts", "files", "expected"), SYSTEMS.values(), ids=SYSTEMS)
def test_the_limit_is_the_least_of_the_groups_around_the_process(system, tmp_path, groups, mounts, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit() == min(expected, 64 * GIB)
    with pytest.raises(MemoryError, match="this machine" if expected == math.inf else "the cgroup"):
        check_fits(65 * GIB, "it")


def test_windows_has_the_limit_of_its_machine(system, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "psutil", SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=16 * GIB)))
    assert memory_limit() == 16 * GIB


@pytest.mark.parametrize(("kind", "name"), [(0, "ulimit -v"), (1, "ulimit -d")])
def test_a_limit_of_the_shell_is_named_and_may_be_used_up(system, monkeypatch, kind, name):
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="linux"))
    system.getrlimit = lambda asked: (4 * GIB if asked == kind else -1, -1)
    check_fits(4 * GIB, "it")
    with pytest.raises(MemoryError, match=rf"^it needs 5\.0 GiB, but memory is 4\.0 GiB \(the limit of {name}\)$"):
        check_fits(5 * GIB, "it")
