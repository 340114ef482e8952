"""The finished pieces of a long job, kept on disk so that it can resume and be shared by processes."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchbf.io.files import atomic_path, check_version, decoding, write_text
from torchbf.io.results import Column
from torchbf.io.variables import Array

FORMAT_VERSION = 1


def claim_directory(directory: Path, job: Mapping[str, Any], restart: bool = False) -> None:
    """Make ``directory`` the store of ``job``. Another job's unfinished work is kept unless ``restart``."""
    manifest, job = directory / "job.json", json.loads(json.dumps(job))
    if manifest.exists() and not restart and any(directory.rglob("[0-9]*.npz")):
        with decoding(manifest, "a job manifest"):
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            check_version(manifest, stored["format_version"], FORMAT_VERSION)
            changed = sorted(key for key in {*job, *stored["job"]} if job.get(key) != stored["job"].get(key))
        if changed:
            raise ValueError(
                f"{directory} holds the unfinished work of a run with another {', '.join(changed)}; "
                "repeat that run, choose another output, or discard it with --restart"
            )
        return
    if manifest.exists():
        shutil.rmtree(directory)
    elif directory.exists() and any(not entry.name.startswith(".") for entry in directory.iterdir()):
        raise FileExistsError(f"{directory} is needed for unfinished work, but holds other files; move it")
    write_text(manifest, json.dumps({"format_version": FORMAT_VERSION, "job": job}, indent=1))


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
