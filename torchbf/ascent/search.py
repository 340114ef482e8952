"""Climbing the true rate over both ends, from coarse to fine.

The analog matrices are common to the band, so a few subcarriers already show where the optimum lies: most steps
are taken on such a sketch, and only the last on all subcarriers.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from torchbf import kernels
from torchbf.ascent.scouting import best_start
from torchbf.ascent.turns import alternate, rescore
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
    ends, best = Ends(tx, rx), link.score(analog_precoder, analog_combiner)
    for alternative in alternatives:
        best = best.or_better(link.score(*alternative))
    best = Candidate(*best[:3], *ends.nearest_delays(analog_precoder, analog_combiner))
    if effort == 0:
        return best if rival is None else best.or_better(rival)
    stages = sorted(ends.stages, key=lambda stage: -stage.rank)
    own = next((stage.schedule for stage in stages if stage.schedule), None)
    with kernels.default_backend(link.backend):
        start = best_start(link, ends.map(Frontend.unquantised), best, effort)
        best = _climb(link, ends, start, best, own or link.kind.exploration, effort)
        if rival is None:
            return best
        # Short steps keep to the warm start's basin, which may be the better one although it starts lower.
        tracking = own or replace(link.kind.exploration, first_step=_TRACKING_STEP)
        return best.or_better(_climb(link, ends, rival, rival, tracking, effort))


def _climb(link: Link, ends: Ends, start: Candidate, floor: Candidate, schedule: Schedule, effort: float) -> Candidate:
    """Climb on sketches with free phases, then with the true ones, and last on the whole band from the best so far."""
    relaxed, combiner = ends.map(Frontend.unquantised), None if start.combiner is None else dithered(start.combiner)
    current = start._replace(precoder=dithered(start.precoder), combiner=combiner)
    current = alternate(link, relaxed, current, schedule.scaled(effort), sketched=True)
    if relaxed != ends:
        combiner = None if ends.rx is None or current.combiner is None else ends.rx.wiring.project(current.combiner)
        current = alternate(link, ends, current._replace(combiner=combiner), _SEARCH.scaled(effort), sketched=True)
    best = floor.or_better(rescore(link, ends, current))
    return best.or_better(alternate(link, ends, best, _POLISH.scaled(effort)))
