"""Choosing the members of cells, struct arrays and lists by subscript, as in ``set{:}.user{:, 1}.channel``."""

from __future__ import annotations

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchbf.io.variables import Array, Box, Variable

_SUBSCRIPTS = re.compile(r"([{(\[])\s*((?:\d+|:)(?:\s*,\s*(?:\d+|:))*)\s*([})\]])")
_INDEX = re.compile(r"(?<=[{(\[])\d+(?=[})\]])")


@dataclass(frozen=True)
class _Member:
    """An array that a pattern matches. For each colon: its position, and how many there are if that is known."""

    variable: Variable
    positions: tuple[int, ...]
    counts: tuple[int | None, ...]


def select(variables: Sequence[Variable], pattern: str) -> Variable | None:
    """The arrays that ``pattern`` names, with a new leading axis for each colon. None if it names none."""
    groups, expression, end = list(_SUBSCRIPTS.finditer(pattern)), "", 0
    for group in groups:
        # A struct array of one element is an ordinary struct, whose name carries no index.
        index = rf"(?:\{group[1]}(\d+)\{group[3]}){'?' if group[1] == '(' else ''}"
        expression, end = expression + re.escape(pattern[end : group.start()]) + index, group.end()
    matcher = re.compile(expression + re.escape(pattern[end:]))
    subscripts = [[word.strip() for word in group[2].split(",")] for group in groups]
    found = (_locate(v, match, subscripts) for v in variables if (match := matcher.fullmatch(v.name)))
    members = [member for member in found if member is not None]
    return _assemble(pattern, members, 0) if members else None


def suggest_stacks(variables: Sequence[Variable]) -> list[Variable]:
    """The stacks that can be made of equal-shaped members, with a colon for each index that varies."""
    families = defaultdict(list)
    for variable in variables:
        families[_INDEX.sub(":", variable.name)].append(variable)
    stacks = []
    for first, *others in families.values():
        if others and all(other.shape == first.shape for other in others):
            columns = zip(*(_INDEX.findall(member.name) for member in (first, *others)), strict=True)
            indices = [column[0] if len(set(column)) == 1 else ":" for column in columns]
            pattern = "".join(a + b for a, b in zip(_INDEX.split(first.name), [*indices, ""], strict=True))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    stacks.append(select([first, *others], pattern))
            except ValueError:
                continue
    return [found for found in stacks if found is not None]


def stack(name: str, members: Mapping[str, Variable]) -> Variable:
    """Arrays of one shape along a new first axis. The keys name them in the message if their shapes differ."""
    (first_name, first), arrays = next(iter(members.items())), list(members.values())
    for other_name, other in members.items():
        if other.shape != first.shape:
            sizes = ["×".join(map(str, array.shape)) for array in (first, other)]
            raise ValueError(
                f"{name} cannot be stacked, because the shapes are unequal: {first_name} is {sizes[0]} and "
                f"{other_name} is {sizes[1]}; pad them to one shape, or read them one at a time"
            )

    def read(box: Box) -> Array:
        return np.stack([array.read(box[1:]) for array in arrays[box[0]]])

    dtype = np.result_type(*{array.dtype for array in arrays})
    return Variable(name, (len(arrays), *first.shape), dtype, read, first.from_matlab)


def _locate(variable: Variable, match: re.Match[str], subscripts: list[list[str]]) -> _Member | None:
    """Where an array lies along each colon, or None if a fixed subscript excludes it."""
    positions: list[int] = []
    counts: list[int | None] = []
    for group, words in enumerate(subscripts, 1):
        index = int(match[group] or 1)
        shape = (1,) if match[group] is None else dict(variable.containers).get(variable.name[: match.start(group) - 1])
        if shape is None and len(words) > 1:
            return None
        # As in MATLAB, the index runs down the columns, and the last subscript covers all remaining axes.
        sizes = [*(shape or ()), *[1] * len(words)]
        sizes = [*sizes[: len(words) - 1], math.prod(sizes[len(words) - 1 :])]
        place = [index] if shape is None else [int(i) + 1 for i in np.unravel_index(index - 1, sizes, order="F")]
        for word, position, size in zip(words, place, sizes, strict=True):
            if word == ":":
                positions.append(position)
                counts.append(None if shape is None else size)
            elif int(word) != position:
                return None
    return _Member(variable, tuple(positions), tuple(counts))


def _assemble(pattern: str, members: list[_Member], colon: int) -> Variable:
    """Stack along one colon, whose place in ``pattern`` is the first that is still a colon."""
    if colon == len(members[0].positions):
        return members[0].variable
    rows = defaultdict(list)
    for member in members:
        rows[member.positions[colon]].append(member)

    def name(position: int) -> str:
        return re.sub(r"(?<=[{(\[,])\s*:", str(position), pattern, count=1)

    absent = [position for position in range(1, (members[0].counts[colon] or 0) + 1) if position not in rows]
    if absent:
        message = f"{pattern} leaves out {len(absent)} empty or non-numeric members, the first being {name(absent[0])}"
        warnings.warn(message, stacklevel=2)
    return stack(pattern, {name(row): _assemble(name(row), rows[row], colon + 1) for row in sorted(rows)})
