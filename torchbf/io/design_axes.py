"""Which axis is which in a design's plain arrays. A whole file has one axis order, and a tie is never guessed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torchbf.io.results import matlab_order
from torchbf.io.variables import Array, Variable

ORDERS = ("batch-first", "batch-last")
"""NumPy's ``(batch, subcarriers, rows, columns)``, and MATLAB's ``(rows, columns, subcarriers, batch)``."""


@dataclass(frozen=True)
class Conventions:
    """What a design's arrays cannot show by themselves.

    Attributes:
        order: One of ``ORDERS``. None takes the only one that fits.
        flat: Whether a digital stage that fits both ways is one matrix for all subcarriers. None refuses such a tie.
        row_vectors: The signals are rows, ``s · F_BB · F_RF · H · W_RF · W_BB``.
        bandwidth_hz: The delays are in seconds, on a band this wide. None takes them in units of 1 / bandwidth.
    """

    order: str | None = None
    flat: bool | None = None
    row_vectors: bool = False
    bandwidth_hz: float | None = None


@dataclass(frozen=True)
class Axes:
    """One way to read an array.

    Attributes:
        sizes: Each axis by name, in our order.
        stored: Their names in the array's order.
        flat: It is a digital stage that holds one matrix for several subcarriers.
    """

    sizes: dict[str, int]
    stored: tuple[str, ...]
    flat: bool = False

    def __str__(self) -> str:
        return " ".join(name for name in self.stored if not (self.flat and name == "subcarrier"))

    @property
    def effect(self) -> tuple[str, ...]:
        """What is the same for two ways that give the same values."""
        return tuple(name for name in self.stored if self.sizes[name] != 1)

    def is_exact(self, variable: Variable) -> bool:
        """Whether even the array's axes of size 1 are among these."""
        remaining = (self.sizes[name] for name in self.stored)
        return all(size in remaining for size in variable.shape)

    def read(self, variable: Variable) -> Array:
        """The values, in our axis order."""
        values = variable.read_all().reshape([self.sizes[name] for name in self.stored])
        return values.transpose([self.stored.index(name) for name in self.sizes])


class _MisfitError(ValueError):
    """An array does not fit in one axis order, after ``fitted`` others did."""

    def __init__(self, message: str, fitted: int) -> None:
        super().__init__(message)
        self.fitted = fitted


def settle_axes(arrays: Mapping[str, Variable], shape: Sequence[int], conventions: Conventions) -> dict[str, Axes]:
    """The only way to read each stage's array for channels of this shape. An analog stage precedes its others."""
    readings, misfits = _readings(arrays, shape, conventions)
    if not readings:
        raise ValueError(_explain(arrays, shape, conventions, misfits))
    exact = [reading for reading in readings if all(axes.is_exact(arrays[s]) for s, axes in reading[1].items())]
    readings = _by_flatness(readings, conventions.flat) if conventions.flat is not None else readings
    readings = [reading for reading in readings if reading in exact] or readings
    order, first = readings[0]
    for other_order, other in readings[1:]:
        for stage, axes in first.items():
            if axes.effect != other[stage].effect:
                remedy = (
                    "give --frequency-flat if it is one matrix for all subcarriers, and otherwise --no-frequency-flat"
                    if order == other_order
                    else f"give --design-order {order} for the first, or --design-order {other_order} for the second"
                )
                raise ValueError(f"{arrays[stage]} fits as '{axes}' and as '{other[stage]}'. Which is it? {remedy}")
    return first


def could_be_read(arrays: Mapping[str, Variable], shape: Sequence[int], conventions: Conventions) -> bool:
    """Whether the arrays fit channels of this shape in any way."""
    return bool(_readings(arrays, shape, conventions)[0])


Reading = tuple[str, dict[str, Axes]]


def _readings(
    arrays: Mapping[str, Variable], shape: Sequence[int], conventions: Conventions
) -> tuple[list[Reading], list[_MisfitError]]:
    """Every way in which all arrays fit, and why they do not in the other orders. The file's own order is first."""
    usual = ORDERS[::-1] if any(variable.from_matlab for variable in arrays.values()) else ORDERS
    readings: list[Reading] = []
    misfits = []
    for order in usual if conventions.order is None else [conventions.order]:
        try:
            ways = _ways(arrays, shape, order, conventions.row_vectors)
        except _MisfitError as misfit:
            misfits.append(misfit)
        else:
            readings += [(order, dict(zip(ways, chosen, strict=True))) for chosen in itertools.product(*ways.values())]
    return readings, misfits


def _ways(arrays: Mapping[str, Variable], shape: Sequence[int], order: str, rows: bool) -> dict[str, list[Axes]]:
    """For each stage, the ways in which its array fits in one axis order."""
    batch, *users, subcarriers, rx, tx = shape
    ways: dict[str, list[Axes]] = {}
    for stage, variable in arrays.items():
        end = "precoder" if "precoder" in stage else "combiner"
        owners = {"user": users[0]} if users and end == "combiner" else {}
        side = {"antenna": tx if end == "precoder" else rx}
        if analog := ways.get(f"analog_{end}"):
            side = {"chain": analog[0].sizes["chain"]}
        inner: dict[str, int | None] = {"subcarrier": subcarriers, **side, "stream": None}
        if not stage.startswith("digital"):
            inner = {**side, "chain": None} if stage.startswith("analog") else {"line": None, **side}
        wanted = {"batch": batch, **owners, **inner}
        stored = [*wanted]
        if rows and end == "precoder":
            stored[-2:] = stored[:-3:-1]
        stored = stored if order == ORDERS[0] else [stored[axis] for axis in matlab_order(len(stored))]
        found = _fit(variable, wanted, stored)
        if stage.startswith("digital") and subcarriers > 1:
            # The bound keeps the subcarriers of one stream from passing as the streams of a flat design.
            most = min(*side.values(), rx * (math.prod(users) if end == "precoder" else 1))
            flat = _fit(variable, wanted | {"subcarrier": 1}, stored)
            found += [replace(axes, flat=True) for axes in flat if axes.sizes["stream"] <= most]
        if not found:
            sizes = " × ".join(f"{wanted[name] or 'any'} ({name})" for name in stored)
            raise _MisfitError(
                f"{variable} does not fit the channels as their {stage}, which must be {sizes}", len(ways)
            )
        ways[stage] = found
    return ways


def _fit(variable: Variable, wanted: Mapping[str, int | None], stored: Sequence[str]) -> list[Axes]:
    """The array with these axes, if it fits. Axes of size 1 may be missing, and the size that is None is worked out."""
    free, rest = divmod(math.prod(variable.shape), math.prod(size or 1 for size in wanted.values()))
    axes = Axes({name: size or free for name, size in wanted.items()}, tuple(stored))
    fits = free and not rest and [axes.sizes[name] for name in axes.effect] == [n for n in variable.shape if n != 1]
    return [axes] if fits else []


def _by_flatness(readings: list[Reading], flat: bool) -> list[Reading]:
    """The readings with the most flat stages, or with the fewest."""
    counts = [sum(axes.flat for axes in reading.values()) for _, reading in readings]
    best = max(counts) if flat else min(counts)
    digital = [axes for stage, axes in readings[counts.index(best)][1].items() if stage.startswith("digital")]
    if not any(axes.flat == flat or (flat and axes.sizes["subcarrier"] == 1) for axes in digital):
        option, having = ("--frequency-flat", "without") if flat else ("--no-frequency-flat", "with")
        raise ValueError(f"the design has no digital stage {having} an axis of subcarriers, so leave out {option}")
    return [reading for reading, count in zip(readings, counts, strict=True) if count == best]


def _explain(
    arrays: Mapping[str, Variable], shape: Sequence[int], conventions: Conventions, misfits: list[_MisfitError]
) -> str:
    """Why nothing fits, with the option under which everything would."""
    cause = str(max(misfits, key=lambda misfit: misfit.fitted))
    if could_be_read(arrays, shape, replace(conventions, order=None)):
        return f"{cause}; it fits without --design-order"
    if could_be_read(arrays, shape, replace(conventions, row_vectors=not conventions.row_vectors)):
        if conventions.row_vectors:
            return f"{cause}; it fits without --row-vectors"
        return (
            f"{cause}; if its signals are rows, as in s·Fbb·Frf·H·Wrf·Wbb, give --row-vectors and transpose nothing "
            "yourself, since that convention also conjugates the combiners"
        )
    return f"{cause}; all arrays of a file must have their axes in one order" if len(arrays) > 1 else cause
