"""What the hardware of a link consumes, and the rate that it gives for that."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchbf.channels.multipath import Channel, check_channel
from torchbf.checks import check_count, check_number
from torchbf.design import Design, reminds_of_noise
from torchbf.frontend import Frontend, check_frontend
from torchbf.kinds import KINDS, SINGLE_USER, LinkKind
from torchbf.kinds.feasibility import check_end


@dataclass(frozen=True)
class PowerModel:
    """The power in watts that each component draws, whatever it carries.

    The defaults and the way of counting are those of the public code WillysMa/SW-HBF_design_with_beam_squint, for
    sub-terahertz bands. Published figures differ tenfold with the band and the technology, so put in your own.

    Args:
        power_amplifier: One for each transmit antenna. It includes the radiated power.
        low_noise_amplifier: One for each receive antenna.
        rf_chain: The mixer, oscillator, filter and baseband amplifier of a chain, without its converters.
        dac: Two for each transmit chain, for the in-phase and the quadrature part.
        adc: Two for each receive chain.
        phase_shifter: One figure, or the figures at 1, 2, 3, … bits. The last holds for any finer resolution,
            unlimited included. The default at 3 bits is midway between the source's at 2 and 4.
        switch: One for each antenna of dynamic subarrays.
        delay_line: One true-time delay line.
        splitter: A splitter or combiner. Each chain has one, and each delay line. Where all chains reach every
            antenna, so has each antenna.
        baseband: A fixed load for each transmitter and each receiver, which the source leaves out.
        converter_bits: The resolution at which ``dac`` and ``adc`` hold. The source states none, so 8 is our choice.
    """

    power_amplifier: float = 0.268
    low_noise_amplifier: float = 0.136
    rf_chain: float = 0.045
    dac: float = 0.560
    adc: float = 0.560
    phase_shifter: float | Sequence[float] = (0.010, 0.021, 0.0315, 0.042)
    switch: float = 0.005
    delay_line: float = 0.285
    splitter: float = 0.0195
    baseband: float = 0.0
    converter_bits: int = 8

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name == "phase_shifter" and isinstance(value, Sequence) and value:
                value = tuple(check_number(field.name, figure, allow_zero=True) for figure in value)
            elif field.name == "converter_bits":
                value = check_count(field.name, value)
            else:
                value = check_number(field.name, value, allow_zero=True)
            object.__setattr__(self, field.name, value)

    def _with_bits(self, dac: int | None = None, adc: int | None = None) -> PowerModel:
        """The figures for converters of these resolutions. Each bit doubles a converter's power, by Walden's rule."""
        given = {name: bits for name, bits in (("dac", dac), ("adc", adc)) if bits is not None}
        factors = {name: 2.0 ** (check_count(name, bits) - self.converter_bits) for name, bits in given.items()}
        changes: dict[str, Any] = {name: getattr(self, name) * factor for name, factor in factors.items()}
        return dataclasses.replace(self, **changes)

    def transmitter(self, antennas: int, frontend: Frontend | None = None) -> dict[str, float]:
        """A transmitter's watts for each kind of component. A ``frontend`` of None is fully digital."""
        return self._end(antennas, frontend, "power_amplifier", "dac")

    def receiver(self, antennas: int, frontend: Frontend | None = None) -> dict[str, float]:
        """A receiver's watts for each kind of component. A ``frontend`` of None is fully digital."""
        return self._end(antennas, frontend, "low_noise_amplifier", "adc")

    def consumed_power(
        self, num_tx: int, num_rx: int, tx: Frontend | None = None, rx: Frontend | None = None, users: int = 1
    ) -> float:
        """The watts of a transmitter and of ``users`` receivers with ``num_rx`` antennas each."""
        receivers = check_count("users", users, minimum=0) * sum(self.receiver(num_rx, rx).values())
        return sum(self.transmitter(num_tx, tx).values()) + receivers

    def link_power(self, kind: LinkKind, shape: Sequence[int], tx: Frontend | None, rx: Frontend | None) -> float:
        """:meth:`consumed_power` for a channel of this kind and shape."""
        num_rx = shape[-2] if "rx" in kind.axes else 1
        return self.consumed_power(shape[-1], num_rx, tx, rx, kind.num_users(shape) or 1)

    def _end(self, antennas: int, frontend: Frontend | None, amplifier: str, converter: str) -> dict[str, float]:
        check_count("antennas", antennas)
        chains = antennas if frontend is None else check_frontend("frontend", frontend).rf_chains
        counts = {amplifier: antennas, "rf_chain": chains, converter: 2 * chains, "baseband": 1}
        if frontend is None:
            return {name: count * getattr(self, name) for name, count in counts.items()}
        counts |= frontend.wiring.components(antennas)
        figures = self.phase_shifter if isinstance(self.phase_shifter, Sequence) else (self.phase_shifter,)
        shifters = frontend.num_phase_shifters(antennas) * figures[: frontend.phase_bits][-1]
        return {name: count * getattr(self, name) for name, count in counts.items()} | {"phase_shifter": shifters}


@reminds_of_noise
def energy_efficiency(
    channel: Channel,
    design: Design,
    noise: float | Tensor = 1.0,
    *,
    tx: Frontend | None = None,
    rx: Frontend | None = None,
    model: PowerModel | None = None,
    bandwidth: float = 1.0,
) -> Tensor:
    """The rate over the power that both ends consume, in bit/s/Hz for each watt. Differentiable.

        ${B Σ_u R_u} / {P_t + U P_r}$

    $R_u$ is the rate of user $u$ of $U$, and $B$ is ``bandwidth``. A single link has $U = 1$. $P_t$ and $P_r$ are the
    watts that the :class:`PowerModel` counts for the transmitter and for one receiver.

    Args:
        channel: ``(..., subcarriers, rx, tx)``, or that of the design's kind of link.
        design: Carries the transmit power.
        noise: A float or ``(...)``. Leaving it out for a design that was made for another noise gives a warning.
        tx: The transmitter's hardware, which a design does not show in full. None is fully digital.
        rx: The receiver's.
        model: The components' figures; None is ``PowerModel()``.
        bandwidth: In Hz. If it is given, the result is in bits for each joule.

    Returns:
        One value for each sample, ``(...)``.

    Raises:
        ValueError: If the design is not a setting of this hardware.

    Examples:
        Two chains give less rate than 16, but more for each watt.

        >>> import torchbf
        >>> h, tx = torchbf.ClusteredChannel(16, 2, 4).sample(1, seed=0), torchbf.Frontend(2)
        >>> hybrid = torchbf.energy_efficiency(h, torchbf.CoordinateDescent(1, tx)(h), tx=tx)
        >>> digital = torchbf.energy_efficiency(h, torchbf.FullyDigital(1)(h))
        >>> bool(hybrid > 2 * digital)
        True
    """
    check_channel(channel)
    if not isinstance(design, Design):
        raise TypeError(f"design must be a Design, got {type(design).__name__}")
    kind = KINDS[design.kind] if design.kind else SINGLE_USER
    rate = kind.rate(channel, design, noise)
    for end, frontend, analog in (("tx", tx, design.analog_precoder), ("rx", rx, design.analog_combiner)):
        if frontend is not None:
            check_end("the link", design, end, check_frontend(end, frontend))
        elif analog is not None:
            raise ValueError(
                f"the design is hybrid at {end}, so its consumed power needs that hardware: {end}=Frontend(…)"
            )
    watts = (model or PowerModel()).link_power(kind, channel.shape, tx, rx)
    return rate * (check_number("bandwidth", bandwidth) / check_number("the consumed power", watts))
