"""From a kind's starts to a finished design: the one driver of every rate ascent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.ascent.search import search
from torchbf.ascent.turns import rescore
from torchbf.channels.multipath import Channel
from torchbf.checks import check_finite
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.hardware import Ends
from torchbf.kinds.base import DigitalTerms
from torchbf.kinds.link import Candidate, Link, beats
from torchbf.kinds.starts import Start

Entry: TypeAlias = Design | Candidate | Start
"""A start: a finished design, analog matrices with a rate that they reach, or a pair that may be good as it is."""


def solve(
    link: Link,
    ends: Ends,
    starts: Callable[[Ends], Sequence[Entry]],
    channel: Channel,
    power: Tensor,
    noise: Tensor,
    effort: float,
    warm: Candidate | None = None,
) -> Design:
    """Climb on plain phase shifters, and from there with any further hardware.

    Args:
        link: The channels outside the autograd graph, and their objective.
        ends: The hardware.
        starts: Gives the starts for plain hardware. No sample ends below a design or a rate among them.
        channel: The same channels, through which the digital stages get their gradients.
        power: Float64 ``(batch,)``.
        noise: Likewise.
        effort: Scales the number of steps.
        warm: From :func:`warm_candidate`. No sample ends below its analog stages.
    """
    kind, terms = link.kind, DigitalTerms(link.num_streams, power, noise, link.weights, link.power_constraint)

    def improve(
        hardware: Ends, given: Sequence[Any], warm: Candidate | None, complete: Callable[..., Design]
    ) -> Design:
        designs = [start for start in given if isinstance(start, Design)]
        with torch.no_grad():
            scored = [start for start in given if isinstance(start, Candidate)]
            scored += [link.score(d.analog_precoder, d.analog_combiner) for d in designs]  # type: ignore[arg-type]
            warm = None if warm is None else rescore(link, hardware, warm)
            pairs = [start for start in given if not isinstance(start, Design | Candidate)]
            best = search(link, hardware, scored, effort, warm, pairs)
        if not designs:
            return complete(channel, best.analog, *terms, delays=best.delays)
        # The search ranks by approximate digital stages. The finished designs have the last word.
        designs += [complete(channel, c.analog, *terms, delays=c.delays) for c in (best, warm) if c is not None]
        with torch.no_grad():
            rates = [kind.ranking_rate(channel, design, noise, link.weights) for design in designs]
        return best_design(designs, rates)

    plain = ends.map(Frontend.plain)
    design = improve(plain, starts(plain), warm if plain == ends else None, kind.complete)
    if plain == ends:
        return design
    assert design.analog_precoder is not None
    delays = ends.nearest_delays(design.analog_precoder, design.analog_combiner)
    return improve(
        ends, [replace(design, precoder_delays=delays[0], combiner_delays=delays[1])], warm, kind.between_chains
    )


def best_design(designs: Sequence[Design], rates: Sequence[Tensor]) -> Design:
    """For each sample of a flat batch, the first of the designs with the highest rate."""
    table = torch.stack(list(rates))
    return Design.chosen(designs, (~beats(table.amax(0), table)).to(torch.uint8).argmax(0))


def warm_candidate(start: Design, ends: Ends, channel: Channel, sample_axes: int) -> Candidate:
    """A caller's ``start`` as a flat batch that this hardware can set. It is not scored yet."""
    if not isinstance(start, Design):
        raise TypeError(f"start must be a Design, got {type(start).__name__}")
    batch = channel.shape[:-sample_axes]

    def flat(name: str, *sample: int) -> Tensor:
        given = getattr(start, name)
        if given is None or given.shape not in (sample, (*batch, *sample)):
            shape = None if given is None else tuple(given.shape)
            raise ValueError(f"start.{name} must have shape {(*batch, *sample)}, got {shape}")
        check_finite(f"start.{name}", given, len(sample))
        return given.detach().to(channel.device).expand(*batch, *sample).reshape(-1, *sample)

    def setting(side: str, frontend: Frontend, *antennas: int) -> tuple[Tensor, Tensor | None]:
        analog = frontend.wiring.project(flat(f"analog_{side}", *antennas, frontend.rf_chains).to(channel.dtype))
        delays = frontend.wiring.nearest_delays(analog)
        if delays is None or getattr(start, f"{side}_delays") is None:
            return analog, delays
        return analog, frontend.wiring.nearest_delays(analog, flat(f"{side}_delays", *delays.shape[1:]))

    receivers = (*channel.shape[-sample_axes:-3], channel.shape[-2])
    combiner, combiner_delays = (None, None) if ends.rx is None else setting("combiner", ends.rx, *receivers)
    precoder, precoder_delays = setting("precoder", ends.tx, channel.shape[-1])
    return Candidate(precoder, combiner, precoder.real.new_zeros(len(precoder)), precoder_delays, combiner_delays)
