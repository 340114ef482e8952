"""Sharing a job among the processes that ``torchrun`` or ``fabric run`` started."""

from __future__ import annotations

import contextlib
import datetime
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist

Item = TypeVar("Item")

_PATIENCE = datetime.timedelta(days=7)  # a process may finish its share long before another


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among those of a job. They exchange results through files, and only wait here."""

    rank: int = 0
    size: int = 1

    @property
    def is_leader(self) -> bool:
        """Whether this is the process that reports and writes the final output."""
        return self.rank == 0

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        """This process's items."""
        return items[self.rank :: self.size]

    def agree(self, look: Callable[[], Item]) -> Item:
        """Look at the shared files while no process changes them, so that all find the same."""
        self.wait()
        found = look()
        self.wait()
        return found

    def wait(self) -> None:
        """Return once every process has come here."""
        if self.size > 1:
            dist.barrier()


@contextlib.contextmanager
def join_processes() -> Iterator[ProcessGroup]:
    """The group that the launcher's environment describes; a group of one without a launcher."""
    own = not (dist.is_available() and dist.is_initialized())
    if own and int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ProcessGroup()
        return
    if own:
        dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield ProcessGroup(dist.get_rank(), dist.get_world_size())
    finally:
        if own:
            dist.destroy_process_group()


def check_accelerator(name: str) -> None:
    """Refuse Apple's GPUs."""
    if name == "mps":
        raise ValueError("mps (Apple's GPU) lacks the float64 and the eigendecomposition that torchbf needs; use cpu")


def choose_device(name: str) -> torch.device:
    """A device that exists. Under a launcher, "cuda" is this process's own GPU."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N' or another torch device, got {name!r}") from None
    if device.type == "cpu":
        return device
    check_accelerator(device.type)
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    count = torch.accelerator.device_count() if accelerator is not None and accelerator.type == device.type else 0
    if (device.index or 0) >= count:
        raise ValueError(f"device {name!r} is not available: this torch sees {count} of that kind")
    return torch.device(device.type, int(os.environ.get("LOCAL_RANK", 0)) % count) if device.index is None else device
