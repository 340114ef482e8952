"""Where the ascent starts when an end has switches or delay lines."""

from __future__ import annotations

import functools

from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.functional.analog import coordinate_descent
from torchbf.functional.ascent.delay_pursuit import pursue_delays
from torchbf.functional.ascent.link import Candidate, Link
from torchbf.functional.ascent.objective import Objective
from torchbf.functional.ascent.schedule import SCOUT, SKETCH_SUBCARRIERS, alternate, rescore
from torchbf.functional.ascent.starts import amplified, equalize_users, strongest_beams
from torchbf.functional.ascent.switching import switches_from_beams
from torchbf.functional.covariance import transmit_covariance

_SWEEPS = 3


def hardware_start(link: Link, tx: Frontend, rx: Frontend | None, plain: Candidate, effort: float) -> Candidate:
    """The best start for unquantised hardware, scored on the whole band.

    Args:
        link: The channels and their objective.
        tx: The transmitter's hardware.
        rx: The receiver's, or None.
        plain: A good setting of the same ends with plain phase shifters.
        effort: Scales the number of steps.
    """
    ends = [end for end in (tx, rx) if end is not None]
    if any(end.connection == "dynamic" for end in ends):
        plain = _free_beams(link.sketch(SKETCH_SUBCARRIERS), tx, rx, plain, effort)
    links = [link]
    if link.weights is not None and tx.delays is not None:
        links.append(equalize_users(link))
    starts = (rescore(link, tx, set_hardware(each, tx, rx, plain)) for each in links)
    return functools.reduce(Candidate.or_better, starts)


def set_hardware(link: Link, tx: Frontend, rx: Frontend | None, beams: Candidate) -> Candidate:
    """Set the transmitter's switches or delays, and then the receiver's. The rate is not updated.

    ``beams`` are good ones for plain phase shifters, fully connected where an end has switches.
    """
    # Delay lines reach paths that the plain design gave up, so they are set for an ideal receiver.
    objective = link.transmitter(None if tx.delays else beams.combiner)
    precoder, precoder_delays = _set_end(objective, tx, beams.precoder)
    if rx is None or beams.combiner is None:
        return Candidate(precoder, None, beams.rate, precoder_delays)
    objective, combiner = link.receiver(precoder, precoder_delays), beams.combiner
    if tx.delays and rx.delays is None:
        wiring = without_switches(rx)
        covariance = transmit_covariance(objective.view, 1 / wiring.num_phase_shifters(combiner.shape[-2]))
        combiner = coordinate_descent(covariance, wiring, max_sweeps=_SWEEPS, backend=link.backend)
    combiner, combiner_delays = _set_end(objective, rx, combiner)
    return Candidate(precoder, combiner, beams.rate, precoder_delays, combiner_delays)


def _set_end(objective: Objective, frontend: Frontend, beams: Tensor) -> tuple[Tensor, Tensor | None]:
    if frontend.delays is not None:
        return pursue_delays(objective.view, frontend)
    if frontend.connection == "dynamic":
        return switches_from_beams(objective, beams, frontend)[0], None
    return beams, None


def _free_beams(sketch: Link, tx: Frontend, rx: Frontend | None, plain: Candidate, effort: float) -> Candidate:
    """The beams that the ends would form if their chains reached every antenna."""
    tx, rx = without_switches(tx), rx and without_switches(rx)
    starts = [(plain.precoder, plain.combiner), strongest_beams(amplified(sketch), tx, rx)]
    starts += [start for starter in sketch.kind.starts for start in starter(sketch, tx, rx, effort)]
    scouted = (alternate(sketch, tx, rx, Candidate(*start, plain.rate), SCOUT.scaled(effort)) for start in starts)
    return functools.reduce(Candidate.or_better, scouted)


def without_switches(frontend: Frontend) -> Frontend:
    """Plain phase shifters that reach every antenna that this hardware's chains can be connected to."""
    return Frontend(frontend.rf_chains) if frontend.connection == "dynamic" else frontend.plain()
