"""A user's own codebook in, from a file or an array, and the indices of a design's beams out."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbf.checks import check_choice
from torchbf.conversion import as_tensor
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.codebooks import ARGUMENTS, Codebook, DftCodebook, matching_beams
from torchbf.functional.readings import (
    LAYOUTS,
    STATED,
    as_weights,
    entries_advice,
    has_beams_in_rows,
    is_tapered,
    layout_advice,
    stated_reading,
    stating,
)
from torchbf.io.files import FileFormatError, PathLike
from torchbf.io.formats import list_variables
from torchbf.io.variables import Array
from torchbf.traits import traits_of

READING = ("layout", "conjugate", "entries")
"""The keys that say how a codebook is to be read."""


def load_codebook(
    path: PathLike | Tensor | Array, layout: str | None = None, *, conjugate: bool = False, entries: str | None = None
) -> Tensor:
    """A codebook in our convention: complex128 weights ``(antennas, beams)``. Nothing pickled is run.

    Wherever a codebook is taken, as in a config, a mapping of these arguments stands for the call.

    Args:
        path: A .mat, .npy, .npz, .h5 or .pt file, or the matrix itself. If the file holds several matrices, add the
            name of one after a colon, as in "beams.mat:W".
        layout: "antenna beam", or "beam antenna" if each row is a beam. Left out, it is the first, and a square
            codebook gets a warning on use if only its rows look like beams.
        conjugate: Take the conjugate weights. We send a beam $w$ as it is, so on a row $h$ of the channel it has the
            gain $wᵀ h$: give True if yours are meant as $wᴴ h$. A receiver applies $wᴴ$ to a column already: give
            True if its beams are meant as $wᵀ h$.
        entries: "weights", as when left out; "phases" to keep only the weights' phases or signs, and their zeros;
            "radians"; "degrees"; "turns"; "half-turns", which are units of π; or codes such as "2-bit", where $c$
            is the phase ${2π c} / {4}$.

    Examples:
        >>> import torch, torchbf
        >>> codes = torch.tensor([[0, 0, 0], [0, 1, 2]])
        >>> beams = torchbf.load_codebook(codes, "beam antenna", conjugate=True, entries="2-bit")
        >>> beams[:, 1].imag.round().int().tolist()
        [0, -1, 0]
    """
    if not isinstance(conjugate, bool):
        raise TypeError(f"conjugate must be True or False, got {conjugate!r}")
    matrix = _read(path) if isinstance(path, str | os.PathLike) else _matrix("codebook", path)
    stated = stated_reading(path) if isinstance(path, Tensor) else {}
    if layout is not None and check_choice("layout", layout, LAYOUTS) != LAYOUTS[0]:
        matrix = matrix.T
    matrix = as_weights(matrix, "weights" if entries is None else entries)
    matrix = (matrix.conj_physical() if conjugate else matrix).contiguous()
    if stated := stated | {key: value for key, value in (("layout", layout), ("entries", entries)) if value}:
        setattr(matrix, STATED, stated)
    return matrix


def _read(path: PathLike) -> Tensor:
    file, name = file_and_name(path)
    variables = list_variables(file)
    matrices = [v for v in variables if (v.name == name if name else len(v.shape) == 2 and v.shape != (1, 1))]
    if len(matrices) != 1:
        held = ", ".join(map(str, variables)) or "no numeric array"
        wanted = f"no array {name!r}" if name else "no matrix" if not matrices else "several matrices"
        hint = f"; name one, as in '{file}:{matrices[0].name}'" if matrices else ""
        raise FileFormatError(f"{file} has {wanted} to take as a codebook: it holds {held}{hint}")
    return _matrix(f"the codebook in {path}", torch.from_numpy(np.array(matrices[0].read_all(), np.complex128)))


def file_and_name(path: PathLike) -> tuple[str, str]:
    """The file of a codebook, and the name after its colon or an empty one."""
    file, colon, name = os.fspath(path).rpartition(":")
    return (file, name) if colon and Path(file).suffix and not Path(path).exists() else (os.fspath(path), "")


def beam_indices(beamformer: nn.Module, design: Design) -> dict[str, Tensor]:
    """Which beam of its codebook each chain has, counted from 0, as labels for beam prediction.

    Where subarrays or coarse phases make several beams equal, the index is that of the first.

    Args:
        beamformer: One that keeps to codebooks: a selection, a sweep of a given codebook, or a wrapper of these.
        design: Its design.

    Returns:
        ``analog_precoder_beams``, int64 ``(..., chains)``, and for hybrid receivers ``analog_combiner_beams``, with any
        axis of users before the chains. ``save_design(path, design, **indices)`` keeps them with the design.
    """
    if not (traits := traits_of(beamformer)).codebooks:
        raise ValueError(f"{traits.name} does not take its beams from a codebook, so they have no indices")
    indices = {}
    for end, codebook in traits.codebooks.items():
        stage = "analog_precoder" if end == "tx" else "analog_combiner"
        if (analog := getattr(design, stage)) is None:
            raise ValueError(f"the design has no {stage}, so it is not one of this {traits.name}")
        indices[f"{stage}_beams"] = matching_beams(ARGUMENTS[end], analog, codebook, getattr(beamformer, end))
    return indices


def as_codebook(name: str, given: Any, frontend: Frontend | None) -> Codebook:
    """The argument ``name``: a matrix, a file, a ``DftCodebook``, the arguments of that or of a file, or None."""
    if given is None or isinstance(given, DftCodebook):
        return given
    if isinstance(given, Mapping):
        if given.keys() <= {"oversampling", "rows"}:
            return DftCodebook(**given)
        if "path" not in given or not given.keys() <= {"path", *READING}:
            raise ValueError(
                f"{name} has the keys {', '.join(map(str, given))}, but a DFT takes oversampling and rows, and a "
                f"codebook of your own takes path, with any of {', '.join(READING)}"
            )
    elif not isinstance(given, str | os.PathLike | Tensor | np.ndarray):
        raise TypeError(f"{name} must be a matrix, a file or a DftCodebook, got {type(given).__name__}")
    matrix = load_codebook(**given) if isinstance(given, Mapping) else load_codebook(given)
    stated = stated_reading(matrix)
    if "entries" not in stated and frontend is not None and _has_doubtful_zeros(matrix, frontend):
        raise ValueError(
            f"{name} has zeros that may be phases; {entries_advice(name, matrix)}. If they switch elements "
            f"off, give {stating(name, entries='weights')}"
        )
    if "layout" not in stated and has_beams_in_rows(matrix):
        warnings.warn(
            f"each column of {name} is taken as a beam, but only its rows look like beams; "
            f"{layout_advice(name, matrix)}. If the columns are meant, give {stating(name, layout=LAYOUTS[0])}",
            stacklevel=2,
        )
    return matrix


def _has_doubtful_zeros(matrix: Tensor, frontend: Frontend) -> bool:
    """Whether real numbers other than signs would pass for weights, with zeros that do not just mark subarrays."""
    if matrix.imag.any() or (matrix.real.min() < 0 and len(matrix.abs().unique()) == 2 and matrix.abs().max() <= 1):
        return False
    parts = [matrix[start:stop] for start, stop in frontend.spans(len(matrix)) if start < stop]
    are_partly_off = any((part.any(0) & ~part.all(0)).any() for part in parts)
    return are_partly_off and not any(is_tapered(part).any() for part in parts)


def _matrix(name: str, given: Any) -> Tensor:
    if not isinstance(matrix := as_tensor(given), Tensor):
        raise TypeError(f"{name} must be a matrix or a file, got {type(given).__name__}")
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"{name} must have shape (antennas, beams), got {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"{name} has NaN or Inf")
    return matrix.detach().cpu().to(torch.complex128).resolve_conj().clone(memory_format=torch.contiguous_format)
