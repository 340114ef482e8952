"""A design that another program saved as plain arrays."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.checks import check_number
from torchbf.design import DELAYS, Design
from torchbf.io.choice import choose
from torchbf.io.design_axes import Axes, Conventions, could_be_read, settle_axes
from torchbf.io.files import PathLike
from torchbf.io.formats import list_variables
from torchbf.io.variables import Variable

NAMES = {
    "analog_precoder": ("FRF", "VRF"),
    "digital_precoder": ("FBB", "VD", "VBB", "FD", "precoder", "F", "V"),
    "analog_combiner": ("WRF",),
    "digital_combiner": ("WBB", "WD", "combiner", "W"),
    "precoder_delays": (),
    "combiner_delays": (),
}
"""Under which names, beside its own, each stage is looked for. Case and underscores do not matter."""

ABSENT = "none"
"""In the place of an array's name, it says that the design lacks that stage."""

_WHOLE = ("precoder", "F", "V", "combiner", "W")  # the product of both stages, where an end has no analog one
_SLACK = 1e-3
_MOST_SECONDS = 1e-3  # no line delays for so many seconds, and so few units of 1 / bandwidth turn no phase


def load_plain_design(
    path: PathLike,
    shape: Sequence[int],
    variables: Mapping[str, str] | None = None,
    conventions: Conventions | None = None,
    power: float = 1.0,
) -> tuple[Design, list[str]]:
    """The design for channels of a given shape, and a line on how each array was read.

    All arrays have their axes in one of the two orders in which ``save_design`` writes. Axes of size 1 may be
    missing, and so may a digital stage's subcarriers. An analog matrix of constant modulus is scaled to modulus 1,
    and its digital stage by the inverse, which changes no product.

    Args:
        path: A .mat, .npy, .npz, .h5 or .pt file.
        shape: The channels', ``(batch, subcarriers, rx, tx)`` or ``(batch, users, subcarriers, rx, tx)``.
        variables: The array that holds a stage, by the stage's name, or "none". Others are found by ``NAMES``.
        conventions: What the arrays cannot show.
        power: What an analog precoder without a digital one sends. Each chain gets one stream and an equal share.
    """
    conventions = conventions or Conventions()
    arrays = _find_arrays(path, shape, variables or {}, conventions)
    stages: dict[str, Any] = {}
    notes = []
    for stage, axes in settle_axes(arrays, shape, conventions).items():
        values = _values(stage, arrays[stage], axes)
        if stage.startswith("digital"):
            values = values.expand(*values.shape[:-3], shape[-3], -1, -1)
        # A row is multiplied by the combiner itself, where a column is multiplied by its conjugate transpose.
        stages[stage] = values.conj_physical() if conventions.row_vectors and "combiner" in stage else values
        notes.append(f"{stage}: {arrays[stage]} as '{axes}'{', on every subcarrier' * axes.flat}")
    for end in ("precoder", "combiner"):
        if f"analog_{end}" in stages and (modulus := _to_unit_modulus(stages, end)) is not None:
            notes.append(f"analog_{end} has modulus {modulus:.4g}, which is moved into the digital stage")
    if "digital_precoder" not in stages:
        stages["digital_precoder"] = _equal_streams(stages["analog_precoder"], shape[-3], power)
        notes.append("no digital precoder, so each chain sends one stream with an equal share of the power")
    if not any(stage.endswith("combiner") for stage in stages):
        notes.append("no combiner found, so each receiver is taken as ideal")
    stages |= _in_delay_units(path, {stage: stages[stage] for stage in DELAYS if stage in stages}, conventions)
    _warn_of_unread_stages(path, arrays, variables or {}, shape, conventions)
    return Design(stages.pop("analog_precoder", None), **stages), notes


def _find_arrays(
    path: PathLike, shape: Sequence[int], given: Mapping[str, str], conventions: Conventions
) -> dict[str, Variable]:
    """The array of each stage that the file has."""
    listed = list_variables(path)
    arrays: dict[str, Variable] = {}
    for stage in NAMES:
        if stage not in given:
            others = [variable for variable in listed if variable.name not in given.values()]
            found = _by_name(others, stage, stage.replace("digital", "analog") not in arrays, path)
        elif given[stage] == ABSENT and all(variable.name != ABSENT for variable in listed):
            found = None
        else:
            found = choose(listed, given[stage], str(path))
        arrays |= {} if found is None else {stage: found}
    if not arrays.keys() & {"analog_precoder", "digital_precoder"}:
        held = ", ".join(map(str, listed[:12])) or "no numeric array"
        raise ValueError(
            f"{path} has no precoder by a known name; it holds {held}. Use --digital-precoder NAME, or "
            "--analog-precoder NAME for the phase shifters"
        )
    if "digital_precoder" not in arrays.keys() | given.keys():
        _refuse_unnamed_precoder(path, listed, arrays, shape, conventions)
    for stage in arrays.keys() & DELAYS:
        if (analog := f"analog_{stage.removesuffix('_delays')}") not in arrays:
            raise ValueError(f"{path} has {stage}, but no {analog} that they feed; name it with {_flag(analog)}")
        if conventions.row_vectors:
            raise ValueError(f"--row-vectors does not say in which order and sign {stage} are; save them for columns")
    return arrays


def _warn_of_unread_stages(
    path: PathLike,
    arrays: Mapping[str, Variable],
    given: Mapping[str, str],
    shape: Sequence[int],
    conventions: Conventions,
) -> None:
    """A combiner or delays under a name of the user's own would be left out, and the rate be another design's."""
    used = {variable.name for variable in arrays.values()}
    for variable in list_variables(path):
        if variable.name in used or math.prod(variable.shape) <= 1:
            continue
        stages = DELAYS if variable.dtype.kind != "c" else ("analog_combiner", "digital_combiner")
        lacking = [stage for stage in stages if stage not in arrays.keys() | given.keys()]
        fed = [stage for stage in lacking if stage not in DELAYS or f"analog_{stage.partition('_')[0]}" in arrays]
        if stage := next((s for s in fed if could_be_read({**arrays, s: variable}, shape, conventions)), None):
            warnings.warn(
                f"{path} holds {variable}, which is not read but could be the {stage}; use {_flag(stage)} "
                f"{variable.name} if it is, and {_flag(stage)} {ABSENT} if it is not",
                stacklevel=1,
            )


def _refuse_unnamed_precoder(
    path: PathLike,
    listed: Sequence[Variable],
    arrays: Mapping[str, Variable],
    shape: Sequence[int],
    conventions: Conventions,
) -> None:
    """A design is taken as analog alone only if no other array could be its digital precoder."""
    alone = f"or --digital-precoder {ABSENT} for the analog precoder alone"
    spare = [v for v in listed if math.prod(v.shape) > 1 and all(v.name != used.name for used in arrays.values())]
    if (whole := _by_name(spare, "digital_precoder", True, path)) is not None:
        raise ValueError(
            f"{path} holds {whole} beside an analog precoder. Use --analog-precoder {ABSENT} if that is the product "
            f"of both stages, --digital-precoder {whole.name} if it is the digital stage, {alone}"
        )
    for variable in spare:
        tried = {"analog_precoder": arrays["analog_precoder"], "digital_precoder": variable}
        if could_be_read(tried, shape, conventions):
            raise ValueError(
                f"{path} has no digital precoder by a known name, but it holds {variable}. "
                f"Use --digital-precoder {variable.name}, {alone}"
            )


def _flag(stage: str) -> str:
    return f"--{stage.replace('_', '-')}"


def _plain(name: str) -> str:
    return re.split(r"[./]", name)[-1].replace("_", "").lower()


def _by_name(listed: Sequence[Variable], stage: str, whole: bool, path: PathLike) -> Variable | None:
    names = {_plain(name) for name in (stage, *NAMES[stage]) if whole or name not in _WHOLE}
    # A scalar under a short name, such as f or W, is more likely a frequency or a bandwidth.
    scalars = names - {*map(_plain, (*_WHOLE, "FD", "WD", "VD"))}
    found = [v for v in listed if _plain(v.name) in (names if math.prod(v.shape) > 1 else scalars) and 0 not in v.shape]
    if len(found) > 1:
        raise ValueError(f"{path} holds {found[0]} and {found[1]}; choose one with {_flag(stage)}")
    return found[0] if found else None


def _values(stage: str, variable: Variable, axes: Axes) -> Tensor:
    """An array in our axis order and in double precision."""
    values = axes.read(variable)
    if not np.isfinite(values).all():
        raise ValueError(f"{variable} has NaN or Inf in sample {np.argwhere(~np.isfinite(values))[0, 0]}")
    if stage in DELAYS and values.dtype.kind == "c":
        raise ValueError(f"{variable} is complex, but {stage} are real")
    return torch.from_numpy(np.array(values, np.float64 if stage in DELAYS else np.complex128, order="C"))


def _equal_streams(analog: Tensor, subcarriers: int, power: float) -> Tensor:
    """The diagonal digital precoder that shares the power equally among the chains that are connected."""
    energies = analog.abs().square().sum(-2)
    used = energies > 0
    gains = torch.where(used, power / (energies * used.sum(-1, keepdim=True)), 0.0).sqrt()
    return torch.diag_embed(gains.to(analog)).unsqueeze(-3).expand(-1, subcarriers, -1, -1)


def _in_delay_units(path: PathLike, delays: dict[str, Tensor], conventions: Conventions) -> dict[str, Tensor]:
    """The delays in units of 1 / bandwidth."""
    bandwidth = conventions.bandwidth_hz
    if bandwidth is not None and not delays:
        raise ValueError(f"--bandwidth-hz converts delays from seconds, but {path} has none; see --precoder-delays")
    for stage, values in delays.items():
        longest = values.abs().max().item()
        if bandwidth is None and 0 < longest < _MOST_SECONDS:
            warnings.warn(
                f"the longest of the {stage} is {longest:.3g}, which does next to nothing in units of 1 / bandwidth; "
                "if they are in seconds, give --bandwidth-hz",
                stacklevel=3,
            )
        if bandwidth is not None and longest >= _MOST_SECONDS:
            raise ValueError(
                f"--bandwidth-hz takes the {stage} as seconds, but they reach {longest:.3g}; leave it out if they are "
                "in units of 1 / bandwidth"
            )
    scale = 1.0 if bandwidth is None else check_number("--bandwidth-hz", bandwidth)
    return {stage: values * scale for stage, values in delays.items()}


def _to_unit_modulus(stages: dict[str, Tensor], end: str) -> float | None:
    """Rescale the chains whose phase shifters share a modulus, such as ``1 / √N``. Returns one that was not 1."""
    analog = stages[f"analog_{end}"]
    moduli = analog.abs().amax(-2, keepdim=True)
    constant = ((analog == 0) | ((analog.abs() - moduli).abs() <= _SLACK * moduli)).all()
    if not constant or not (other := moduli[(moduli > 0) & ((moduli - 1).abs() > _SLACK)]).numel():
        return None
    moduli = torch.where(moduli > 0, moduli, 1.0)
    stages[f"analog_{end}"] = analog / moduli
    if f"digital_{end}" in stages:
        stages[f"digital_{end}"] = stages[f"digital_{end}"] * moduli.mT.unsqueeze(-3)
    return float(other[0])
