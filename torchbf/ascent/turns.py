"""With one end fixed, the other works on a channel with a row for each RF chain, so the ends take turns."""

from __future__ import annotations

from collections.abc import Iterator

from torchbf.hardware import Ends, stage_of
from torchbf.kernels.problem import Turn
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule

SKETCH_SUBCARRIERS = 8


def alternate(
    link: Link, ends: Ends, start: Candidate, schedule: Schedule, sketched: bool = False, rescored: bool = False
) -> Candidate:
    """Follow a schedule from ``start``. If ``sketched``, each turn looks at a few subcarriers, and at other ones.

    The rate is that of the last turn, or if ``rescored`` that of :func:`rescore`.
    """
    (precoder, combiner, rate, tx_delays, rx_delays), tx = start, stage_of(ends.tx)
    if schedule.rounds and _only_climb(ends, start) and (twin := link.compiled_turns(precoder, combiner)):
        only_rating = [Turn(False, ends.tx, slice(None))] if rescored else []
        return Candidate(*twin([*_turns(link, ends, schedule, sketched), *only_rating]))
    for turn in range(schedule.rounds):
        part = link.sketch(SKETCH_SUBCARRIERS, turn) if sketched else link
        objective = part.transmitter(combiner, rx_delays)
        precoder, tx_delays, rate = tx.step(objective, precoder, tx_delays, part.band, schedule, turn)
        if ends.rx is not None and combiner is not None:
            objective = part.receiver(precoder, tx_delays)
            combiner, rx_delays, rate = stage_of(ends.rx).step(
                objective, combiner, rx_delays, part.band, schedule, turn
            )
            rate = link.kind.pooled(rate)
    found = Candidate(precoder, combiner, rate, tx_delays, rx_delays)
    return rescore(link, ends, found) if rescored else found


def _only_climb(ends: Ends, start: Candidate) -> bool:
    """Whether both ends do nothing but climb, from matrices that have their chains."""
    return all(
        end is not None and analog is not None and analog.shape[-1] == end.rf_chains and stage_of(end).only_climbs
        for end, analog in zip(ends, start[:2], strict=True)
    ) and all(delays is None for delays in start[3:])


def _turns(link: Link, ends: Ends, schedule: Schedule, sketched: bool) -> Iterator[Turn]:
    assert ends.rx is not None
    for turn in range(schedule.rounds):
        chosen, sizes = link.sketched(SKETCH_SUBCARRIERS, turn) if sketched else slice(None), schedule.step_sizes(turn)
        yield Turn(False, ends.tx, chosen, sizes, schedule.momentum)
        yield Turn(True, ends.rx, chosen, sizes, schedule.momentum)


def rescore(link: Link, ends: Ends, candidate: Candidate) -> Candidate:
    """The candidate, delays included, with its rate on this link."""
    if _only_climb(ends, candidate):
        return link.score(*candidate[:2])
    objective = link.transmitter(candidate.combiner, candidate.combiner_delays)
    objective = stage_of(ends.tx).behind(objective, candidate.precoder_delays, link.band)
    return candidate._replace(rate=objective(candidate.precoder)[0])
