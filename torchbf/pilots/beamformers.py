"""Beamformers that know the channel only from pilots. Their subclasses are handed the measurements alone."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchbf import functional
from torchbf.beamformer import HybridBeamformer, MultiUserBeamformer
from torchbf.channels.multipath import Channel
from torchbf.checks import broadcast_positive, check_choice
from torchbf.design import Design
from torchbf.functional.completion import complete_effective
from torchbf.functional.multi_user import MULTI_USER_SCHEMES
from torchbf.functional.scheduling import users_that_fit
from torchbf.functional.sounding import Generators, Measurements, add_pilot_noise
from torchbf.pilots.sounding import Sounding


class PilotBeamformer(HybridBeamformer):
    """A single-user beamformer that sees only pilots. Subclasses write :meth:`beams`.

    One more noisy frame is heard through the chosen analog stages, and the digital stages are the best ones for
    what it shows. The receiver is told its combiners without error.

    Args:
        sounding: The pilots, and the hardware at both ends.
        num_streams: Data streams on each subcarrier.
    """

    link_kind = "single-user"

    power_constraint: str = "subcarrier"
    """What the digital stage keeps to: "subcarrier", or "total" to bound only the mean power over subcarriers."""

    def __init__(self, sounding: Sounding, num_streams: int) -> None:
        super().__init__(num_streams, _check_sounding(sounding).frontend, sounding.rx)
        self.sounding, self.num_tx = sounding, sounding.antennas

    @classmethod
    def _routes(cls, keys: list[str], is_own: bool, given: Callable[[str], Any]) -> list[list[str]]:
        return super()._routes(keys, is_own, given) + _in_sounding(keys, ("tx", "rx", "codebook", "rx_codebook"))

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        self.sounding.check_sizes(rx, tx)

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        *,
        pilot_power: float | Tensor | None = None,
        generator: Generators = None,
    ) -> Design:
        """Sound the channel and design the link.

        Args:
            channel: The true channel, ``(..., subcarriers, rx, tx)``, or a Multipath.
            power: Transmit power per subcarrier, linear: a float, or a tensor that broadcasts to ``(...)``.
            noise: Noise variance, in the same form and unit.
            pilot_power: In the same form and unit; None is ``power``.
            generator: For the pilots' noise: one generator, a list with one for each sample, or None.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        variance = _pilot_noise(channel, power, noise, pilot_power)
        with self._solving(channel):
            measurements = replace(self.sounding(flat, variance, generator), shrink=False)
            precoder, combiner = self.beams(measurements, power, noise)
            precoder = _check_beams(self, "precoder", precoder, flat, (flat.shape[-1], self.tx.rf_chains))
            if self.rx is not None:
                combiner = _check_beams(self, "combiner", combiner, flat, (flat.shape[-2], self.rx.rf_chains))
            # The stages read only the part of this frame in the combiner's range, which its chains can send.
            heard = add_pilot_noise(functional.effective_channel(flat, precoder), precoder, variance, generator)
            design = complete_effective(
                heard, precoder, combiner, self.num_streams, power, noise, self.power_constraint
            )
        return self._finish(design, channel)

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        """The analog precoder ``(batch, tx, chains)``, and the analog combiner or None.

        ``power`` and ``noise`` are float64 ``(batch,)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define beams()")


class MultiUserPilotBeamformer(MultiUserBeamformer):
    """A precoder for single-antenna users that sees only pilots. Subclasses write :meth:`beams`.

    One more noisy frame is heard through the chosen analog precoder, and the digital precoder is made for what it
    shows. That frame's error causes interference, so it is counted as further noise.

    With more users than chains, "rzf", "zf" and "mrt" serve on each subcarrier only the users for whom that frame
    promises the highest weighted sum rate. "wmmse" makes such a choice by itself.

    Args:
        sounding: The pilots, and the base station's hardware.
        digital: "rzf", "wmmse", "zf" or "mrt"; see ``functional.multi_user_precoder``.
    """

    power_constraint: str = "subcarrier"
    """What the digital stage keeps to: "subcarrier", or "total" to bound only the mean power over subcarriers."""

    def __init__(self, sounding: Sounding, digital: str = "rzf") -> None:
        super().__init__()
        if _check_sounding(sounding).rx is not None:
            raise ValueError("single-antenna users have no analog stage, so the sounding must have no rx")
        self.tx, self.digital = sounding.frontend, check_choice("digital", digital, MULTI_USER_SCHEMES)
        self.sounding, self.num_tx = sounding, sounding.antennas

    @classmethod
    def _routes(cls, keys: list[str], is_own: bool, given: Callable[[str], Any]) -> list[list[str]]:
        return super()._routes(keys, is_own, given) + _in_sounding(keys, ("tx", "codebook"))

    def check_sizes(self, rx: int, tx: int) -> None:
        self.sounding.check_sizes(rx, tx)

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        pilot_power: float | Tensor | None = None,
        generator: Generators = None,
    ) -> Design:
        """Sound the channel and design the downlink, with one stream for each user.

        Args:
            channel: The true channel, ``(..., subcarriers, users, tx)``, or a Multipath.
            power: Transmit power per subcarrier, linear: a float, or a tensor that broadcasts to ``(...)``.
            noise: Noise variance, in the same form and unit.
            weights: Non-negative priorities that broadcast to ``(..., users)``; None is all equal.
            pilot_power: In the form and unit of ``power``, which None stands for.
            generator: For the pilots' noise: one generator, a list with one for each sample, or None.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        variance, weights = _pilot_noise(channel, power, noise, pilot_power), self._prepare_weights(channel, weights)
        with self._solving(channel):
            measurements = replace(self.sounding(flat, variance, generator), shrink=False)
            analog = self.beams(measurements, power, noise, weights)
            analog = _check_beams(self, "precoder", analog, flat, (flat.shape[-1], self.tx.rf_chains))
            heard = add_pilot_noise(functional.effective_channel(flat, analog), analog, variance, generator)
            disturbance = noise + power * variance
            if self.digital != "wmmse":
                heard = heard * users_that_fit(heard, analog, power / disturbance, weights).unsqueeze(-1)
            digital = functional.multi_user_precoder(
                heard, analog, power, disturbance, weights, **self._digital_settings()
            )
        return self._finish(Design(analog, digital), channel)

    def _digital_settings(self) -> dict[str, Any]:
        return {"scheme": self.digital, "power_constraint": self.power_constraint}

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        """The analog precoder ``(batch, tx, chains)``.

        ``power`` and ``noise`` are float64 ``(batch,)``, and ``weights`` is float64 ``(batch, users)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define beams()")


def _in_sounding(keys: list[str], held: Container[str]) -> list[list[str]]:
    """The route of a swept front end or codebook into the sounding, which calls the transmitter's ``frontend``."""
    return [["sounding", "frontend" if keys[0] == "tx" else keys[0], *keys[1:]]] if keys[0] in held else []


def _check_sounding(sounding: Sounding) -> Sounding:
    if not isinstance(sounding, Sounding):
        raise TypeError(f"sounding must be a Sounding, such as Sounding(2, Frontend(4), 64), got {sounding!r}")
    return sounding


def _pilot_noise(channel: Channel, power: Tensor, noise: Tensor, pilot_power: float | Tensor | None) -> Tensor:
    """``noise / pilot power`` for the flat batch."""
    if pilot_power is None:
        return noise / power
    return noise / broadcast_positive("pilot_power", pilot_power, channel.shape[:-3], channel.device).reshape(-1)


def _check_beams(owner: object, stage: str, analog: Tensor | None, flat: Channel, sizes: tuple[int, int]) -> Tensor:
    shape = (flat.shape[0], *sizes)
    if not isinstance(analog, Tensor) or analog.shape != shape or not analog.is_complex():
        given = f"{analog.dtype} {tuple(analog.shape)}" if isinstance(analog, Tensor) else type(analog).__name__
        raise ValueError(f"{type(owner).__name__}.beams must give a complex analog {stage} {shape}, got {given}")
    return analog.to(flat.dtype)
