"""With one end fixed, the other works on a channel with a row for each RF chain, so the ends take turns."""

from __future__ import annotations

from torchbf.hardware import Ends, stage_of
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule

SKETCH_SUBCARRIERS = 8


def alternate(link: Link, ends: Ends, start: Candidate, schedule: Schedule, sketched: bool = False) -> Candidate:
    """Follow a schedule from ``start``. If ``sketched``, each turn looks at a few subcarriers, and at other ones."""
    (precoder, combiner, rate, tx_delays, rx_delays), tx = start, stage_of(ends.tx)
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
    return Candidate(precoder, combiner, rate, tx_delays, rx_delays)


def rescore(link: Link, ends: Ends, candidate: Candidate) -> Candidate:
    """The candidate, delays included, with its rate on this link."""
    objective = link.transmitter(candidate.combiner, candidate.combiner_delays)
    objective = stage_of(ends.tx).behind(objective, candidate.precoder_delays, link.band)
    return candidate._replace(rate=objective(candidate.precoder)[0])
