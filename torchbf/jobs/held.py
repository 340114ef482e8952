"""A file's channels for a job that takes them over and over, in any order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbf.channels.multipath import Channel
from torchbf.jobs.sources import FileSource, Source
from torchbf.memory import memory_limit

_SHARE = 0.25  # of the machine's memory, for the copies of all processes together


class Held:
    """Keeps a file in memory from the first :meth:`load` on, if it fits. Otherwise each batch is read from the file."""

    def __init__(self, source: Source) -> None:
        self.source, self._is_decided = source, False
        self._whole: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process reads the file itself."""
        return vars(self) | {"_whole": None, "_is_decided": False}

    def load(self, copies: int) -> None:
        """Read it all, if so many ``copies`` fit."""
        source = self.source
        if self._is_decided or not isinstance(source, FileSource):
            return
        if copies * math.prod(source.shape) * source.dtype.itemsize <= _SHARE * memory_limit():
            self._whole = source.read(0, source.shape[0])
        self._is_decided = True

    def take(self, numbers: Sequence[int]) -> Channel:
        """These samples, in this order."""
        return self.source.take(numbers) if self._whole is None else self._whole.index_select(0, torch.tensor(numbers))
