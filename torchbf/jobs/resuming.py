"""The finished pieces of a long job, kept on disk so that it can resume and be shared by processes."""

from __future__ import annotations

import contextlib
import json
import math
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchbf.checks import check_choice
from torchbf.io.files import NO_ROOM, ShieldedFile, atomic_path, check_version, decoding, write_text
from torchbf.io.locks import sole_run
from torchbf.io.results import Column
from torchbf.io.variables import Array
from torchbf.jobs.processes import ProcessGroup
from torchbf.kernels import BACKENDS
from torchbf.networks.recipes import library_digest, may_be_same_module

FORMAT_VERSION = 2

_RECHECKED_SAMPLES = 8
_ROUNDING = 1e-3  # of an array's largest entry
_OUTDATED = ".outdated"
_RESTATED = {"plot_differences"}  # keys that shape only a picture, and that shipped configs have come to state


@contextlib.contextmanager
def guarding(output: Path | None, directory: Path, group: ProcessGroup) -> Iterator[None]:
    """Keep other runs out of a job's output and its ``directory`` of chunks, and say what a full disk has left."""
    if output is None or not group.is_leader:
        yield
        return
    with sole_run(directory.with_name(f".{directory.name}.lock"), output):
        is_new = not directory.exists()
        try:
            yield
        except OSError as error:
            if error.errno in NO_ROOM and has_unfinished_work(directory):
                advice = f"make room and repeat the run, which resumes from {directory}"
                raise OSError(error.errno, f"{error.strerror} for {error.filename or output}; {advice}") from error
            if error.errno in NO_ROOM and is_new and group.size == 1:
                shutil.rmtree(directory, ignore_errors=True)
            raise


def claim_directory(
    directory: Path,
    job: Mapping[str, Any],
    reproducible: Callable[[], bool],
    restart: bool = False,
    backend: str = "numba",
) -> None:
    """Make ``directory`` the store of ``job``. Another job's unfinished work is kept unless ``restart``.

    Args:
        directory: Holds the manifest and the finished chunks.
        job: Plain values that identify the job.
        reproducible: Whether the job, run now, gives what is stored, by :meth:`Parts.agrees_with`. It decides for
            work that other code of the library began.
        restart: Discard unfinished work.
        backend: The path that the job takes, which the manifest notes.
    """
    manifest, job = directory / "job.json", json.loads(json.dumps(job))
    if not restart and has_unfinished_work(directory):
        with decoding(manifest, "a job manifest"):
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            check_version(manifest, stored["format_version"], FORMAT_VERSION)
            old, upgraded = stored["job"], stored.get("library") != library_digest()
            differing = sorted(key for key in {*job, *old} if job.get(key) != old.get(key))
            changed = sorted(key for key in old if not _extends(job.get(key), old[key])) if upgraded else differing
        if changed:
            raise ValueError(
                f"{directory} holds the unfinished work of a run with another {', '.join(changed)}; "
                "repeat that run, choose another output, or discard it with --restart (restart=True)"
            )
        if upgraded and not _adopt(directory, reproducible):
            cause = f"that run had another {' or '.join(differing)}, or " if differing else ""
            raise ValueError(
                f"{directory} holds unfinished work of another version of torchbf, and its samples now come out "
                f"differently: {cause}this version gives other results; finish it with the version and settings "
                "that began it, choose another output, or discard it with --restart (restart=True)"
            )
    elif manifest.exists():
        shutil.rmtree(directory)
    elif directory.exists() and any(not entry.name.startswith(".") for entry in directory.iterdir()):
        raise FileExistsError(f"{directory} is needed for unfinished work, but holds other files; move it")
    record = {"format_version": FORMAT_VERSION, "library": library_digest(), "backend": backend, "job": job}
    write_text(manifest, json.dumps(record, indent=1))


def has_unfinished_work(directory: Path) -> bool:
    """Whether a job has claimed the directory, and has finished a chunk."""
    return (directory / "job.json").exists() and any(directory.rglob("[0-9]*.npz"))


def noted_backend(directory: Path) -> str:
    """The path of the job that has claimed the directory. Releases that noted none always took the kernels."""
    manifest = directory / "job.json"
    if not manifest.exists():
        raise FileNotFoundError(f"{manifest} does not exist; all processes must write to one shared file system")
    with decoding(manifest, "a job manifest"):
        return check_choice(
            "backend", json.loads(manifest.read_text(encoding="utf-8")).get("backend", "numba"), BACKENDS
        )


def _adopt(directory: Path, reproducible: Callable[[], bool]) -> bool:
    """Whether the stored results vouch for the job. Only then do the chunks go that were marked to be redone."""
    adopted = False
    try:
        adopted = reproducible()
    finally:
        for mark in [*directory.rglob(f"*{_OUTDATED}")]:
            if adopted:
                mark.with_suffix(".npz").unlink(missing_ok=True)
            mark.unlink()
    return adopted


def _extends(new: Any, old: Any) -> bool:
    """Whether plain values are equal but for what an upgrade changes.

    That is keys, and trailing fields of a ``repr``, that only ``new`` has, and the library's part in a fingerprint.
    """
    if isinstance(new, dict) and isinstance(old, dict):
        return all(_extends(new.get(key), value) for key, value in old.items() if key not in _RESTATED)
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_extends, new, old))
    if isinstance(new, str) and isinstance(old, str):
        return may_be_same_module(new, old) or _extends_repr(new, old)
    return bool(new == old)


def _extends_repr(new: str, old: str) -> bool:
    return re.fullmatch(r"(, \w+=.*)?\)".join(map(re.escape, old.split(")"))), new) is not None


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
        with atomic_path(self._path(start, stop)) as temporary, ShieldedFile(temporary) as file:
            np.savez(file, **arrays)

    def agrees_with(self, evaluate: Callable[[int, int], Mapping[str, Array]]) -> bool:
        """Whether some stored samples, evaluated again, give the stored arrays but for rounding and times.

        If the job now gives other arrays than those stored, the chunks are marked for :func:`claim_directory` to drop.
        """
        finished, outdated = self.finished(), False
        chosen = finished[:: max(1, math.ceil(len(finished) / _RECHECKED_SAMPLES))]
        for start, stop in chosen:
            with self._open(start, stop) as part:
                stored = dict(part)
            # Any beamformer agrees on a blocked user, so the samples with the fewest zeros go first.
            zeros = sum((array == 0).reshape(stop - start, -1).sum(1) for array in stored.values())
            for index in np.argsort(zeros, kind="stable")[: _RECHECKED_SAMPLES // len(chosen)].tolist():
                again = evaluate(start + index, start + index + 1)
                shared = [name for name in again if name in stored and "seconds" not in name]
                if not shared or not all(_close(again[name], stored[name][index : index + 1]) for name in shared):
                    return False
                outdated |= _layout(again) != _layout(stored)
        for span in finished if outdated else []:
            self._path(*span).with_suffix(_OUTDATED).touch()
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
                with self._open(start, stop) as part:
                    values = part[name]
                yield values[position - start :]  # two runs at once may have stored overlapping ranges
                position = max(position, stop)

        return Column((self.total, *example.shape[1:]), example.dtype, chunks)

    @contextlib.contextmanager
    def _open(self, start: int, stop: int) -> Iterator[Mapping[str, Array]]:
        path = self._path(start, stop)
        with decoding(path, "a finished part; delete it to have it redone"), np.load(path) as part:
            yield part

    def _path(self, start: int, stop: int) -> Path:
        return self.directory / f"{start}-{stop}.npz"


def _layout(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}


def _close(new: Array, old: Array) -> bool:
    scale = float(np.abs(old[np.isfinite(old)]).max(initial=0))
    return new.shape == old.shape and np.allclose(new, old, rtol=0, atol=_ROUNDING * scale, equal_nan=True)
