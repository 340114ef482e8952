"""What the ascents of all kinds of link do once an end has switches or delay lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel
from torchbf.checks import check_finite
from torchbf.delay_lines import bound_delays
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.ascent import Link, ascend
from torchbf.functional.ascent.link import Candidate
from torchbf.functional.ascent.schedule import rescore
from torchbf.functional.ascent.steps import beats
from torchbf.functional.delay_phase import complete_behind_delays, no_delays


def improve_on_plain(
    link: Link,
    tx: Frontend,
    rx: Frontend | None,
    plain: Design,
    channel: Channel,
    power: Tensor,
    noise: Tensor,
    effort: float,
    warm: Candidate | None = None,
) -> Design:
    """Use the switches and delay lines. No sample ends below ``plain``, or below the analog stages of ``warm``.

    Args:
        link: The channels outside the autograd graph, and their objective.
        tx: The transmitter's hardware.
        rx: The receiver's, or None.
        plain: The ascent's design for ``tx.plain()`` and ``rx.plain()``.
        channel: The same channels, through which the digital stages get their gradients.
        power: Float64 ``(batch,)``.
        noise: Likewise.
        effort: Scales the number of steps.
        warm: A warm start from :func:`warm_candidate`.
    """
    assert plain.analog_precoder is not None

    def fully_digital(reduced: Tensor) -> Design:
        return link.kind.reference(reduced, link.num_streams, power, noise, link.weights, link.power_constraint)

    with kernels.default_backend(link.backend):
        with torch.no_grad():
            warm = None if warm is None else rescore(link, tx, warm)
            best = ascend(link, tx, rx, plain.analog_precoder, plain.analog_combiner, effort, warm)
        delays = no_delays(plain.analog_precoder, tx), no_delays(plain.analog_combiner, rx)
        designs = [replace(plain, precoder_delays=delays[0], combiner_delays=delays[1])]
        designs += [
            complete_behind_delays(channel, c.precoder, c.combiner, c.precoder_delays, c.combiner_delays, fully_digital)
            for c in (best, warm)
            if c is not None
        ]
        # The ascent ranks by approximate digital stages. The finished designs have the last word.
        with torch.no_grad():
            rates = [link.kind.rate(channel, design, noise, link.weights) for design in designs]
    return best_design(designs, rates)


def best_design(designs: Sequence[Design], rates: Sequence[Tensor]) -> Design:
    """For each sample of a flat batch, the first of the designs with the highest rate."""
    table = torch.stack(list(rates))
    winner = (~beats(table.amax(0), table)).to(torch.uint8).argmax(0)
    return Design.cat(designs)[winner * len(winner) + torch.arange(len(winner), device=winner.device)]


def warm_candidate(
    start: Design, precoder: Tensor, combiner: Tensor | None, tx: Frontend, rx: Frontend | None
) -> Candidate:
    """A warm start's feasible, flat analog matrices with its delays, made feasible too. It is not scored yet."""
    precoder_delays = _warm_delays("precoder_delays", start, precoder, tx)
    combiner_delays = _warm_delays("combiner_delays", start, combiner, rx)
    return Candidate(precoder, combiner, precoder.real.new_zeros(len(precoder)), precoder_delays, combiner_delays)


def _warm_delays(name: str, start: Design, analog: Tensor | None, frontend: Frontend | None) -> Tensor | None:
    zeros, given = no_delays(analog, frontend), getattr(start, name)
    if frontend is None or zeros is None or given is None:
        return zeros
    if given.shape[-2:] != zeros.shape[-2:] or given.numel() not in (zeros.numel(), zeros.shape[1:].numel()):
        raise ValueError(f"start.{name} has shape {tuple(given.shape)}, which does not fit {frontend}")
    check_finite(f"start.{name}", given, 2)
    return zeros + bound_delays(given.detach().to(zeros), frontend.max_delay).reshape(-1, *zeros.shape[1:])
