"""How each method is drawn. Its class gives its colour and marker, so they are the same in every figure."""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchbf.experiments.schema import Method
from torchbf.solvers import Maximize

# A solver shares its look with its counterparts for other kinds of link. The markers tell them apart in greyscale.
_DIGITAL, _PAPER, _ASCENT = ("#000000", "o"), ("#0072b2", "s"), ("#d7191c", "*")
_UNFOLDED = ("#7b3294", "P")
FAMILIES: dict[str, tuple[str, str]] = {
    **dict.fromkeys(("FullyDigital", "MultiUserDigital", "MultiUserMimoDigital", "Reference"), _DIGITAL),
    **dict.fromkeys(("CoordinateDescent", "MultiUserHybrid"), _PAPER),
    **dict.fromkeys(("RateAscent", "MultiUserRateAscent", "MultiUserMimoAscent"), _ASCENT),
    **dict.fromkeys(("UnfoldedAscent", "MultiUserUnfoldedAscent"), _UNFOLDED),
    "AltMin": ("#009e73", "^"),
    "AltMin phase-extraction": ("#e69f00", "v"),
    "Asymptotic": ("#cc79a7", "D"),
    "EigenPhase": ("#8c510a", "d"),
    "OrthogonalMatchingPursuit": ("#56b4e9", "<"),
    "BlockDiagonalization": ("#009e73", "^"),
    **dict.fromkeys(
        ("CodebookSelection", "MultiUserCodebookSelection", "MultiUserMimoCodebookSelection"), ("#b2182b", "8")
    ),
    "GraphNetwork": ("#7f7f7f", "h"),
    "Perceptron": ("#9a9a00", "p"),
    "UnfoldedWmmse": ("#e69f00", "v"),
    "BFNN": ("#cc79a7", "D"),
    "ManNet": ("#00626b", ">"),
    "MDGNN": ("#00626b", ">"),
    "PilotNetwork": ("#7b3294", "X"),
    **dict.fromkeys(("BeamSweep", "MultiUserBeamSweep"), ("#7f7f7f", "v")),
    "GaussianMixture": ("#0072b2", "s"),
    "LeastSquares": ("#8c510a", "d"),
    "LinearMmse": ("#e69f00", "D"),
    "SimultaneousOmp": ("#56b4e9", "<"),
    "SparseBayesian": ("#009e73", "^"),
}
SPARE_COLORS = ("#7b3294", "#009e73", "#e69f00", "#56b4e9", "#cc79a7", "#8c510a", "#7f7f7f", "#9a9a00", "#0072b2")
SPARE_MARKERS = "X^vD<>phPdsH8"
_LINES = ("-", "--", ":", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (7, 2)))
_FILLS = ("none", "full", "left", "top", "right", "bottom")


@dataclass(frozen=True)
class Look:
    """Matplotlib's properties of one curve, and whether it is to stand out."""

    color: str
    marker: str
    linestyle: Any = "-"
    fillstyle: str = "none"
    highlight: bool = False


def looks_of(beamformers: Sequence[nn.Module], highlighted: Sequence[bool] = ()) -> list[Look]:
    """A distinct look for each beamformer of one plot.

    Those of one class differ in their line and in their marker's filling. A class that ``FAMILIES`` lacks gets a
    colour and a marker that are still free. Unless one is ``highlighted``, the rate ascent stands out.
    """
    known = [FAMILIES.get(_family(beamformer)) for beamformer in beamformers]
    colors, markers = ({pair[part] for pair in known if pair} for part in (0, 1))
    spare = zip(
        itertools.cycle([color for color in SPARE_COLORS if color not in colors] or SPARE_COLORS),
        itertools.cycle([marker for marker in SPARE_MARKERS if marker not in markers]),
    )
    looks, seen = [], Counter[tuple[str, str]]()
    for index, found in enumerate(known):
        pair = found or next(spare)
        variant = seen[pair] % len(_LINES)
        seen[pair] += 1
        highlight = highlighted[index] if any(highlighted) else pair == _ASCENT
        looks.append(Look(*pair, _LINES[variant], _FILLS[variant], highlight))
    return looks


def method_looks(methods: Sequence[Method]) -> list[Look]:
    """:func:`looks_of` the methods of a comparison, with each one's own ``style`` on top."""
    looks = looks_of([method.beamformer for method in methods], [method.highlight for method in methods])
    chosen = [dataclasses.asdict(method.style) if method.style else {} for method in methods]
    return [
        dataclasses.replace(look, **{key: value for key, value in style.items() if value is not None})
        for look, style in zip(looks, chosen, strict=True)
    ]


def legend_name(method: Method) -> str:
    """What a legend calls a method."""
    return f"{method.label} (beyond the paper)" if method.extra else method.label


def _family(beamformer: nn.Module) -> str:
    """A solver that works on an estimate goes by its estimator, and a fully digital search by its base."""
    if isinstance(beamformer, Maximize) and FAMILIES.get(family := _family(beamformer.base)) == _DIGITAL:
        return family
    kind = type(getattr(beamformer, "estimator", beamformer))
    if not kind.__module__.startswith("torchbf."):
        return ""
    variant = f"{kind.__name__} {getattr(beamformer, 'variant', '')}"
    return variant if variant in FAMILIES else kind.__name__
