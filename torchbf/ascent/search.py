"""Climbing the true rate over both ends, from coarse to fine.

The analog matrices are common to the band, so a few subcarriers already show where the optimum lies: most steps
are taken on such a sketch, and only the last on all subcarriers.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torch import Tensor

from torchbf import kernels
from torchbf.ascent.scouting import best_start
from torchbf.ascent.turns import SKETCH_SUBCARRIERS, alternate
from torchbf.frontend import Frontend
from torchbf.hardware import Ends
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import Start, dithered

_SEARCH = Schedule(rounds=3, steps=8, first_step=0.3, last_step=0.05, momentum=0.7, moves=50)
_POLISH = Schedule(rounds=1, steps=12, first_step=0.1, last_step=0.02, momentum=0.7, moves=12)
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
    scored = [link.score(*pair) for pair in ((analog_precoder, analog_combiner), *alternatives)]
    return search(link, Ends(tx, rx), scored, effort, rival)


def search(
    link: Link,
    ends: Ends,
    scored: Sequence[Candidate],
    effort: float,
    rival: Candidate | None = None,
    contenders: Sequence[Start] = (),
) -> Candidate:
    """:func:`ascend` from starts that have their rates. ``contenders`` skip the climb, and join for the last steps."""
    floor = functools.reduce(Candidate.or_better, scored)
    floor = Candidate(*floor[:3], *ends.nearest_delays(*floor[:2]))
    if effort == 0:
        others = [*(link.score(*pair) for pair in contenders), *([] if rival is None else [rival])]
        return functools.reduce(Candidate.or_better, others, floor)
    stages = sorted(ends.stages, key=lambda stage: -stage.rank)
    own = next((stage.schedule for stage in stages if stage.schedule), None)
    with kernels.default_backend(link.backend):
        start = best_start(link, ends.map(Frontend.unquantised), floor, effort)
        floor = floor.or_better(_explore(link, ends, start, own or link.kind.exploration, effort))
        best = _polish(link, ends, floor, [link.sketch(SKETCH_SUBCARRIERS).score(*pair) for pair in contenders], effort)
        if rival is None:
            return best
        # Short steps keep to the warm start's basin, which may be the better one although it starts lower.
        tracking = own or replace(link.kind.exploration, first_step=_TRACKING_STEP)
        return best.or_better(_polish(link, ends, rival, [_explore(link, ends, rival, tracking, effort)], effort))


def _explore(link: Link, ends: Ends, start: Candidate, schedule: Schedule, effort: float) -> Candidate:
    """Climb on sketches with free phases, and then with the true ones. The result has its rate on the whole band."""
    relaxed, combiner = ends.map(Frontend.unquantised), None if start.combiner is None else dithered(start.combiner)
    current = start._replace(precoder=dithered(start.precoder), combiner=combiner)
    current = alternate(link, relaxed, current, schedule.scaled(effort), sketched=True, rescored=relaxed == ends)
    if relaxed == ends:
        return current
    combiner = None if ends.rx is None or current.combiner is None else ends.rx.wiring.project(current.combiner)
    current = current._replace(combiner=combiner)
    return alternate(link, ends, current, _SEARCH.scaled(effort), sketched=True, rescored=True)


def _polish(link: Link, ends: Ends, floor: Candidate, found: Sequence[Candidate], effort: float) -> Candidate:
    """The last steps, on the whole band, from what seems best. They give its true rate, which must beat ``floor``."""
    leader = functools.reduce(Candidate.or_better, found, floor)
    return floor.or_better(alternate(link, ends, leader, _POLISH.scaled(effort)))
