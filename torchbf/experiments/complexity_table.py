"""The methods' costs as a table, with what a reader must know about each number."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torchbf.experiments.complexity import Cost, Costs
from torchbf.experiments.flops import ELEMENTWISE
from torchbf.experiments.latex import latex
from torchbf.experiments.statistics import Estimate, columns
from torchbf.experiments.sweeps import point_title
from torchbf.experiments.tables import ABSENT, Table, markdown
from torchbf.experiments.timing import REPEATS
from torchbf.io.text import printable
from torchbf.traits import traits_of


class ComplexityTable:
    """Each method's parameters, FLOPs and time, from :meth:`ComparisonResult.complexity`. It prints as its table."""

    def __init__(self, panels: Sequence[Costs], sweep: object = None) -> None:
        del sweep  # each panel knows its own
        self._panels, self._tables = panels, [_table(costs) for costs in panels]

    def __repr__(self) -> str:
        return markdown(self._tables)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_markdown_(self) -> str:
        return repr(self)

    def latex(self, label: str = "complexity") -> str:
        """The table for a paper, labelled ``tab:label``. It needs the package booktabs."""
        return latex(self._tables, label)

    def records(self) -> list[dict[str, Any]]:
        """One dictionary for each method, with the columns of ``complexity.csv``.

        ``flops`` is None where ``not_counted`` names any work. ``ms_alone`` and ``ms_batched`` are for each channel.
        """
        return [
            {"panel": costs.point.panel, "value": costs.point.value, "method": cost.method.name}
            | {"parameters": cost.parameters, "buffers": cost.buffers}
            | {"flops": cost.flops, "layer_flops": cost.layer_flops, "not_counted": ", ".join(cost.missed)}
            | columns("ms_alone", cost.alone)
            | columns("ms_batched", cost.batched)
            | {"batch_size": costs.batch_size, "machine": costs.machine}
            | {"briefly_trained": cost.method.label != cost.method.name}
            for costs in self._panels
            for cost in costs.methods
        ]


def _table(costs: Costs) -> Table:
    header = ["method", "params", "FLOPs", "in layers", "ms, alone", "ms, batch"]
    rows = [
        [c.method.label, str(c.parameters), _flops(c.flops), _flops(c.layer_flops), _time(c.alone), _time(c.batched)]
        for c in costs.methods
    ]
    where = point_title(costs.point)
    remarks = [_on_times(costs), _on_flops(costs.methods), _on_buffers(costs.methods)]
    return Table(", ".join(filter(None, ["Complexity per channel", where])), header, rows, [*filter(None, remarks)])


def _flops(count: int | None) -> str:
    if count is None or count < 10**5:
        return ABSENT if count is None else str(count)
    mantissa, exponent = f"{count:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _time(time: Estimate) -> str:
    """Three digits, and the longer arm of the interval."""
    decimals = max(0, 2 - math.floor(math.log10(time.value)))
    return f"{time.value:.{decimals}f} ± {math.ceil(100 * (time.high / time.value - 1))}%"


def _on_times(costs: Costs) -> str:
    sounded = any(traits_of(cost.method.beamformer).sounding is not None for cost in costs.methods)
    return (
        f"Times are means of {REPEATS} rounds with their 95% intervals, for {costs.singles} channels one at a time and "
        f"for a batch of {costs.batch_size}, with {costs.machine}."
        + " A method from pilots includes the simulation of its pilots."
        * sounded
    )


def _on_flops(methods: Sequence[Cost]) -> str:
    names = defaultdict(list)
    for cost in methods:
        if cost.missed:  # elementwise work is worth naming only where it is the one reason
            reasons = [what for what in cost.missed if what != ELEMENTWISE] or cost.missed
            names[", ".join(reasons)].append(cost.method.label)
    listed = "; ".join(f"{', '.join(labels)}: {what}" for what, labels in names.items())
    unlayered = ", ".join(cost.method.label for cost in methods if cost.parameters and cost.layer_flops is None)
    return (
        "FLOPs are those of matrix products and convolutions, at 2 for a real multiply-add and 8 for a complex one. "
        "Those in layers are only the products with learned weights, which may be a small part of the work."
        + (f" No total is given where the counter misses work ({listed})." if listed else "")
        + (f" The weights of {unlayered} are used in work that is not counted." if unlayered else "")
    )


def _on_buffers(methods: Sequence[Cost]) -> str:
    listed = "; ".join(f"{c.buffers} in {c.method.label}" for c in methods if c.buffers > c.parameters)
    return f"Stored numbers that are not parameters: {listed}." if listed else ""
