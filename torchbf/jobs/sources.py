"""Where a job's channels come from: a seeded model or a file, read by sample number."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from torchbf.channels import ChannelModel
from torchbf.channels.multipath import Channel, Multipath
from torchbf.checks import check_count
from torchbf.io import ChannelReader, open_channels
from torchbf.kinds import KINDS, LinkKind

_BLOCK = 8


def seeded_generator(*keys: int) -> torch.Generator:
    """A generator for each tuple of non-negative integers, independent of every other tuple's."""
    state = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


class Source(Protocol):
    """Numbered channels. A sample is the same whatever range it is read in."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    kind: LinkKind | None
    """The kind of link, where the data knows it."""

    def read(self, start: int, stop: int) -> Channel:
        """The samples from ``start`` up to ``stop``, on the CPU."""

    def identity(self) -> dict[str, Any]:
        """Plain values that change whenever the channels do."""


class ModelSource:
    """Draws of a channel model, each small block of them from its own seed."""

    def __init__(
        self,
        model: ChannelModel,
        samples: int,
        seed: int = 0,
        as_paths: bool = False,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        self.model, self.as_paths, self.dtype = model, as_paths, dtype
        self.kind = KINDS.get(model.link_kind or "")
        self.seed = check_count("seed", seed, minimum=0)
        self.shape: tuple[int, ...] = (check_count("samples", samples), *self._block(0).shape[1:])

    def __str__(self) -> str:
        return f"draws of {type(self.model).__name__}, seed {self.seed}"

    def read(self, start: int, stop: int) -> Channel:
        """The samples from ``start`` up to ``stop``."""
        blocks = [self._block(block) for block in range(start // _BLOCK, math.ceil(stop / _BLOCK))]
        paths = Multipath.cat(blocks)[start % _BLOCK :][: stop - start]
        return paths if self.as_paths else paths.dense()

    def identity(self) -> dict[str, Any]:
        """The model's settings and the seed."""
        return {"model": repr(self.model), "seed": self.seed, "shape": self.shape, "dtype": str(self.dtype)}

    def _block(self, block: int) -> Multipath:
        return self.model.sample_paths(_BLOCK, seeded_generator(self.seed, block), dtype=self.dtype)


@dataclass(frozen=True)
class ChannelFile:
    """A channel file and how to read it; the arguments are those of ``torchbf.load_channels``.

    Args:
        path: The file.
        layout: The names of its axes, or a preset.
        variable: The array that holds the channel.
        users: Group this many single-antenna users into each sample.
        uplink: Transpose uplink channels into downlink ones.
    """

    path: str
    layout: str | None = None
    variable: str | None = None
    users: int | None = None
    uplink: bool = False


class FileSource:
    """The channels of a file."""

    def __init__(self, file: ChannelFile, dtype: torch.dtype | None = None) -> None:
        self.file = file
        self.reader = open_channels(
            file.path, file.layout, file.variable, users=file.users, uplink=file.uplink, dtype=dtype
        )
        self.shape: tuple[int, ...] = self.reader.shape
        self.dtype = self.reader.dtype
        self.kind = _kind_of(self.reader)
        if self.reader.variable.dtype.kind != "c" and self.reader.layout.parts is None:
            advice = "if it has imaginary parts, name their axis 'complex', or their array as in 'RE,IM'"
            warnings.warn(f"{self.reader.variable} is real; {advice}", stacklevel=2)

    def __str__(self) -> str:
        return str(self.reader)

    def __reduce__(self) -> tuple[Any, ...]:
        """A reader cannot be pickled, so a spawned process opens the file anew."""
        return _reopen, (self.file, self.dtype)

    def read(self, start: int, stop: int) -> torch.Tensor:
        """The samples from ``start`` up to ``stop``. NaN or Inf is reported by its number in the file."""
        channel = self.reader.read(start, stop)
        faulty = [
            number
            for number, sample in enumerate(channel.numpy(), start)
            if not np.isfinite(sample.view(sample.real.dtype)).all()
        ]
        if faulty:
            raise ValueError(f"{self.file.path} has NaN or Inf in sample {faulty[0]} (counted from 0)")
        return channel

    def identity(self) -> dict[str, Any]:
        """The file's place, size and age, and how it is read."""
        path = Path(self.file.path).resolve()
        status = path.stat()
        read_as = [self.reader.variable.name, self.reader.layout.names, self.file.users, self.file.uplink]
        return {"file": [str(path), status.st_size, status.st_mtime_ns], "read_as": read_as, "dtype": str(self.dtype)}


def _reopen(file: ChannelFile, dtype: torch.dtype) -> FileSource:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first opening has shown them
        return FileSource(file, dtype)


def _kind_of(reader: ChannelReader) -> LinkKind | None:
    """Rows that are called ``rx`` may be users too, unless the layout has another axis for those."""
    if reader.kind == "single-user" and not {"user", "rx_ant"} & {*reader.layout.names}:
        return None
    if reader.kind is not None and reader.kind not in KINDS:
        raise ValueError("users with several antennas cannot be served together; leave out users= (--users)")
    return KINDS.get(reader.kind or "")
