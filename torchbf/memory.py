"""Allocating large tensors, and refusing a size that cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbf.limits import memory_limits
from torchbf.tensors import has_values

_HUGE_PAGES_FROM = 2**22  # bytes
_CACHE_LINE = 64
_ROOM_TO_GROW = 2  # for a larger chunk; pages that are never touched take no memory
_ALIGNED_FROM = 2**17  # bytes; NumPy does not align an array to a cache line
_CHECKED_FROM = 2**20  # bytes; a smaller array is not worth asking the system for its limits
_BEYOND_ANY = 2**70  # bytes

_OVERFLOWS = (
    r"Storage size calculation overflowed[^\]]*\]?|[Oo]verflow when unpacking long|numel: integer multiplication "
    r"overflow|array is too big|Maximum allowed (?:dimension|size) exceeded|int too (?:large|big) to convert"
)
_FAILURES = re.compile(rf"out of memory|can't allocate memory|not enough memory|_ALLOC_FAILED|bad_alloc|{_OVERFLOWS}")
_ALLOCATOR = re.compile(r"(\[enforce fail|DefaultCPUAllocator).*")
_LIMIT_WORDS = re.compile(r"memory is (\d|limited)")

_OFFERED: ContextVar[Spare | None] = ContextVar("offered spare", default=None)


class Spare:
    """One block of memory that a job's chunks use in turn, since the system clears every page that it hands out."""

    def __init__(self) -> None:
        self.drop()

    def drop(self) -> None:
        """Let go of the block."""
        self._block, self._touched = np.empty(0, np.uint8), 0
        self._borrower: Callable[[], object] = lambda: None

    @property
    def idle_bytes(self) -> int:
        """What it keeps in memory for the next chunk."""
        return self._touched if self._borrower() is None else 0

    @contextlib.contextmanager
    def offered(self) -> Iterator[None]:
        """Within the block, the first large tensor of :func:`allocate` lies in this memory, unless that is in use."""
        token = _OFFERED.set(self)
        try:
            yield
        finally:
            _OFFERED.reset(token)

    def _lend(self, shape: Sequence[int], dtype: torch.dtype) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize + _CACHE_LINE
        if self._borrower() is not None or size > len(self._block):
            self.drop()
            self._block = np.empty(int(size * _ROOM_TO_GROW), np.uint8)
        array = _aligned(self._block, shape, dtype)
        self._borrower, self._touched = weakref.ref(array), max(self._touched, size)
        return array


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device | str = "cpu") -> Tensor:
    """``torch.empty``, but a large CPU tensor gets its memory from NumPy.

    NumPy asks Linux for huge pages and torch does not. Touching small pages for the first time can take longer than
    computing what goes into them.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGES_FROM or torch.device(device).type != "cpu" or torch.compiler.is_compiling():
        return torch.empty(shape, dtype=dtype, device=device)
    if (spare := _OFFERED.get()) is not None:
        _OFFERED.set(None)
        with contextlib.suppress(MemoryError):  # the room to grow may be what does not fit
            return torch.from_numpy(spare._lend(shape, dtype))
    return torch.from_numpy(_aligned(np.empty(size + _CACHE_LINE, np.uint8), shape, dtype))


def _aligned(memory: NDArray[Any], shape: Sequence[int], dtype: torch.dtype) -> NDArray[Any]:
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + math.prod(shape) * dtype.itemsize].view(_numpy_dtype(dtype)).reshape(shape)


def allocate_shared(shape: Sequence[int], dtype: torch.dtype) -> tuple[Tensor, NDArray[Any]]:
    """:func:`allocate` on the CPU, with the same memory as an array. NumPy makes a small one in less time."""
    if 0 < math.prod(shape) * dtype.itemsize < _ALIGNED_FROM:
        array = np.empty(shape, _numpy_dtype(dtype))
        return torch.from_numpy(array), array
    tensor = allocate(shape, dtype)
    return tensor, tensor.numpy()


@functools.cache
def _numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype


def memory_limit() -> float:
    """The most bytes that this process can have: the least of ``limits.memory_limits``. Infinite where unknown."""
    return min(memory_limits().values())


def check_fits(size: int, what: str, advice: str = "") -> None:
    """Raise a MemoryError, which names ``what`` and gives ``advice``, if ``size`` bytes cannot fit."""
    if size > memory_limit():
        raise MemoryError(f"{what} needs {_in_units(size)}, but {_describe_limit()}{advice and '; '}{advice}")


def check_array(what: str, shape: Sequence[int], axes: str, entry_bytes: int, like: Tensor | None = None) -> None:
    """Refuse an array that cannot fit, before it is made. An empty batch stands for one sample.

    Args:
        what: The array, such as "the covariance".
        shape: Its sizes. Any before the named ``axes`` count samples.
        axes: What its last sizes count, such as "pilot frames, antennas".
        entry_bytes: What making it surely takes at one time for each entry. Too high a figure would refuse what fits.
        like: A tensor that is where the array will be; None is the CPU. A GPU's own allocator refuses at once, and a
            traced call allocates nothing, so neither is checked.
    """
    if torch.compiler.is_compiling() or (like is not None and not like.is_cpu):
        return
    size = entry_bytes
    for length in shape:
        if not isinstance(length, int):  # a symbolic size
            return
        size *= max(length, 1)
    if size >= _CHECKED_FROM and size > memory_limit() and (like is None or has_values(like)):
        names = axes.split(", ")
        batch = len(shape) - len(names)
        counts = zip((math.prod(shape[:batch]), *shape[batch:]), ("samples", *names), strict=True)
        check_fits(size, f"{what} for {' × '.join(f'{count:,} {name}' for count, name in counts if count > 1)}")


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an allocation failed, also behind an error that was raised in its place."""
    if error is None:
        return False
    said = isinstance(error, RuntimeError | ValueError | TypeError | OverflowError) and _FAILURES.search(str(error))
    return bool(said) or isinstance(error, torch.OutOfMemoryError | MemoryError) or is_out_of_memory(error.__cause__)


@contextlib.contextmanager
def naming_shortages() -> Iterator[None]:
    """Within the block, any allocator's failure becomes a MemoryError of one line."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(describe_shortage(error)) from error


def describe_shortage(error: BaseException) -> str:
    """One line for an error that :func:`is_out_of_memory`, with what was asked for and the limit where known."""
    text = " ".join(str(error).split())
    if _LIMIT_WORDS.search(text):
        return text
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, torch.OutOfMemoryError):  # it names the need and the GPU's memory, and then goes on
            return re.split(r"(?<=is free)\.", text)[0]
        cause = cause.__cause__
    if asked := re.search(r"tried to allocate (\d+) bytes", text):
        text = _ALLOCATOR.sub(f"there is no room for a further array of {_in_units(int(asked[1]))}", text)
    elif overflow := re.search(_OVERFLOWS, text):
        text = f"a size or another number is too large ({overflow[0]})"
    return f"{text.rstrip('.') or 'out of memory'}; {_describe_limit()}"


def _describe_limit() -> str:
    limit = memory_limit()
    if limit == math.inf:
        return "memory is limited to an unknown size"
    owner = next((f" (the limit of {name})" for name, size in memory_limits().items() if size == limit), "")
    return f"memory is {_in_units(int(limit))}{owner}"


def _in_units(size: int) -> str:
    if size > _BEYOND_ANY:
        return f"more than {_BEYOND_ANY // 2**30:,} GiB"
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
