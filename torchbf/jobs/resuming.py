"""The finished pieces of a long job, kept on disk so that it can resume and be shared by processes."""

from __future__ import annotations

import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchbf.io.files import atomic_path, check_version, decoding, write_text
from torchbf.io.results import Column
from torchbf.io.variables import Array

FORMAT_VERSION = 2

_CODE_DIGESTS = ("beamformer", "channel file or model")
_RECHECKED_SAMPLES = 8


def claim_directory(
    directory: Path, job: Mapping[str, Any], reproducible: Callable[[], bool], restart: bool = False
) -> None:
    """Make ``directory`` the store of ``job``. Another job's unfinished work is kept unless ``restart``.

    Args:
        directory: Holds the manifest and the finished chunks.
        job: Plain values that identify the job.
        reproducible: Whether the job, run now, gives what is stored. It decides for work of an earlier version.
        restart: Discard unfinished work.
    """
    manifest, job = directory / "job.json", json.loads(json.dumps(job))
    if manifest.exists() and not restart and any(directory.rglob("[0-9]*.npz")):
        with decoding(manifest, "a job manifest"):
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            check_version(manifest, stored["format_version"], FORMAT_VERSION)
            changed = sorted(key for key in {*job, *stored["job"]} if job.get(key) != stored["job"].get(key))
        if stored["format_version"] < FORMAT_VERSION:
            changed = _changed_since_version_1(stored["job"], job, reproducible)
        if changed:
            raise ValueError(
                f"{directory} holds the unfinished work of a run with another {', '.join(changed)}; "
                "repeat that run, choose another output, or discard it with --restart"
            )
    elif manifest.exists():
        shutil.rmtree(directory)
    elif directory.exists() and any(not entry.name.startswith(".") for entry in directory.iterdir()):
        raise FileExistsError(f"{directory} is needed for unfinished work, but holds other files; move it")
    write_text(manifest, json.dumps({"format_version": FORMAT_VERSION, "job": job}, indent=1))


def _changed_since_version_1(stored: Any, job: Any, reproducible: Callable[[], bool]) -> list[str]:
    """An earlier release knew fewer settings, and its digests cover its own code, so its results must vouch for it."""
    changed = [key for key in stored if not _extends(job.get(key), stored[key])]
    return [] if set(changed) <= set(_CODE_DIGESTS) and reproducible() else sorted(changed) or ["result"]


def _extends(new: Any, old: Any) -> bool:
    """Whether plain values are equal but for keys, and for trailing fields of a ``repr``, that only ``new`` has."""
    if isinstance(new, dict) and isinstance(old, dict):
        return all(_extends(new.get(key), value) for key, value in old.items())
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_extends, new, old))
    if isinstance(new, str) and isinstance(old, str) and old.endswith(")"):
        return new == old or new.startswith(f"{old[:-1]}, ")
    return bool(new == old)


class Parts:
    """Arrays for the samples ``0 … total``, stored as one file for each finished range."""

    def __init__(self, directory: Path, total: int) -> None:
        self.directory, self.total = directory, total

    def finished(self) -> list[tuple[int, int]]:
        """The stored ranges, in order."""
        stems = (path.stem.split("-") for path in self.directory.glob("[0-9]*-[0-9]*.npz"))
        return sorted((int(start), int(stop)) for start, stop in stems)

    def pending(self, size: int) -> list[tuple[int, int]]:
        """What is left, as ranges of at most ``size`` samples."""
        ranges, position = [], 0
        for start, stop in [*self.finished(), (self.total, self.total)]:
            ranges += [(first, min(first + size, start)) for first in range(position, start, size)]
            position = max(position, stop)
        return ranges

    def save(self, start: int, stop: int, arrays: Mapping[str, Any]) -> None:
        """Store one range."""
        with atomic_path(self._path(start, stop)) as temporary:
            np.savez(temporary, **arrays)

    def agrees_with(self, evaluate: Callable[[int, int], Mapping[str, Array]]) -> bool:
        """Whether the first stored samples, evaluated again, give the stored arrays but for rounding and times."""
        remaining = _RECHECKED_SAMPLES
        for start, stop in self.finished():
            if remaining > 0:
                count = min(stop - start, remaining)
                again, remaining = evaluate(start, start + count), remaining - count
                with np.load(self._path(start, stop)) as part:
                    names = (again.keys() | part.keys()) - {"seconds"}
                    if not all(
                        name in again and name in part and _close(again[name], part[name][:count]) for name in names
                    ):
                        return False
        return True

    def columns(self) -> dict[str, Column]:
        """All samples of each array, in order."""
        if missing := self.pending(self.total):
            raise FileNotFoundError(
                f"{self.directory} lacks samples {missing[0][0]} to {missing[0][1]}; "
                "all processes must write to one shared file system"
            )
        with np.load(self._path(*self.finished()[0])) as first:
            return {name: self._column(name, first[name]) for name in first}

    def gather(self, names: Iterable[str] | None = None) -> dict[str, Array]:
        """The named arrays, or all of them, whole."""
        columns = self.columns()
        return {name: np.concatenate([*columns[name].chunks()]) for name in names or columns}

    def _column(self, name: str, example: Array) -> Column:
        def chunks() -> Iterator[Array]:
            position = 0
            for start, stop in self.finished():
                path = self._path(start, stop)
                with decoding(path, "a finished part; delete it to have it redone"), np.load(path) as part:
                    values = part[name]
                yield values[position - start :]  # two runs at once may have stored overlapping ranges
                position = max(position, stop)

        return Column((self.total, *example.shape[1:]), example.dtype, chunks)

    def _path(self, start: int, stop: int) -> Path:
        return self.directory / f"{start}-{stop}.npz"


def _close(new: Array, old: Array) -> bool:
    return new.shape == old.shape and bool(np.abs(new - old).max() <= 1e-2 * np.abs(old).max())
