"""What a reader must know beside a comparison's numbers, in order not to draw the wrong conclusion from them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from torchbf.experiments.equipment import differing_aspects
from torchbf.experiments.outcomes import Panel
from torchbf.experiments.schema import Method
from torchbf.kinds import MULTI_USER
from torchbf.traits import traits_of


def remarks_on(panel: Panel, hardware: bool = True) -> list[str]:
    """Whole sentences, for below the panel's table."""
    remarks = (
        _few_channels(panel),
        _seeds(panel),
        _differing_hardware(panel) if hardware else "",
        differing_stages(panel.methods),
    )
    return [*filter(None, remarks)]


def _seeds(panel: Panel) -> str:
    counts = " or ".join(map(str, sorted({len(method.seeds) for method in panel.methods} - {0, 1})))
    return (
        counts and f"Where a method has {counts} seeds, its mean and its interval cover those as well as the channels."
    )


def _few_channels(panel: Panel) -> str:
    places = defaultdict(list)
    for outcome in panel.outcomes:
        for method in outcome.point.methods:
            if outcome.is_carried_by_few(outcome.point.settings.metric, method):
                places[method.label].append(outcome.point.value)
    named = [
        name + ("" if values == [None] else f" (at {', '.join(map(str, values))})") for name, values in places.items()
    ]
    advice = "The true mean may lie well above the interval; take more samples."
    return f"A few channels carry the mean of {', '.join(named)}. {advice}" if named else ""


def _differing_hardware(panel: Panel) -> str:
    listed = ", ".join(differing_aspects(panel))
    return f"The methods' hardware differs ({listed}), as the table of hardware shows." if listed else ""


def differing_stages(methods: Sequence[Method]) -> str:
    """Says so if the methods for single-antenna users end in different digital precoders, and is otherwise empty."""
    names = defaultdict(list)
    for method in methods:
        if method.kind is MULTI_USER and (stage := traits_of(method.beamformer).digital_scheme):
            names[stage].append(method.label)
    listed = "; ".join(f"{stage} in {', '.join(users)}" for stage, users in names.items())
    return f"The digital stages differ, and cause part of the differences: {listed}." if len(names) > 1 else ""
