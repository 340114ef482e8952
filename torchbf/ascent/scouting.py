"""Choosing, among the starts of the kind of link and of the hardware, the one to climb from."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from torchbf.ascent.turns import SKETCH_SUBCARRIERS, alternate, rescore
from torchbf.frontend import Frontend
from torchbf.hardware import Ends, stage_of
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import FRONTEND_STARTS, Start, amplified, strongest_beams

_SCOUT = Schedule(rounds=2, steps=6, first_step=1.2, last_step=0.2, momentum=0.6)


def best_start(link: Link, ends: Ends, first: Candidate, effort: float) -> Candidate:
    """Where to climb from on unquantised ``ends``, given a good setting of their plain form."""
    sketch, plain, free = link.sketch(SKETCH_SUBCARRIERS), ends.map(Frontend.plain), ends.free()
    if ends == plain:
        own = dict.fromkeys(starter for stage in ends.stages for starter in stage.starters)
        starts = [
            start for find in (*link.kind.starts, *own, *FRONTEND_STARTS) for start in find(sketch, *ends, effort)
        ]
        if starts:
            return _scout(sketch, ends, first, starts, effort)
        # At low SNR the paper's columns coincide, and a repeated column has no gradient that would move it.
        return sketch.score(*first[:2]).or_better(sketch.score(*strongest_beams(amplified(sketch), *ends)))
    beams = first
    if free != plain:
        starts = [start for find in link.kind.starts for start in find(sketch, *free, effort)]
        beams = _scout(sketch, free, first, [strongest_beams(amplified(sketch), *free), *starts], effort)
    settings = (rescore(link, ends, set_up(each, ends, beams)) for each in stage_of(ends.tx).start_links(link))
    return first.or_better(functools.reduce(Candidate.or_better, settings))


def _scout(sketch: Link, ends: Ends, first: Candidate, starts: Iterable[Start], effort: float) -> Candidate:
    """Take a few steps from every start, and keep the one that leads."""
    candidates = (Candidate(*start, first.rate) for start in (first[:2], *starts))
    scouted = (alternate(sketch, ends, candidate, _SCOUT.scaled(effort)) for candidate in candidates)
    return functools.reduce(Candidate.or_better, scouted)


def set_up(link: Link, ends: Ends, beams: Candidate) -> Candidate:
    """Start the transmitter and then the receiver, from good beams for ``ends.free()``. The rate is not updated."""
    tx = stage_of(ends.tx)
    combiner = tx.keeps(beams.combiner)
    precoder, precoder_delays = tx.start(link.transmitter(combiner), beams.precoder)
    if ends.rx is None:
        return Candidate(precoder, None, beams.rate, precoder_delays)
    combiner, combiner_delays = stage_of(ends.rx).start(link.receiver(precoder, precoder_delays), combiner)
    return Candidate(precoder, combiner, beams.rate, precoder_delays, combiner_delays)
