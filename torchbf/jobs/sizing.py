"""Fitting a job's chunks to its memory, from what the chunks so far have taken."""

from __future__ import annotations

import gc
import sys
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch

from torchbf.jobs.allowance import Allowance
from torchbf.jobs.footprint import Footprint, Meter
from torchbf.memory import describe_shortage, is_out_of_memory

Result = TypeVar("Result")

_UNSEEN = 2**20  # bytes that a measurement of the host may miss
_NOISE = 2**22  # bytes that the host may gain for other reasons than the work
_NEAR = 4  # a chunk may fill the limit only if one of at least a quarter of its size was measured
_FAR_SHARE = 0.6  # of the limit, otherwise
_RISKED = 1.4  # times the limit, at worst, to find out whether the need grows with the samples
_TOLERATED = 1.15  # times the limit, before a chunk is made smaller


class Sizer:
    """Chooses the sizes of a job's chunks. A task begins with one sample, and grows until it fills the allowance.

    The need is taken to be in proportion to the samples. A fixed working set makes that too cautious, never too bold,
    and each larger chunk corrects it.

    Attributes:
        size: The samples of the next chunk.
        settled: The size is final, so chunks are no longer measured.
        disturbed: The last measurement included something that stayed, such as compiled code, and so was too high.
        spare: Memory that the work may use again in each chunk. It counts towards every chunk's need.
    """

    def __init__(self, memory: float | None, device: torch.device) -> None:
        self._allowance, self._meter, self._warned = Allowance.of(memory, device), Meter(device), False
        self.spare = self._meter.spare
        self.begin()

    def begin(self) -> None:
        """Start on a task of which nothing is known."""
        self.size, self.settled, self.disturbed = 1, False, False
        self._most = sys.maxsize
        self._previous: tuple[int, float] | None = None

    def attempt(self, work: Callable[[], Result], samples: int, measured: bool = True) -> Result | None:
        """Do the work on so many samples, and learn from it. None means that it ran out of memory, and was halved."""
        try:
            if self.settled or not measured or samples < self.size:
                return work()
            with self._meter.watching() as footprint:
                result = work()
        except (RuntimeError, ValueError, MemoryError) as error:
            if not is_out_of_memory(error) or (samples == 1 and isinstance(error, MemoryError)):
                raise
            if samples == 1:
                device, shortage = self._meter.device, describe_shortage(error)
                raise MemoryError(f"one sample does not fit in the memory of {device}: {shortage}") from error
        else:
            self._learn(samples, footprint)
            return result
        self.spare.drop()
        gc.collect()  # only now has the traceback let go of the tensors
        if self._meter.device.type == "cuda":
            torch.cuda.empty_cache()
        self.size = self._most = samples // 2
        return None

    def _learn(self, samples: int, footprint: Footprint) -> None:
        """The load is the share of the allowance that the chunk took."""
        allowed = self._allowance
        load = max((footprint.host + _UNSEEN) / allowed.host, footprint.device / allowed.device)
        self.disturbed = footprint.kept > max(_NOISE, footprint.host / 4)
        if samples == 1:
            self._warn_if_above(footprint)
        far = min(_FAR_SHARE / load, allowed.host / (footprint.touched + _UNSEEN))
        size = _rounded(samples * min(1 / load, max(_NEAR, far)))
        if load <= _TOLERATED:
            size = max(size, samples, self._beside_fixed_part(samples, load))
        elif samples > 1 and not self.disturbed:
            self._most = max(1, samples * 3 // 4)
        self.size = min(size, self._most)
        if self.size < samples:
            self.spare.drop()
        self.settled = self.size == samples and not self.disturbed and self._previous is not None
        self._previous = None if self.disturbed else (samples, load)

    def _beside_fixed_part(self, samples: int, load: float) -> int:
        """Twice the samples, if most of the need seems not to grow with them. Otherwise 0."""
        if self.disturbed:
            return 0
        if self._previous is None or self._previous[0] >= samples:
            return 2 * samples if 2 * load <= _RISKED else 0
        fewer, lower = self._previous
        added = max(0.0, load - lower) * samples / (samples - fewer)
        return 2 * samples if load + added <= 1 else 0

    def _warn_if_above(self, footprint: Footprint) -> None:
        """Say once that one sample's footprint is certainly above the allowance."""
        host, allowed = footprint.host - footprint.kept, self._allowance
        on_host = host > allowed.host + _NOISE
        if self._warned or not (on_host or footprint.device > allowed.device):
            return
        self._warned = True
        need, limit = (host, allowed.host) if on_host else (footprint.device, allowed.device)
        warnings.warn(
            f"one sample alone needs about {need / 2**20:,.0f} MiB, which is more than the memory limit of "
            f"{limit / 2**20:g} MiB; the job goes on with one sample at a time",
            stacklevel=1,
        )


def _rounded(samples: float) -> int:
    """Down to 1, 2, 3, 4, 6, 8, 12 …, so that the noise of a measurement seldom changes the chunks."""
    whole = max(1, int(min(samples, 2**40)))
    dropped = max(0, whole.bit_length() - 2)
    return whole >> dropped << dropped
