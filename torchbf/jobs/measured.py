"""What a job says about an objective that it measures."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from torchbf.ascent.goal import names, objective_name
from torchbf.jobs.conditions import Conditions
from torchbf.objectives import Impaired, MinRate, ProportionalFairness, SumRate, check_rated

SHIPPED: dict[str, type[nn.Module]] = {
    "sum-rate": SumRate,
    "min-rate": MinRate,
    "proportional-fairness": ProportionalFairness,
}
"""The objectives that go by a name. Only these are ever built from what a results file says."""


@dataclass(frozen=True)
class Measured:
    """The objective of ``solve`` or ``score``.

    Attributes:
        objective: The function or module.
        source: How the command named it, which the output records as text.
        effort: Of the search for its fully digital reference.
    """

    objective: Callable[..., Tensor]
    source: str
    effort: float = 1.0


def check_conditions(objective: Callable[..., Tensor], conditions: Conditions, weighted: bool = False) -> None:
    """Refuse what no objective can honour, and warn if the users have weights that this one does not take."""
    if conditions.pilots.coherence_symbols is not None:
        raise ValueError(
            "coherence_symbols takes the pilots' time off a rate, and an objective has no rule for that; "
            "leave out one of them"
        )
    if conditions.impairments and isinstance(objective, Impaired):
        raise ValueError(
            "impairments act on every objective that is measured, so they would act twice on Impaired; "
            "measure the objective inside it, such as SumRate()"
        )
    check_rated(objective, conditions.impairments)
    if weighted and not names(objective, "weights"):
        warnings.warn(
            f"the objective {objective_name(objective)} has no argument weights, so they do not count in it",
            stacklevel=1,
        )
