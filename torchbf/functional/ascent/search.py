"""Climbing the true rate over both ends, from coarse to fine.

The analog matrices are common to the band, so a few subcarriers already show where the optimum lies: most steps
are taken on such a sketch, and only the last on all subcarriers.
"""

from __future__ import annotations

from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.ascent.link import Candidate, Link
from torchbf.functional.ascent.schedule import POLISH, SCOUT, SEARCH, SETTLE, SKETCH_SUBCARRIERS, alternate
from torchbf.functional.ascent.starts import FRONTEND_STARTS, amplified, strongest_beams
from torchbf.functional.phases import project_analog


def ascend(
    link: Link,
    tx: Frontend,
    rx: Frontend | None,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    effort: float = 1.0,
    rival: Candidate | None = None,
) -> Candidate:
    """Improve a feasible pair of analog matrices. No sample ends below it, or below ``rival``.

    Args:
        link: The channels and their objective.
        tx: The transmitter's hardware.
        rx: The receiver's; None where there is no analog combiner.
        analog_precoder: ``(batch, tx, chains)``.
        analog_combiner: ``(batch, rx, chains)`` or None.
        effort: Scales the number of steps.
        rival: A warm start: another feasible pair, scored on ``link``.
    """
    first, warm_start = link.score(analog_precoder, analog_combiner), rival
    best = first if warm_start is None else first.or_better(warm_start)
    if effort == 0:
        return best
    climbed = _climb(link, tx, rx, _best_start(link, tx.unquantised(), rx and rx.unquantised(), first, effort), effort)
    best = best.or_better(climbed)
    return best.or_better(alternate(link, tx, rx, best, POLISH.scaled(effort)))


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


def _climb(link: Link, tx: Frontend, rx: Frontend | None, start: Candidate, effort: float) -> Candidate:
    """Climb on sketches with free phases, then with quantised ones. The result is scored on the whole band."""
    ends = [end for end in (tx, rx) if end is not None]
    has_subarrays, quantised = any(end.connection == "partial" for end in ends), any(end.phase_bits for end in ends)
    stage = SETTLE if has_subarrays or quantised else link.kind.exploration
    current = alternate(link, tx.unquantised(), rx and rx.unquantised(), start, stage.scaled(effort), sketched=True)
    if quantised:
        combiner = None if rx is None or current.combiner is None else project_analog(current.combiner, rx)
        current = alternate(link, tx, rx, current._replace(combiner=combiner), SEARCH.scaled(effort), sketched=True)
    return link.score(current.precoder, current.combiner)
