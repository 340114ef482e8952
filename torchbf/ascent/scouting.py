"""Choosing, among the starts of the kind of link and of the hardware, the one to climb from."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import torch

from torchbf.ascent.turns import SKETCH_SUBCARRIERS, alternate, rescore
from torchbf.frontend import Frontend
from torchbf.hardware import Ends, stage_of
from torchbf.kernels.thresholds import IMPROVEMENT
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.starts import FRONTEND_STARTS, Start, amplified, strongest_beams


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
    """Take a few steps from every start, and drop the weak ones after each of the kind's heats."""
    field = [Candidate(*start, first.rate) for start in (first[:2], *starts)]
    for schedule, places in sketch.kind.heats:
        field = _leaders([alternate(sketch, ends, entrant, schedule.scaled(effort)) for entrant in field], places)
    return field[0]


def _leaders(field: list[Candidate], places: int) -> list[Candidate]:
    """Each sample's best candidates. Of those that differ only by rounding, the earlier stays."""
    if places == 1:
        return [functools.reduce(Candidate.or_better, field)]
    rates = torch.stack([entrant.rate for entrant in field])
    grades = (rates / rates.amax(0).clamp(min=torch.finfo(rates.dtype).tiny) / IMPROVEMENT).round()
    order = grades.argsort(dim=0, descending=True, stable=True)
    samples = torch.arange(rates.shape[1], device=rates.device)
    stacked = [None if parts[0] is None else torch.stack(parts) for parts in zip(*field, strict=True)]
    return [Candidate._make(part if part is None else part[row, samples] for part in stacked) for row in order[:places]]


def set_up(link: Link, ends: Ends, beams: Candidate) -> Candidate:
    """Start the transmitter and then the receiver, from good beams for ``ends.free()``. The rate is not updated."""
    tx = stage_of(ends.tx)
    combiner = tx.keeps(beams.combiner)
    precoder, precoder_delays = tx.start(link.transmitter(combiner), beams.precoder)
    if ends.rx is None:
        return Candidate(precoder, None, beams.rate, precoder_delays)
    combiner, combiner_delays = stage_of(ends.rx).start(link.receiver(precoder, precoder_delays), combiner)
    return Candidate(precoder, combiner, beams.rate, precoder_delays, combiner_delays)
