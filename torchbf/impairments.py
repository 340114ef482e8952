"""Imperfect hardware: the entries of the setting ``impairments``, which act when a design is rated.

An impairment of your own is a subclass of :class:`Impairment`, or a function like its ``design``.
"""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.budget import TOTAL
from torchbf.calls import Written, from_text
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_count, check_number
from torchbf.design import Design
from torchbf.functional.distortion import whitened_link
from torchbf.kinds import LinkKind
from torchbf.tensors import no_autocast, safe_rsqrt, squared_magnitude

__all__ = ["Adc", "Dac", "GainError", "Impairment", "PhaseError"]

Normal: TypeAlias = Callable[[Tensor], Tensor]

_HOOKS = ("design", "transmit_chain", "receive_chain")
_DISTORTION = (0.3634, 0.1175, 0.03454, 0.009497, 0.002499)  # of the best quantiser of a Gaussian, from 1 bit on


class Impairment:
    """What real hardware does to a design. A subclass writes any of these methods, with differentiable operations.

    Whatever the order of a list, the signal meets the transmit chains, the phase shifters and then the receive chains.
    """

    def design(self, design: Design, normal: Normal) -> Design:
        """The stages that the hardware sets in the place of these.

        Args:
            design: A batch.
            normal: ``normal(like)`` gives seeded, real standard Gaussian numbers in the shape of a tensor that starts
                with the batch's axes, such as ``design.analog_precoder``.
        """
        return design

    def transmit_chain(self, power: Tensor) -> tuple[float | Tensor, float | Tensor]:
        """Each chain's real or complex gain and the power of the noise that it adds, given the power that enters it."""
        return 1.0, 0.0

    def receive_chain(self, power: Tensor) -> tuple[float | Tensor, float | Tensor]:
        """The same for a receive chain, whose input has the signals of all streams and the noise."""
        return 1.0, 0.0


class _Shipped(Impairment, Written):
    pass


class _ShifterError(_Shipped):
    def _factors(self, draws: Tensor) -> Tensor:
        raise NotImplementedError

    def design(self, design: Design, normal: Normal) -> Design:
        analog = {name: stage for name, stage in design.stages().items() if name.startswith("analog")}
        changes: dict[str, Any] = {name: stage * self._factors(normal(stage)) for name, stage in analog.items()}
        impaired = replace(design, **changes)
        if design.analog_precoder is None:
            return impaired
        # An error must not buy rate with power that the budget does not allow.
        meant, sent = TOTAL.used(design), TOTAL.used(impaired)
        excess = sent * safe_rsqrt(meant, meant > 0).square()
        scale = excess.clamp(min=1).rsqrt().to(design.digital_precoder.dtype.to_real())
        return replace(impaired, digital_precoder=design.digital_precoder * scale[..., None, None])


@dataclass(frozen=True)
class PhaseError(_ShifterError):
    """Each phase shifter of both ends is off by a Gaussian angle. A fully digital array has none, and is not affected.

    Errors of $σ$ radians leave the share $exp(−σ²) + {1 − exp(−σ²)} / {N}$ of a matched beam's power on $N$ antennas.
    If they raise the radiated power, it is turned down to the design's.

    Args:
        std_deg: The standard deviation, in degrees.
    """

    std_deg: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "std_deg", check_number("std_deg", self.std_deg, allow_zero=True))

    def _factors(self, draws: Tensor) -> Tensor:
        return (1j * math.radians(self.std_deg) * draws).exp()


@dataclass(frozen=True)
class GainError(_ShifterError):
    """Each phase shifter of both ends has a gain that is Gaussian in dB. A fully digital array is not affected.

    If the errors raise the radiated power, it is turned down to the design's.

    Args:
        std_db: The standard deviation, in dB.
    """

    std_db: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "std_db", check_number("std_db", self.std_db, allow_zero=True))

    def _factors(self, draws: Tensor) -> Tensor:
        return 10 ** (self.std_db / 20 * draws)


@dataclass(frozen=True)
class _Converter(_Shipped):
    bits: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", check_count("bits", self.bits))

    def _quantised(self, power: Tensor) -> tuple[float, Tensor]:
        lost = _DISTORTION[self.bits - 1] if self.bits <= len(_DISTORTION) else math.pi * 3**0.5 / 2 * 0.25**self.bits
        return 1 - lost, lost * (1 - lost) * power


@dataclass(frozen=True)
class Dac(_Converter):
    """Coarse converters in each transmit chain. A fully digital array has a chain for each antenna.

    By the additive quantisation noise model, a converter passes $1 − ρ$ of its input, and adds noise of $ρ (1 − ρ)$
    times the input's power. $ρ$ is 0.3634 at 1 bit and 0.1175 at 2, and then falls to about a quarter with each bit.

    Args:
        bits: For each of the real and the imaginary part.
    """

    def transmit_chain(self, power: Tensor) -> tuple[float, Tensor]:
        return self._quantised(power)


@dataclass(frozen=True)
class Adc(_Converter):
    """Coarse converters in each receive chain, by the model of :class:`Dac`. A fully digital array has one per antenna.

    Args:
        bits: For each of the real and the imaginary part.
    """

    def receive_chain(self, power: Tensor) -> tuple[float, Tensor]:
        return self._quantised(power)


@dataclass(frozen=True)
class _Function(Impairment):
    function: Callable[[Design, Normal], Design]

    def design(self, design: Design, normal: Normal) -> Design:
        return self.function(design, normal)


def as_impairments(given: Any) -> tuple[Any, ...]:
    """A list of impairments, of which any may be the text of calls. One alone stands for a list."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found = tuple(
        one for entry in listed for one in (from_text(entry, _Shipped) if isinstance(entry, str) else [entry])
    )
    for entry in found:
        if isinstance(entry, type) or not (isinstance(entry, Impairment) or callable(entry)):
            raise TypeError(
                "impairments must be instances such as impairments.Dac(3), or functions (design, normal), "
                f"got {entry!r}"
            )
        if isinstance(entry, Impairment) and not any(_overrides(entry, hook) for hook in _HOOKS):
            raise TypeError(f"{type(entry).__name__} would change nothing, as it has none of {', '.join(_HOOKS)}")
    for kind in (Dac, Adc):
        if sum(isinstance(entry, kind) for entry in found) > 1:
            raise ValueError(f"impairments has {kind.__name__} twice, but a chain has one pair of converters")
    return found


def converter_bits(impairments: Sequence[Any]) -> dict[str, int]:
    """The bits of the "dac" and the "adc", where these impairments set them."""
    kinds = {"dac": Dac, "adc": Adc}
    return {name: entry.bits for name, kind in kinds.items() for entry in impairments if isinstance(entry, kind)}


def impaired_link(
    impairments: Sequence[Any],
    kind: LinkKind,
    channel: Channel,
    design: Design,
    noise: float | Tensor,
    normals: Callable[..., Normal],
) -> tuple[Channel, Design]:
    """A channel and a design on which every rate and SINR is that of the impaired link. Differentiable.

    Args:
        impairments: From :func:`as_impairments`.
        kind: The kind of link.
        channel: The true one.
        design: As it was meant.
        noise: A float or ``(...)``.
        normals: Gives the ``normal`` of a random stream, which two whole numbers name.
    """
    names = [getattr(entry, "__name__", type(entry).__name__) for entry in impairments]
    entries = [entry if isinstance(entry, Impairment) else _Function(entry) for entry in impairments]
    with no_autocast(channel.device):
        for place, (name, entry) in enumerate(zip(names, entries, strict=True)):
            # A stream goes by the impairment's name, so that adding another one leaves its numbers as they were.
            design = entry.design(design, normals(zlib.crc32(name.encode()), names[:place].count(name)))
            if not isinstance(design, Design):
                raise TypeError(f"the impairment {name} must return a torchbf.Design, got {type(design).__name__}")
        design = replace(design, kind=kind.name)
        ends = [_chains(entries, hook) for hook in _HOOKS[1:]]
        if not any(ends):
            return channel, design
        transmit, receive = (functools.partial(_in_turn, hooks) for hooks in ends)
        stacked, design = whitened_link(kind.stacked(dense(channel)), design, noise, transmit, receive)
        return kind.unstacked(stacked), design


def _chains(entries: Sequence[Impairment], hook: str) -> list[Callable[[Tensor], Any]]:
    return [getattr(entry, hook) for entry in entries if _overrides(entry, hook)]


def _overrides(entry: Impairment, hook: str) -> bool:
    return getattr(type(entry), hook) is not getattr(Impairment, hook)


def distorts_what_is_sent(impairments: Sequence[Any]) -> bool:
    """Whether the transmit chains add noise, which the antennas radiate beside a design's streams."""
    return any(isinstance(entry, Impairment) and _overrides(entry, "transmit_chain") for entry in impairments)


def _in_turn(hooks: Sequence[Callable[[Tensor], Any]], power: Tensor) -> tuple[Tensor, Tensor]:
    gain, added = torch.ones_like(power), torch.zeros_like(power)
    for hook in hooks:
        if not isinstance(made := hook(power * squared_magnitude(gain) + added), tuple | list) or len(made) != 2:
            raise TypeError(f"{hook.__qualname__} must return a gain and a noise power, got {type(made).__name__}")
        gain, added = gain * made[0], added * abs(made[0]) ** 2 + made[1]
    return gain, added
