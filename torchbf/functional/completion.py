"""The best digital stages behind a pair of analog matrices."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel
from torchbf.checks import check_link
from torchbf.design import Design
from torchbf.functional.delay_phase import complete_behind_delays
from torchbf.functional.digital import digital_precoder, mmse_combiner
from torchbf.functional.gradients import transmitter_view
from torchbf.functional.linalg import identity_like
from torchbf.functional.products import apply_digital, effective_channel


@kernels.takes_backend
def complete_design(
    channel: Channel,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    num_streams: int,
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    *,
    precoder_delays: Tensor | None = None,
    combiner_delays: Tensor | None = None,
    power_constraint: str = "subcarrier",
    backend: str = "auto",
) -> Design:
    """The design with the best digital stages behind both analog matrices. Differentiable.

    Unlike step 2 of Algorithm 1, the precoder water-fills over what passes the analog combiner. The delays,
    ``(..., lines, chains)``, are those of a :class:`~torchbf.Design`.
    """
    delays = precoder_delays, combiner_delays
    check_link("subcarriers rx tx", channel, (analog_precoder, analog_combiner), power, noise, delays=delays)
    if precoder_delays is not None or combiner_delays is not None:

        def fully_digital(reduced: Tensor) -> Design:
            chains = identity_like(reduced)
            return complete_effective(reduced, chains, None, num_streams, power, noise, power_constraint)

        return complete_behind_delays(channel, analog_precoder, analog_combiner, *delays, fully_digital)
    effective = effective_channel(channel, analog_precoder)
    return complete_effective(effective, analog_precoder, analog_combiner, num_streams, power, noise, power_constraint)


def complete_effective(
    effective: Tensor,
    analog_precoder: Tensor,
    analog_combiner: Tensor | None,
    num_streams: int,
    power: float | Tensor,
    noise: float | Tensor,
    power_constraint: str = "subcarrier",
) -> Design:
    """:func:`complete_design` from ``H[k] V_RF`` alone, ``(..., subcarriers, rx, chains)``."""
    seen = effective
    if analog_combiner is not None:
        seen = transmitter_view(effective, analog_combiner)
    digital = digital_precoder(seen, analog_precoder, num_streams, power, noise, power_constraint=power_constraint)
    return with_mmse_combiner(
        Design(analog_precoder, digital, analog_combiner), apply_digital(effective, digital), noise
    )


def with_mmse_combiner(design: Design, received: Tensor, noise: float | Tensor) -> Design:
    """A design that lacks only its digital combiner, finished for what it delivers: ``received = H[k] V_t[k]``."""
    return replace(design, digital_combiner=mmse_combiner(received, design.analog_combiner, noise))
