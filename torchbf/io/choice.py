"""The choice of one of a file's arrays as the channel."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from torchbf.io.members import select, suggest_stacks
from torchbf.io.path_lists import look_like_path_lists
from torchbf.io.variables import Array, Box, Variable, to_complex

_MOST_LISTED = 12


class MissingVariableError(ValueError):
    """A file has no array of the wanted name."""


def choose(variables: Sequence[Variable], wanted: str | Sequence[str] | None, where: str) -> Variable:
    """The variable named ``wanted``, a pair of real and imaginary parts, or else the only likely channel.

    A name may list alternatives, as in ``A|B``, of which the first that exists is taken.
    """
    if wanted is None:
        return _only_candidate(variables, where)
    named = {variable.name: variable for variable in variables}

    def find(name: str) -> Variable:
        for choice in (name, *name.split("|")):
            if found := named.get(choice) or select(variables, choice.strip().lstrip("/")):
                return found
        listing = _listing([*suggest_stacks(variables), *variables])
        raise MissingVariableError(f"{where} has no numeric variable {name.strip()!r}; it holds {listing}")

    names = [wanted] if isinstance(wanted, str) and wanted in named else part_names(wanted)
    if len(names) not in (1, 2):
        raise ValueError(f"variable takes one name, or the real and the imaginary part, got {names}")
    parts = [find(name) for name in names]
    return parts[0] if len(parts) == 1 else join_parts(parts[0], parts[1], f"{parts[0].name},{parts[1].name}")


def part_names(wanted: str | Sequence[str]) -> list[str]:
    """The names in a text such as "re,im". A comma between subscripts does not separate two names."""
    if not isinstance(wanted, str):
        return list(wanted)
    return [name.strip() for name in re.split(r",(?![\s\d:,]*[})\]])", wanted)]


def _only_candidate(variables: Sequence[Variable], where: str) -> Variable:
    candidates = _candidates(variables)
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise ValueError(f"{where} holds no numeric array")
    hint = "; if these are path lists, pass them to torchbf.multipath_from_rays" * look_like_path_lists(variables)
    raise ValueError(
        f"{where} holds several arrays: {_listing([*suggest_stacks(candidates), *candidates])}; name the channel "
        f"with variable= (--variable), or its real and imaginary parts as 'RE,IM'{hint}"
    )


def _candidates(variables: Sequence[Variable]) -> list[Variable]:
    """Leave out what accompanies a channel: scalars, real vectors, and real tables beside a complex array."""

    def extent(variable: Variable) -> int:
        return sum(size > 1 for size in variable.shape)

    arrays = [variable for variable in variables if extent(variable) > 0] or list(variables)
    richest = max((extent(variable) for variable in arrays if variable.dtype.kind == "c"), default=0)
    return [v for v in arrays if v.dtype.kind == "c" or extent(v) >= max(2, min(richest, 3))] or arrays


def _listing(variables: Sequence[Variable]) -> str:
    more = f" and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return (", ".join(map(str, variables[:_MOST_LISTED])) or "none") + more


def join_parts(real: Variable, imaginary: Variable, name: str) -> Variable:
    """The complex variable with these parts."""
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise ValueError(f"real and imaginary parts must be real and of one shape, got {real} and {imaginary}")

    def read(box: Box) -> Array:
        return to_complex(real.read(box), imaginary.read(box))

    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return Variable(name, real.shape, dtype, read, real.from_matlab)
