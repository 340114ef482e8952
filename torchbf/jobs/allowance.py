"""How much memory a job may take."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import torch

from torchbf.checks import check_number
from torchbf.memory import memory_limit

_GPU_SHARE = 0.8  # of the free memory; the rest is for the allocator's rounding and the libraries' workspaces
_HOST_SHARE = 0.25  # of the machine's memory, for all the processes that feed its GPUs
_MOST_ON_HOST = 2**32


class _Unset(int):
    """A default that reads as its number, and can be told from the same number given on purpose."""


DEFAULT_MIB: float = _Unset(512)
"""The default limit. On a GPU it stands for what is free there."""


def limit_bytes(name: str, mebibytes: float) -> float | None:
    """A user's limit in bytes, or None if it was left at its default."""
    return None if isinstance(mebibytes, _Unset) else check_number(name, mebibytes) * 2**20


@dataclass(frozen=True)
class Allowance:
    """The bytes that one process may use for a chunk, on the host and on its GPU."""

    host: float
    device: float = math.inf

    @classmethod
    def of(cls, memory: float | None, device: torch.device) -> Allowance:
        """A given limit holds for each of the two. Without one, a GPU is filled and the host's share is bounded."""
        if device.type != "cuda":
            return cls(DEFAULT_MIB * 2**20 if memory is None else memory)
        if memory is not None:
            return cls(memory, memory)
        processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] / math.ceil(processes / torch.cuda.device_count()) + cached
        return cls(min(_MOST_ON_HOST, _HOST_SHARE * memory_limit() / processes), _GPU_SHARE * free)
