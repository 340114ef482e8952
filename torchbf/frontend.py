"""The analog hardware at one end of a link."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchbf.budget import SLACK
from torchbf.checks import check_choice, check_count, check_number, register
from torchbf.tensors import constant, made_once

MAX_PHASE_BITS = 16

WIRINGS: dict[str, type[Wiring]] = {}
"""The class behind each ``connection``. Those of ``torchbf.hardware`` enter themselves."""


@dataclass(frozen=True)
class Frontend:
    """RF chains, and the phase shifters, switches or delay lines between them and the antennas.

    Entry $(n, m)$ of an analog matrix is 0 unless antenna $n$ is connected to chain $m$. Otherwise, with any delay
    and on subcarrier $k$ of $K$, it is

        $exp(j φ) exp(−2πj d {k − ⌊K/2⌋} / {K})$

    The phase shifter sets $φ$ for the whole band. $d$ is the delay of the line that feeds it, and 0 without lines.

    Args:
        rf_chains: Number of RF chains.
        connection: "full" wires every chain to every antenna. "partial" gives each chain its own
            subarray of neighbouring antennas (eq. 4). "dynamic" gives each antenna one phase shifter and a switch
            to any one chain, so that a design chooses the subarrays. Every chain keeps at least one antenna.
        phase_bits: Resolution of the phase shifters, whose phases are then multiples of
            ``2π / 2**phase_bits``. None is unlimited resolution.
        delays: True-time delay lines in each chain, or None. Each feeds a run of the chain's neighbouring phase
            shifters; where the lines do not divide these, the first runs are longer by one.
        max_delay: The longest delay of a line, in units of 1 / bandwidth. None is unbounded.

    Examples:
        >>> import torchbf
        >>> torchbf.Frontend(2, "partial").mask(antennas=6).int().T
        tensor([[1, 1, 1, 0, 0, 0],
                [0, 0, 0, 1, 1, 1]], dtype=torch.int32)
        >>> torchbf.Frontend(2).num_phase_shifters(antennas=6)
        12
    """

    rf_chains: int
    connection: str = "full"
    phase_bits: int | None = None
    delays: int | None = None
    max_delay: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rf_chains", check_count("rf_chains", self.rf_chains))
        check_choice("connection", self.connection, WIRINGS)
        if self.phase_bits is not None:
            object.__setattr__(self, "phase_bits", check_count("phase_bits", self.phase_bits))
            if self.phase_bits > MAX_PHASE_BITS:
                raise ValueError(
                    f"phase_bits must be at most {MAX_PHASE_BITS}, got {self.phase_bits}; None is unlimited resolution"
                )
        if self.delays is not None:
            object.__setattr__(self, "delays", check_count("delays", self.delays))
            wires = WIRINGS[self.connection]
            if not (wires.is_fixed and (wires.reaches_all or wires.is_disjoint)):
                raise ValueError(
                    "a delay line feeds a fixed run of antennas, so delays need connection 'full' or 'partial'"
                )
        if self.max_delay is not None:
            object.__setattr__(self, "max_delay", check_number("max_delay", self.max_delay, allow_zero=True))
            if self.delays is None:
                raise ValueError(f"max_delay={self.max_delay} needs delays, the number of delay lines in each chain")

    def __repr__(self) -> str:
        lines = "" if self.delays is None else f", delays={self.delays}, max_delay={self.max_delay}"
        return (
            f"Frontend(rf_chains={self.rf_chains}, connection={self.connection!r}, phase_bits={self.phase_bits}{lines})"
        )

    @property
    def wiring(self) -> Wiring:
        """The object that knows what this kind of analog stage can do."""
        return (WIRINGS[self.connection] if self.delays is None else Wiring.with_delays)(self)

    @property
    def is_plain(self) -> bool:
        """Whether it has phase shifters alone: no switches and no delay lines."""
        return self.wiring.extra is None

    def plain(self) -> Frontend:
        """The same without delay lines, and with fixed subarrays for dynamic ones. It can do no more than this."""
        return self.wiring.plain()

    def check_plain(self, user: str, name: str = "frontend", *, switches: bool = False, delays: bool = False) -> None:
        """Refuse switches and delay lines, except those that ``user`` says it can set."""
        if (extra := self.wiring.extra) and not {"switches": switches, "delays": delays}.get(extra[0]):
            raise ValueError(f"{user} cannot set {extra[1].format(name)}")

    def unquantised(self) -> Frontend:
        """The same hardware with phase shifters of unlimited resolution."""
        return self if self.phase_bits is None else replace(self, phase_bits=None)

    def check_antennas(self, antennas: int, name: str = "frontend") -> None:
        """Require at least as many antennas as chains, and one for each line. The error names ``name``."""
        self.wiring.check_antennas(antennas, name)

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        """For each chain, the ``(start, stop)`` of its antennas. It needs fixed wiring."""
        self.check_antennas(antennas)
        return self.wiring.spans(antennas)

    def runs(self, antennas: int) -> list[tuple[int, int]]:
        """The ``(start, stop)`` of each delay line's antennas: once for all chains, or subarray by subarray."""
        return [run for span in dict.fromkeys(self.spans(antennas)) for run in split_evenly(*span, self.delays or 1)]

    def num_phase_shifters(self, antennas: int) -> int:
        """The number of non-zero entries in the analog matrix."""
        self.check_antennas(antennas)
        return self.wiring.num_phase_shifters(antennas)

    def mask(self, antennas: int, device: torch.device | str | None = None) -> Tensor:
        """Boolean ``(antennas, rf_chains)``: true where there is a phase shifter. It needs fixed wiring."""
        # An empty tensor tells which device a name such as "cuda" means just now.
        return shared_mask(self, antennas, torch.empty(0, device=device).device).clone()


class Wiring:
    """What a kind of analog stage can be set to, and what it is made of. ``torchbf.hardware`` has the kinds."""

    connection: ClassVar[str]
    """The name by which a :class:`Frontend` asks for it."""
    with_delays: ClassVar[type[Wiring]]
    is_fixed: ClassVar[bool] = True
    """Whether each chain's antennas are the same in every design."""
    extra: ClassVar[tuple[str, str] | None] = None
    """What a beamformer must be able to set beside phases, and the words that refuse one that cannot."""
    reaches_all: bool = False
    """Whether every chain reaches every antenna."""
    is_disjoint: bool = False
    """Whether every antenna belongs to just one chain."""

    def __init_subclass__(cls) -> None:
        if "connection" in vars(cls):
            register(WIRINGS, "connection", cls)

    def __init__(self, frontend: Frontend) -> None:
        self.frontend = frontend

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        """For each chain, the ``(start, stop)`` of its antennas."""
        raise NotImplementedError(f"{type(self).__name__} must define spans()")

    def project(self, matrix: Tensor) -> Tensor:
        """The nearest analog matrix that can be set."""
        raise NotImplementedError(f"{type(self).__name__} must define project()")

    def nearest_delays(self, analog: Tensor, wanted: Tensor | None = None) -> Tensor | None:
        """The delays that can be set that are nearest to ``wanted``, or to zero; None where there are no lines."""
        return None

    def plain(self) -> Frontend:
        """The hardware of phase shifters alone that this one can stand in for."""
        return self.frontend

    def num_phase_shifters(self, antennas: int) -> int:
        """One for each antenna of each chain."""
        return antennas if self.is_disjoint else sum(stop - start for start, stop in self.spans(antennas))

    def components(self, antennas: int) -> dict[str, int]:
        """How many there are of the other parts. A chain has a splitter, and so has an antenna that chains share."""
        return {"switch": 0, "delay_line": 0, "splitter": self.frontend.rf_chains + antennas * (not self.is_disjoint)}

    def check_antennas(self, antennas: int, name: str) -> None:
        """Refuse too few antennas."""
        if self.frontend.rf_chains > antennas:
            raise ValueError(f"{name} has rf_chains={self.frontend.rf_chains}, more than its {antennas} antennas")

    def fault(self, side: str, analog: Tensor | None, delays: Tensor | None) -> str | None:
        """Why the analog "precoder" or "combiner" of a design cannot be set, or None if it can."""
        fits = analog is not None and analog.shape[-1] == self.frontend.rf_chains
        if analog is None or not fits or ((analog - self.project(analog)).abs() > SLACK).any():
            return f"which its analog_{side} does not keep to"
        lines = None if delays is None else delays.shape[-2]
        return None if lines == self.frontend.delays else f"but its {side}_delays set {lines or 'no'} delay lines"


def check_frontend(name: str, frontend: Frontend) -> Frontend:
    """Return ``frontend``, if it is one."""
    if not isinstance(frontend, Frontend):
        raise TypeError(f"{name} must be a Frontend, such as Frontend(4), got {frontend!r}")
    return frontend


def split_evenly(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    """A range as so many runs. Where they do not divide it, the first are longer by one."""
    size, extra = divmod(stop - start, parts)
    edges = [start + part * size + min(part, extra) for part in range(parts + 1)]
    return [(edges[part], edges[part + 1]) for part in range(parts)]


def shared_mask(frontend: Frontend, antennas: int, device: torch.device) -> Tensor:
    """:meth:`Frontend.mask`, made once for each device. Never write to it."""
    return made_once(_mask, tuple(frontend.spans(antennas)), antennas, device)


def _mask(spans: tuple[tuple[int, int], ...], antennas: int, device: torch.device) -> Tensor:
    edges, antenna = constant(spans, torch.int32, device), torch.arange(antennas, device=device)[:, None]
    return (antenna >= edges[:, 0]) & (antenna < edges[:, 1])


def shared_alphabet(phase_bits: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """:func:`phase_settings` as a tensor, made once for each device. Never write to it."""
    return made_once(_alphabet, phase_bits, dtype, device)


def _alphabet(phase_bits: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return constant(phase_settings(phase_bits), dtype, device)


@functools.cache
def phase_settings(phase_bits: int) -> tuple[complex, ...]:
    """The ``2**phase_bits`` settings of a phase shifter in the order of their codes, exact at ±1 and ±j."""
    angles = (2 * math.pi * code / 2**phase_bits for code in range(2**phase_bits))
    return tuple(complex(round(math.cos(angle), 15), round(math.sin(angle), 15)) for angle in angles)
