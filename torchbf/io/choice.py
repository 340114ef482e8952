"""The choice of one of a file's arrays as the channel."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from torchbf.io.members import select, suggest_stacks
from torchbf.io.path_lists import look_like_path_lists
from torchbf.io.variables import Array, Box, Variable, to_complex

_MOST_LISTED = 12


def choose(variables: Sequence[Variable], wanted: str | Sequence[str] | None, where: str) -> Variable:
    """The variable named ``wanted``, a pair of real and imaginary parts, or else the only likely channel."""
    if wanted is None:
        return _only_candidate(variables, where)
    named = {variable.name: variable for variable in variables}
    if isinstance(wanted, str):
        # A comma between subscripts does not separate two names.
        wanted = [wanted] if wanted in named else re.split(r",(?![\s\d:,]*[})\]])", wanted)

    def find(name: str) -> Variable:
        found = named.get(name) or select(variables, name.strip().lstrip("/"))
        if found is None:
            listing = _listing([*suggest_stacks(variables), *variables])
            raise ValueError(f"{where} has no numeric variable {name.strip()!r}; it holds {listing}")
        return found

    parts = [find(name) for name in wanted]
    if len(parts) not in (1, 2):
        raise ValueError(f"variable takes one name, or the real and the imaginary part, got {list(wanted)}")
    return parts[0] if len(parts) == 1 else _join(*parts)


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


def _join(real: Variable, imaginary: Variable) -> Variable:
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise ValueError(f"real and imaginary parts must be real and of one shape, got {real} and {imaginary}")

    def read(box: Box) -> Array:
        return to_complex(real.read(box), imaginary.read(box))

    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return Variable(f"{real.name},{imaginary.name}", real.shape, dtype, read, real.from_matlab)
