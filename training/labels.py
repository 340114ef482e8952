"""A teacher's designs, kept on disk."""

from __future__ import annotations

import contextlib
import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.io.files import PathLike, atomic_path
from torchbf.io.variables import Array
from torchbf.jobs.running import run_beamformer
from torchbf.networks.recipes import fingerprint

_PREFIX = "v1-"  # the version of the format
_KEY_BYTES = 16
_HELD_BYTES = 2**28  # labels beyond these are read from their files each time


class _Place(NamedTuple):
    """Where a label is: ``row`` of the table in ``path``, which is ``held`` in memory or not."""

    path: Path
    row: int
    dtype: np.dtype[Any]
    held: bytes | None

    def record(self) -> bytes:
        size = self.dtype.itemsize
        if self.held is None:
            return bytes(np.load(self.path, mmap_mode="r")[self.row].tobytes())
        return self.held[self.row * size : (self.row + 1) * size]


class CachedTeacher(nn.Module):
    """A beamformer that solves each sample once.

    The labels' folder is named by a digest of the teacher (class, source, settings, weights and torchbf's version),
    and a label is found by a digest of its sample (channel, power, noise, weights and extras). A changed teacher or
    data set therefore finds no stale label. The labels that one call solves share one file.

    Args:
        teacher: Any beamformer.
        directory: Holds the labels. Processes may share it.
    """

    def __init__(self, teacher: nn.Module, directory: PathLike) -> None:
        super().__init__()
        self.teacher, self.directory = teacher, Path(directory) / fingerprint(teacher)
        self._places: dict[bytes, _Place] = {}
        self._read: set[Path] = set()
        self._held_bytes = 0

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        **extras: Tensor,
    ) -> Design:
        """The teacher's design for a flat batch ``(batch, subcarriers, rx, tx)``, and weights ``(batch, users)``."""
        levels = [torch.as_tensor(x, dtype=torch.float64).cpu().expand(len(channel)) for x in (power, noise)]
        given = extras | ({} if weights is None else {"weights": weights})
        keys = _keys({"channel": dense(channel), "power": levels[0], "noise": levels[1], **given})
        if any(key not in self._places for key in keys):
            for path in {*self.directory.glob(f"{_PREFIX}*.npy")} - self._read:
                self._index(path)
        if missing := [index for index, key in enumerate(keys) if key not in self._places]:
            power, noise = (level[missing].to(channel.device) for level in levels)
            options = {name: rows[missing] for name, rows in given.items()}
            solved = run_beamformer(self.teacher, channel[missing], power, noise, **options)
            self._store(_table([keys[index] for index in missing], solved))
        places = [self._places[key] for key in keys]
        table = np.frombuffer(b"".join(place.record() for place in places), places[0].dtype)
        stages: dict[str, Any] = {name: torch.from_numpy(table[name].copy()) for name in (table.dtype.names or ())[2:]}
        kind = table["kind"][0].decode() or None
        return Design(stages.pop("analog_precoder", None), **stages, kind=kind).to(channel.device)

    def _store(self, table: Array) -> None:
        path = self.directory / _name(table)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.save(file, table)
        self._add(path, table)

    def _index(self, path: Path) -> None:
        """A file's name is a digest of its table, so a damaged one is passed over, and its samples are solved again."""
        self._read.add(path)
        with contextlib.suppress(OSError, ValueError, EOFError):
            if _name(table := np.load(path)) == path.name:
                self._add(path, table)

    def _add(self, path: Path, table: Array) -> None:
        self._read.add(path)
        self._held_bytes += table.nbytes
        held = table.tobytes() if self._held_bytes <= _HELD_BYTES else None
        self._places |= {key.tobytes(): _Place(path, row, table.dtype, held) for row, key in enumerate(table["key"])}


def _keys(inputs: dict[str, Tensor]) -> list[bytes]:
    """For each sample, a digest of the names, types, shapes and values of all its inputs."""
    outline = hashlib.sha256(repr([(name, x.dtype, x.shape[1:]) for name, x in sorted(inputs.items())]).encode())
    arrays = [np.ascontiguousarray(x.numpy(force=True)) for _, x in sorted(inputs.items())]
    keys = []
    for rows in zip(*(array.reshape(len(array), -1) for array in arrays), strict=True):
        digest = outline.copy()
        for row in rows:
            digest.update(row.data)
        keys.append(digest.digest()[:_KEY_BYTES])
    return keys


def _table(keys: list[bytes], design: Design) -> Array:
    """One record for each sample, with its key, its kind of link and its stages."""
    columns = {
        "key": np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1),
        "kind": np.full(len(keys), (design.kind or "").encode(), "S64"),
        **design.numpy(),
    }
    table = np.empty(len(keys), [(name, column.dtype, column.shape[1:]) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def _name(table: Array) -> str:
    return f"{_PREFIX}{hashlib.sha256(repr(table.dtype).encode() + table.tobytes()).hexdigest()[:32]}.npy"
