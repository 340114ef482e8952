"""The analog hardware at one end of a link."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbf.checks import check_choice, check_count
from torchbf.tensors import constant, made_once

MAX_PHASE_BITS = 16


@dataclass(frozen=True)
class Frontend:
    """RF chains, and the phase shifters between them and the antennas.

    Args:
        rf_chains: Number of RF chains.
        connection: "full" wires every chain to every antenna. "partial" gives each chain its own
            subarray of neighbouring antennas (eq. 4).
        phase_bits: Resolution of the phase shifters, whose phases are then multiples of
            ``2π / 2**phase_bits``. None is unlimited resolution.
    """

    rf_chains: int
    connection: str = "full"
    phase_bits: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rf_chains", check_count("rf_chains", self.rf_chains))
        check_choice("connection", self.connection, ("full", "partial"))
        if self.phase_bits is not None:
            object.__setattr__(self, "phase_bits", check_count("phase_bits", self.phase_bits))
            if self.phase_bits > MAX_PHASE_BITS:
                raise ValueError(
                    f"phase_bits must be at most {MAX_PHASE_BITS}, got {self.phase_bits}; None is unlimited resolution"
                )

    def unquantised(self) -> Frontend:
        """The same wiring with phase shifters of unlimited resolution."""
        return Frontend(self.rf_chains, self.connection)

    def check_antennas(self, antennas: int, name: str = "frontend") -> None:
        """Require at least as many antennas as chains. ``name`` is the argument that the error names."""
        if self.rf_chains > antennas:
            raise ValueError(f"{name} has rf_chains={self.rf_chains}, more than its {antennas} antennas")

    def spans(self, antennas: int) -> list[tuple[int, int]]:
        """For each chain, the ``(start, stop)`` of its antennas.

        Where the chains do not divide the antennas, the first subarrays are larger by one.
        """
        self.check_antennas(antennas)
        if self.connection == "full":
            return [(0, antennas)] * self.rf_chains
        size, extra = divmod(antennas, self.rf_chains)
        edges = [chain * size + min(chain, extra) for chain in range(self.rf_chains + 1)]
        return [(edges[chain], edges[chain + 1]) for chain in range(self.rf_chains)]

    def num_phase_shifters(self, antennas: int) -> int:
        """The number of non-zero entries in the analog matrix."""
        return sum(stop - start for start, stop in self.spans(antennas))

    def mask(self, antennas: int, device: torch.device | str | None = None) -> Tensor:
        """Boolean ``(antennas, rf_chains)``: true where there is a phase shifter."""
        # An empty tensor tells which device a name such as "cuda" means just now.
        return shared_mask(self, antennas, torch.empty(0, device=device).device).clone()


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
