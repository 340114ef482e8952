"""A design that another program saved as plain arrays."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbf.design import Design
from torchbf.io.choice import choose
from torchbf.io.files import PathLike
from torchbf.io.formats import list_variables
from torchbf.io.results import matlab_order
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

_WHOLE = ("precoder", "F", "V", "combiner", "W")  # the product of both stages, where an end has no analog one
_SLACK = 1e-3


def load_plain_design(
    path: PathLike, shape: Sequence[int], variables: Mapping[str, str] | None = None
) -> tuple[Design, list[str]]:
    """The design for channels of a given shape, and a line on how each array was read.

    The axes are in the order in which ``save_design`` writes that kind of file, or else in the other order. Axes of
    size 1 may be missing. An analog matrix of constant modulus is scaled to modulus 1, and its digital stage by the
    inverse, which changes no product.

    Args:
        path: A .mat, .npz, .h5 or .pt file.
        shape: The channels', ``(batch, subcarriers, rx, tx)`` or ``(batch, users, subcarriers, rx, tx)``.
        variables: The array that holds a stage, by the stage's name. Others are found by ``NAMES``.
    """
    listed, given = list_variables(path), variables or {}
    batch, *users, subcarriers, rx, tx = shape
    stages: dict[str, Tensor] = {}
    notes = []

    def find(stage: str, whole: bool = False) -> Variable | None:
        return choose(listed, given[stage], str(path)) if stage in given else _by_name(listed, stage, whole, path)

    def read(stage: str, variable: Variable, axes: dict[str, int | None]) -> None:
        values, order = _arranged(variable, stage, axes)
        stages[stage] = values if stage.endswith("delays") else values.to(torch.complex128)
        notes.append(f"{stage}: {variable} as {order!r}")

    for end, antennas, owners in (("precoder", tx, {}), ("combiner", rx, dict(zip(["user"], users, strict=False)))):
        samples, rows = {"batch": batch, **owners}, {"antenna": antennas}
        if (analog := find(f"analog_{end}")) is not None:
            read(f"analog_{end}", analog, {**samples, **rows, "chain": None})
            rows = {"chain": stages[f"analog_{end}"].shape[-1]}
        if (digital := find(f"digital_{end}", whole=analog is None)) is not None:
            read(f"digital_{end}", digital, {**samples, "subcarrier": subcarriers, **rows, "stream": None})
        if (delays := find(f"{end}_delays")) is not None:
            read(f"{end}_delays", delays, {**samples, "line": None, **rows})
        if analog is not None and (modulus := _to_unit_modulus(stages, end)) is not None:
            notes.append(f"analog_{end} has modulus {modulus:.4g}, which is moved into the digital stage")
    if "digital_precoder" not in stages:
        held = ", ".join(map(str, listed[:12])) or "no numeric array"
        raise ValueError(f"{path} has no digital precoder by a known name; it holds {held}. Use --digital-precoder")
    if not any(stage.endswith("combiner") for stage in stages):
        notes.append("no combiner found, so each receiver is taken as ideal")
    return Design(stages.pop("analog_precoder", None), **stages), notes  # type: ignore[arg-type]


def _by_name(listed: Sequence[Variable], stage: str, whole: bool, path: PathLike) -> Variable | None:
    def plain(name: str) -> str:
        return re.split(r"[./]", name)[-1].replace("_", "").lower()

    names = {plain(name) for name in (stage, *NAMES[stage]) if whole or name not in _WHOLE}
    found = [variable for variable in listed if plain(variable.name) in names and math.prod(variable.shape) > 1]
    if len(found) > 1:
        raise ValueError(f"{path} holds {found[0]} and {found[1]}; choose one with --{stage.replace('_', '-')}")
    return found[0] if found else None


def _arranged(variable: Variable, stage: str, axes: Mapping[str, int | None]) -> tuple[Tensor, str]:
    """An array in our axis order, and the order that it had. The size of one axis, which is None, is worked out."""
    free, rest = divmod(math.prod(variable.shape), math.prod(size or 1 for size in axes.values()))
    names, sizes = [*axes], [size or free for size in axes.values()]
    orders = [[*range(len(axes))], matlab_order(len(axes))][:: -1 if variable.from_matlab else 1]
    for order in orders:
        stored = [sizes[axis] for axis in order]
        if not rest and [size for size in stored if size != 1] == [size for size in variable.shape if size != 1]:
            values = variable.read_all().reshape(stored).transpose(np.argsort(order))
            if not np.isfinite(values).all():
                raise ValueError(f"{variable} has NaN or Inf in sample {np.argwhere(~np.isfinite(values))[0, 0]}")
            precision = np.result_type(values.dtype, np.float64)
            return torch.from_numpy(np.array(values, precision, order="C")), " ".join(names[axis] for axis in order)
    wanted = " × ".join(f"{axes[names[axis]] or 'any'} ({names[axis]})" for axis in orders[0])
    raise ValueError(f"{variable} does not fit the channels as their {stage}, which must be {wanted}")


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
