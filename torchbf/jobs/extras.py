"""Side information, such as positions: tables with a row for each sample, which a module gets by their names."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbf.checks import check_finite
from torchbf.conversion import as_tensor
from torchbf.io.choice import choose
from torchbf.io.codebooks import file_and_name
from torchbf.io.formats import list_variables
from torchbf.jobs.sources import FileSource, ModelSource, Source
from torchbf.jobs.splits import Selection
from torchbf.traits import Traits, keywords_of

NUMBER = "sample_number"
"""The extra that counts the samples as they are read, by which stored labels are found."""

_OF_A_JOB = ("self", "channel", "power", "noise", "weights", "generator", "pilot_power", "start")


@dataclass(frozen=True)
class ExtraFile:
    """Where a table of side information is.

    Args:
        path: A .mat, .npy, .npz, .h5 or .pt file; None is the channels' own.
        variable: Its array; None is the one with the extra's name, or else the only one.
    """

    path: str | None = None
    variable: str | None = None


def open_extras(given: Any, source: Source) -> dict[str, Tensor]:
    """The tables by name, each with a row for every sample of ``source``.

    Args:
        given: Maps each name to a tensor, an array, ``{path, variable}`` or "FILE:VARIABLE". None is no extras.
        source: All the channels, before any split.
    """
    if not isinstance(given, Mapping | None):
        raise TypeError(f"extras must map names to tables, as in {{'position': positions}}, got {type(given).__name__}")
    if given and isinstance(source, ModelSource):
        raise ValueError("extras need a file or a tensor of channels to pair with, and a model's draws are not those")
    for name in given or {}:
        if not str(name).isidentifier() or name in _OF_A_JOB:
            raise ValueError(
                f"an extra's name is a keyword of forward, other than {', '.join(_OF_A_JOB)}; got {name!r}"
            )
    return {name: _table(name, place, source) for name, place in (given or {}).items()}


def _table(name: str, place: Any, source: Source) -> Tensor:
    origins = source.reader._origins() if isinstance(source, FileSource) and name != NUMBER else None
    counts = [source.shape[0], *([] if origins is None else [origins[0]])]
    table = as_tensor(place) if isinstance(place, Tensor | np.ndarray) else _read(name, place, source, counts)
    if not table.ndim or len(table) not in counts:
        stored = "" if origins is None else f", made of the {origins[0]:,} in the file"
        raise ValueError(
            f"the extra {name} has shape {tuple(table.shape)}, and needs a row for each of the "
            f"{source.shape[0]:,} samples{stored}; where users are grouped or dropped, read the channels from "
            "their original file with those options"
        )
    table = table.detach().cpu()
    table = table[origins[1]] if origins is not None and len(table) == origins[0] else table
    check_finite(f"the extra {name}", table.reshape(len(table), -1), 1)
    return table


def _read(name: str, place: Any, source: Source, counts: list[int]) -> Tensor:
    if isinstance(place, str | os.PathLike):
        place = ExtraFile(*(part or None for part in file_and_name(place)))
    elif isinstance(place, Mapping) and place.keys() <= {"path", "variable"}:
        place = ExtraFile(**place)
    elif not isinstance(place, ExtraFile):
        raise TypeError(f"the extra {name} must be a tensor, an array or {{path, variable}}, got {place!r:.60}")
    files = [place.path] if place.path else source.reader.files if isinstance(source, FileSource) else []
    if len(files) != 1:
        raise ValueError(f"the extra {name} needs a path, as the channels do not come from one file")
    variables = list_variables(files[0])
    is_named = any(variable.name == name for variable in variables) or not place.path
    variable = choose(variables, place.variable or (name if is_named else None), os.fspath(files[0]))
    values = variable.read_all()
    if variable.from_matlab and values.shape[0] not in counts and values.shape[-1] in counts:
        values = np.moveaxis(values, -1, 0)
    return as_tensor(np.array(values, values.dtype.newbyteorder("="), order="C"))


def named_by(traits: Traits, extras: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those that a beamformer's ``forward`` names."""
    return {name: rows for name, rows in extras.items() if name in traits.keywords}


def check_reader(extras: Iterable[str], beamformer: nn.Module) -> None:
    """Refuse a module that needs an extra which is not there, or which a wrapper of ours would keep from it."""
    outer, extras = type(beamformer).__name__, {*extras}
    for parameter in [*inspect.signature(beamformer.forward).parameters.values()][3:]:
        is_needed = parameter.default is parameter.empty and parameter.kind.name.startswith(("POS", "KEY"))
        if is_needed and parameter.name not in (*extras, *_OF_A_JOB):
            raise ValueError(f"{outer} needs {parameter.name}; give it in extras, with a row for each sample")
    if type(beamformer).__module__.startswith("torchbf."):
        for part in beamformer.modules():
            is_foreign = not type(part).__module__.startswith(("torchbf.", "torch."))
            if is_foreign and (kept := extras & keywords_of(part) - keywords_of(beamformer)):
                raise ValueError(f"{outer} cannot hand the extra {kept.pop()} on to {type(part).__name__}")


def require_readers(described: Iterable[Traits], extras: Iterable[str]) -> None:
    """Refuse an extra that none of these beamformers names."""
    if unread := {*extras}.difference(*(traits.keywords for traits in described)):
        name = min(unread)
        raise ValueError(f"no forward names the extra {name}; a module gets it once it has the argument {name}=None")


def of_selection(extras: Mapping[str, Tensor], source: Source) -> dict[str, Tensor]:
    """The rows of a split's samples, from tables for all of them."""
    return rows_of(extras, [*source.numbers] if isinstance(source, Selection) else slice(None))


def rows_of(extras: Mapping[str, Tensor], rows: Any, device: torch.device | None = None) -> dict[str, Tensor]:
    """Some rows of every table."""
    return {name: table[rows].to(device) for name, table in extras.items()}
