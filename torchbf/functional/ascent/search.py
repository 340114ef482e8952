"""Climbing the true rate over both ends, from coarse to fine.

The analog matrices are common to the band, so a few subcarriers already show where the optimum lies: most steps
are taken on such a sketch, and only the last on all subcarriers.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.ascent.hardware_starts import hardware_start
from torchbf.functional.ascent.link import Candidate, Link
from torchbf.functional.ascent.schedule import (
    DELAY,
    POLISH,
    SCOUT,
    SEARCH,
    SETTLE,
    SKETCH_SUBCARRIERS,
    SWITCH,
    Stage,
    alternate,
    rescore,
)
from torchbf.functional.ascent.starts import FRONTEND_STARTS, Start, amplified, dithered, strongest_beams
from torchbf.functional.delay_phase import no_delays
from torchbf.functional.phases import project_analog

_TRACKING_STEP = 0.3


def ascend(
    link: Link,
    tx: Frontend,
    rx: Frontend | None,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    effort: float = 1.0,
    rival: Candidate | None = None,
    *,
    alternatives: Iterable[Start] = (),
) -> Candidate:
    """Improve a feasible pair of analog matrices. No sample ends below it, or below ``rival``.

    Where an end has switches or delay lines, the pair should be a good one for its ``plain()`` form.

    Args:
        link: The channels and their objective.
        tx: The transmitter's hardware.
        rx: The receiver's; None where there is no analog combiner.
        analog_precoder: ``(batch, tx, chains)``.
        analog_combiner: ``(batch, rx, chains)`` or None.
        effort: Scales the number of steps.
        rival: A warm start: another feasible pair, scored on ``link``. It gets a climb of its own.
        alternatives: Further feasible pairs. Each sample's best stands in for the given one.
    """
    best, warm_start = link.score(analog_precoder, analog_combiner), rival
    for alternative in alternatives:
        best = best.or_better(link.score(*alternative))
    best = best._replace(precoder_delays=no_delays(analog_precoder, tx), combiner_delays=no_delays(analog_combiner, rx))
    if effort == 0:
        return best if warm_start is None else best.or_better(warm_start)
    if tx.is_plain and (rx is None or rx.is_plain):
        start = _best_start(link, tx.unquantised(), rx and rx.unquantised(), best, effort)
    else:
        start = best.or_better(hardware_start(link, tx.unquantised(), rx and rx.unquantised(), best, effort))
    stage = _main_stage(link, tx, rx)
    best = _climb(link, tx, rx, start, best, stage, effort)
    if warm_start is None:
        return best
    # Short steps keep to the warm start's basin, which may be the better one although it starts lower.
    tracking = replace(stage, first_step=_TRACKING_STEP) if stage is link.kind.exploration else stage
    return best.or_better(_climb(link, tx, rx, warm_start, warm_start, tracking, effort))


def _main_stage(link: Link, tx: Frontend, rx: Frontend | None) -> Stage:
    """The stage with free phases that suits the hardware."""
    ends = [end for end in (tx, rx) if end is not None]
    if any(end.delays for end in ends):
        return DELAY
    if any(end.connection == "dynamic" for end in ends):
        return SWITCH
    return SETTLE if any(end.connection == "partial" or end.phase_bits for end in ends) else link.kind.exploration


def _best_start(link: Link, tx: Frontend, rx: Frontend | None, first: Candidate, effort: float) -> Candidate:
    """Take a few steps on the sketch from every start, and keep the one that leads."""
    sketch, stage = link.sketch(SKETCH_SUBCARRIERS), SCOUT.scaled(effort)
    starts = [start for starter in (*link.kind.starts, *FRONTEND_STARTS) for start in starter(sketch, tx, rx, effort)]
    if not starts:
        # At low SNR the paper's columns coincide, and a repeated column has no gradient that would move it.
        distinct = sketch.score(*strongest_beams(amplified(sketch), tx, rx))
        return sketch.score(first.precoder, first.combiner).or_better(distinct)
    best = alternate(sketch, tx, rx, first, stage)
    for start in starts:
        best = best.or_better(alternate(sketch, tx, rx, Candidate(*start, best.rate), stage))
    return best


def _climb(
    link: Link, tx: Frontend, rx: Frontend | None, start: Candidate, floor: Candidate, stage: Stage, effort: float
) -> Candidate:
    """Climb on sketches with free phases, then with quantised ones, and last on the whole band from the best so far."""
    current = start._replace(
        precoder=dithered(start.precoder), combiner=None if start.combiner is None else dithered(start.combiner)
    )
    current = alternate(link, tx.unquantised(), rx and rx.unquantised(), current, stage.scaled(effort), sketched=True)
    if tx.phase_bits or (rx is not None and rx.phase_bits):
        combiner = None if rx is None or current.combiner is None else project_analog(current.combiner, rx)
        current = alternate(link, tx, rx, current._replace(combiner=combiner), SEARCH.scaled(effort), sketched=True)
    best = floor.or_better(rescore(link, tx, current))
    return best.or_better(alternate(link, tx, rx, best, POLISH.scaled(effort)))
