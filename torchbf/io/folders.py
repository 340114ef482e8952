"""Channels that are spread over several files."""

from __future__ import annotations

import functools
import glob
import math
import os
import re
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from torchbf.io.files import FileFormatError, PathLike
from torchbf.io.formats import SUFFIXES
from torchbf.io.variables import Array, Box, Variable

_MOST_KEPT = 2**29  # bytes of arrays, from the formats that can only be loaded whole


def is_one_file(path: PathLike | Sequence[PathLike]) -> bool:
    """Whether a path names one file, and not a folder, a pattern or a list."""
    if not isinstance(path, str | os.PathLike):
        return False
    return not Path(path).is_dir() and (Path(path).exists() or not re.search(r"[*?]", str(path)))


def find_files(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """The channel files that paths, folders and patterns name, in natural order: ``h2`` comes before ``h10``."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise ValueError("the list of channel files is empty")
    files = sorted((file for path in given for file in _expand(Path(path))), key=_natural)
    seen = set()
    for file in files:
        if (resolved := file.resolve()) in seen:
            raise ValueError(f"{file} is named twice among the channel files")
        seen.add(resolved)
    return files


def would_read(paths: Sequence[PathLike], file: Path) -> bool:
    """Whether ``file``, once it exists, is among the files that ``paths`` name."""
    file = file.resolve()
    return any(
        file.parent == path or file == path or file.match(str(path)) for path in (Path(p).resolve() for p in paths)
    )


def _expand(path: Path) -> list[Path]:
    if is_one_file(path):
        return [path]
    entries = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    # Hidden files are unfinished output, or the "._" companions that macOS leaves on foreign disks.
    files = [file for file in entries if file.suffix.lower() in SUFFIXES and file.name[0] != "." and file.is_file()]
    if not files:
        verb = "holds" if path.is_dir() else "matches"
        raise FileNotFoundError(f"{path} {verb} no file that ends in {', '.join(SUFFIXES)}")
    suffixes = sorted({file.suffix.lower() for file in files})
    if path.is_dir() and len(suffixes) > 1:
        raise FileFormatError(
            f"{path} holds {' and '.join(suffixes)} files; choose with a pattern, as in '{path / ('*' + suffixes[0])}'"
        )
    return files


def _natural(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"(\d+)", path.with_suffix("").as_posix().casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], str(path)


def open_each(files: Sequence[Path], open_one: Callable[[Path], Variable | None]) -> dict[str, Variable]:
    """Each file's channel. Only the most recently used stay in memory, so a folder may be larger than it.

    A file for which ``open_one`` gives None is left out.
    """
    recent: OrderedDict[Path, Variable] = OrderedDict()
    kept = 0

    def fetch(file: Path) -> Variable | None:
        nonlocal kept
        if file not in recent:
            if (opened := open_one(file)) is None:
                return None
            recent[file] = opened
            kept += _bytes(opened)
        recent.move_to_end(file)
        while kept > _MOST_KEPT and len(recent) > 1:
            kept -= _bytes(recent.popitem(last=False)[1])
        return recent[file]

    def read(file: Path, box: Box) -> Array:
        if (variable := fetch(file)) is None:
            raise FileFormatError(f"{file} has changed since it was opened")
        return variable.read(box)

    opened = ((file, fetch(file)) for file in files)
    return {str(file): replace(variable, read=functools.partial(read, file)) for file, variable in opened if variable}


def _bytes(variable: Variable) -> int:
    return math.prod(variable.shape) * variable.dtype.itemsize
