"""Where a job's channels come from: a seeded model or a file, read by sample number."""

from __future__ import annotations

import hashlib
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbf.channels import Cell, ChannelModel
from torchbf.channels.multipath import Channel, Multipath, dense
from torchbf.checks import check_count
from torchbf.io import ChannelReader, open_channels
from torchbf.io.options import OPTIONS, ReadingOptions
from torchbf.kinds import KINDS, LinkKind
from torchbf.tensors import seeded_generator

_BLOCK = 8
_IDENTIFIED_OTHERWISE = ("layout", "variable", "users", "uplink", "multi_user")  # in a file's identity
_DEEPMIMO_RULE = (
    "DeepMIMO has already divided the power among its K subcarriers, so give the transmit power of the whole band "
    "and the noise of one subcarrier; the power of one subcarrier makes the SNR 10 log10 K dB too low"
)
_IMAGINARY_PARTS = (
    "if its imaginary parts lie along an axis, name that 'complex' in the layout. If they are another array, name both "
    "with --variable RE,IM. If they are another file, give both files, and as RE,IM the words in which the names differ"
)


class Source(ABC):
    """Numbered channels. A sample is the same whatever range it is read in.

    Attributes:
        kind: The kind of link, where the data knows it.
        cell: The model, if the channels are draws of a Cell.
        has_paths: Whether the channels can be had as their paths.
        in_fft_order: Whether the subcarriers come from taps and start at the carrier, so their frequency does not rise.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    kind: LinkKind | None
    cell: Cell | None = None
    has_paths = in_fft_order = False

    @property
    def indices(self) -> torch.Tensor | None:
        """Where in the file each sample or user lies, if any were dropped or shuffled."""
        return None

    @abstractmethod
    def read(self, start: int, stop: int) -> Channel:
        """The samples from ``start`` up to ``stop``, on the CPU."""

    def take(self, numbers: Sequence[int]) -> Channel:
        """Any samples, in this order."""
        return torch.cat([dense(self.read(number, number + 1)) for number in numbers])

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Plain values that change whenever the channels do."""


class ModelSource(Source):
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
        self.cell, self.has_paths = model if isinstance(model, Cell) else None, True
        self.seed = check_count("seed", seed, minimum=0)
        # Our models tell their shape without a draw, so that a size can be refused before anything is made.
        is_ours = type(model).__module__.startswith("torchbf.")
        outline = model.sample_paths(0, torch.Generator(), dtype=dtype) if is_ours else self._block(0)
        self.shape = (check_count("samples", samples), *outline.shape[1:])

    def __str__(self) -> str:
        return f"draws of {type(self.model).__name__}, seed {self.seed}"

    def read(self, start: int, stop: int) -> Channel:
        blocks = [self._block(block) for block in range(start // _BLOCK, math.ceil(stop / _BLOCK))]
        paths = Multipath.cat(blocks)[start % _BLOCK :][: stop - start]
        return paths if self.as_paths else paths.dense()

    def identity(self) -> dict[str, Any]:
        """The model's settings and the seed."""
        return {"model": repr(self.model), "seed": self.seed, "shape": self.shape, "dtype": str(self.dtype)}

    def _block(self, block: int) -> Multipath:
        return self.model.sample_paths(_BLOCK, seeded_generator(self.seed, block), dtype=self.dtype)


@dataclass(frozen=True)
class _Place:
    path: str | tuple[str, ...]


@dataclass(frozen=True)
class ChannelFile(ReadingOptions, _Place):
    """A channel file and how to read it: its ``path``, and then the :class:`torchbf.io.ReadingOptions`.

    Args:
        path: The file; or a folder, a pattern or a list of files, which are read in natural order.
    """

    @property
    def paths(self) -> tuple[str, ...]:
        """The files, folders and patterns that ``path`` gives."""
        return (self.path,) if isinstance(self.path, str | os.PathLike) else tuple(self.path)


# jsonargparse takes the help for a config's keys from the docstring of the class itself.
ChannelFile.__doc__ = (ChannelFile.__doc__ or "").rstrip() + (ReadingOptions.__doc__ or "").partition("Args:")[2]


class FileSource(Source):
    """The channels of a file. The ``indices`` of an earlier run take the place of dropping and shuffling."""

    def __init__(
        self, file: ChannelFile, dtype: torch.dtype | None = None, indices: torch.Tensor | None = None
    ) -> None:
        self.file, self._taken = file, indices
        self.reader = open_channels(**asdict(file), dtype=dtype) if indices is None else _open_at(file, dtype, indices)
        self.shape, self.dtype, self.kind = self.reader.shape, self.reader.dtype, _kind_of(self.reader)
        self.in_fft_order = file.subcarriers is not None and not file.centered
        if self.reader.variable.dtype.kind != "c" and self.reader.layout.parts is None:
            warnings.warn(f"{self.reader.variable} is real; {_IMAGINARY_PARTS}", stacklevel=2)
        if (file.layout or "").strip().lower() == "deepmimo":
            warnings.warn(_DEEPMIMO_RULE, stacklevel=1)

    def __str__(self) -> str:
        return str(self.reader)

    @property
    def indices(self) -> torch.Tensor | None:
        return self.reader.indices if self._taken is None else self._taken

    @property
    def reading(self) -> dict[str, Any]:
        """The options with which the file is read, as plain values. A layout that was assumed is written out."""
        options = {name: getattr(self.file, name) for name in OPTIONS}
        return options | {"layout": self.file.layout or " ".join(self.reader.layout.names)}

    def __reduce__(self) -> tuple[Any, ...]:
        """A reader cannot be pickled, so a spawned process opens the file anew."""
        return _reopen, (self.file, self.dtype, self._taken)

    def read(self, start: int, stop: int) -> torch.Tensor:
        """The samples from ``start`` up to ``stop``. NaN or Inf is reported by its number in the file."""
        return self._finite(self.reader.read(start, stop), range(start, stop))

    def take(self, numbers: Sequence[int]) -> torch.Tensor:
        return self._finite(self.reader._read_samples(np.array(numbers)), numbers)

    def _finite(self, channel: torch.Tensor, numbers: Sequence[int]) -> torch.Tensor:
        with np.errstate(all="ignore"):  # a sum that is finite has only finite terms
            doubtful = np.flatnonzero(~np.isfinite(channel.flatten(1).numpy().sum(1)))
        faulty = [numbers[place] for place in doubtful.tolist() if not np.isfinite(channel[place].numpy()).all()]
        if faulty:
            indices = self.indices
            place = f"sample {faulty[0]}" if indices is None else f"the channel at {indices[faulty[0]].tolist()}"
            raise ValueError(f"{self.reader.where} has NaN or Inf in {place} (counted from 0)")
        return channel

    def identity(self) -> dict[str, Any]:
        """The file's place, size and age, and how it is read."""
        file, paths = self.file, [Path(name).resolve() for name in self.reader.files]
        states = [[str(path), path.stat().st_size, path.stat().st_mtime_ns] for path in paths]
        state = states[0] if len(states) == 1 else [len(states), hashlib.sha256(repr(states).encode()).hexdigest()]
        read_as = [self.reader.variable.name, self.reader.layout.names, file.users, file.uplink]
        # An option that is not used leaves no trace, so that work from before it existed still resumes.
        options = {name: getattr(file, name) for name in OPTIONS if name not in _IDENTIFIED_OTHERWISE}
        used = {name: value for name, value in options.items() if value is not None and value is not False}
        used |= {"user axis": True} if file.multi_user and self.reader.layout.users is not None else {}
        used |= {} if self._taken is None else {"samples": hashlib.sha256(self._taken.numpy().tobytes()).hexdigest()}
        return {"file": state, "read_as": read_as, "dtype": str(self.dtype), **used}


def _open_at(file: ChannelFile, dtype: torch.dtype | None, indices: torch.Tensor) -> ChannelReader:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* fill no group")  # the indices make other groups
        reader = open_channels(**asdict(replace(file, drop_blocked=False, group_seed=None)), dtype=dtype)
    reader.take(indices)
    return reader


def _reopen(file: ChannelFile, dtype: torch.dtype, indices: torch.Tensor | None = None) -> FileSource:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first opening has shown them
        return FileSource(file, dtype, indices)


def _kind_of(reader: ChannelReader) -> LinkKind | None:
    """Rows that are called ``rx`` may be users too, unless the layout has another axis for those."""
    if reader.kind == "single-user" and not {"user", "rx_ant"} & {*reader.layout.roles}:
        return None
    return KINDS.get(reader.kind or "")
