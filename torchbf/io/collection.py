"""Which array each of several files gives, so that unlike things are never joined into one set of channels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchbf.io.choice import MissingVariableError, choose, join_parts, part_names
from torchbf.io.folders import open_each
from torchbf.io.formats import list_variables
from torchbf.io.path_lists import refuse_path_lists
from torchbf.io.variables import Variable

_NAMELESS = ("array", "tensor")  # what the only array of a .npy or .pt file is called
_PART_WORDS = (("real", "imaginary"), ("real", "imag"), ("re", "im"))
_ESTIMATE = re.compile(r"(?<![a-z])h?(est|estimated?|estimates|hat|noisy)(?![a-z])", re.IGNORECASE)


def open_variable(file: Path, wanted: str | Sequence[str] | None) -> Variable:
    """The channel of one file."""
    variables = list_variables(file)
    refuse_path_lists(file, variables)
    return choose(variables, wanted, str(file))


def open_collection(files: Sequence[Path], wanted: str | Sequence[str] | None) -> tuple[dict[str, Variable], list[str]]:
    """Each file's channel by the file's name, and all the files that they are read from."""
    missing: list[MissingVariableError] = []

    def open_one(file: Path) -> Variable | None:
        try:
            return open_variable(file, wanted)
        except MissingVariableError as error:
            missing.append(error)
            return None

    arrays = open_each(files, open_one)
    if wanted is not None and not arrays:
        if not (pairs := _pairs(files, [name.partition("/")[0] for name in part_names(wanted)])):
            raise missing[0]
        return _join_files(pairs, part_names(wanted)), [str(file) for pair in pairs for file in pair]
    if missing:
        message = f"{len(missing):,} of {len(files):,} files are left out, since {missing[0]}"
        warnings.warn(message, stacklevel=4)
    if wanted is None:
        _refuse_parts(files, arrays)
        _refuse_unlike(arrays)
    _warn_of_estimates([*arrays])
    return arrays, [*arrays]


def _pairs(files: Sequence[Path], words: Sequence[str]) -> list[tuple[Path, Path]]:
    """All files as pairs whose names differ in the two words alone, or none if they do not pair up."""
    if len(words) != 2 or not all(words) or words[0] == words[1]:
        return []
    pairs, known = [], set(files)
    for file in files:
        places = (match.span() for match in re.finditer(re.escape(words[0]), file.name))
        others = (file.with_name(file.name[:start] + words[1] + file.name[end:]) for start, end in places)
        pairs += [(file, other) for other in others if other in known]
    return pairs if sorted(file for pair in pairs for file in pair) == sorted(files) else []


def _join_files(pairs: Sequence[tuple[Path, Path]], names: Sequence[str]) -> dict[str, Variable]:
    """The channel of each pair of files. A name is a word of the file's name, and after a slash the array in it."""
    partners, inside = dict(pairs), [name.partition("/")[2] or None for name in names]

    def open_pair(file: Path) -> Variable:
        try:
            real, imaginary = open_variable(file, inside[0]), open_variable(partners[file], inside[1])
        except ValueError as error:
            if any(inside):
                raise
            cause = str(error).partition("; name the channel")[0]
            raise ValueError(f"{cause}; name each file's array, as in '{names[0]}/H,{names[1]}/H'") from None
        return join_parts(real, imaginary, ",".join(names))

    return open_each([*partners], open_pair)


def _refuse_parts(files: Sequence[Path], arrays: dict[str, Variable]) -> None:
    if any(array.dtype.kind == "c" for array in arrays.values()):
        return
    for words in ([spell(word) for word in pair] for pair in _PART_WORDS for spell in (str, str.title, str.upper)):
        if pairs := _pairs(files, words):
            raise ValueError(
                f"{pairs[0][0]} and {pairs[0][1]} look like the two parts of one channel; "
                f"join them with variable='{','.join(words)}' (--variable {','.join(words)})"
            )


def _refuse_unlike(arrays: dict[str, Variable]) -> None:
    """Names may differ in their numbers, as H1 and H2 do."""
    kinds: dict[str, tuple[str, str]] = {}
    for file, array in arrays.items():
        if array.name not in _NAMELESS:
            kinds.setdefault(re.sub(r"\d+", "", array.name), (file, array.name))
    if len(kinds) > 1:
        (file, name), (other_file, other), *_ = kinds.values()
        every = "|".join(dict.fromkeys(array.name for array in arrays.values()))
        raise ValueError(
            f"{file} holds {name}, but {other_file} holds {other}; read one of them with variable= "
            f"(--variable {name}), or all as one set with --variable '{every}'"
        )


def _warn_of_estimates(files: Sequence[str]) -> None:
    marked = {bool(_ESTIMATE.search(Path(file).stem)): file for file in reversed(files)}
    if len(marked) == 2:
        warnings.warn(
            f"{marked[True]} is named like an estimate, and is read as further channels beside {marked[False]}; "
            "to keep them apart, give only the files that you mean",
            stacklevel=5,
        )
