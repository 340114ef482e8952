"""What a job adds for a pilot-limited beamformer: seeded noise, a pilot SNR, and the cost of the pilots."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbf.checks import check_count, check_level
from torchbf.jobs.streams import Stream
from torchbf.traits import Traits
from torchbf.units import db_to_linear


def noise_seeds(seed: int, numbers: Iterable[int], *keys: int) -> Iterator[int]:
    """For each sample's number, the seed of its pilot noise, from which its later draws follow too.

    Further ``keys``, such as a slot, give other seeds.
    """
    return (Stream.PILOT_NOISE.generator(seed, number, *keys).initial_seed() for number in numbers)


@dataclass(frozen=True)
class PilotSettings:
    """The conditions under which pilot-limited beamformers run. Other beamformers are not affected.

    Attributes:
        snr_db: Pilot power over noise; None is the data's.
        coherence_symbols: The OFDM symbols for which a channel holds, some of which the pilots take. None is endless.
    """

    snr_db: float | None = None
    coherence_symbols: int | None = None

    def __post_init__(self) -> None:
        if self.snr_db is not None:
            check_level("pilot_snr_db", self.snr_db)
        if self.coherence_symbols is not None:
            check_count("coherence_symbols", self.coherence_symbols)

    def require_use(self, described: Iterable[Traits]) -> None:
        """Refuse settings that none of these beamformers would heed."""
        if self != PilotSettings() and not any(traits.sounding for traits in described):
            name = "coherence_symbols" if self.snr_db is None else "pilot_snr_db"
            raise ValueError(
                f"{name} needs a pilot-limited beamformer; put a solver into pilots.EstimateAndSolve or "
                "MultiUserEstimateAndSolve, as `solve` does with --pilot-frames"
            )

    def record(self, traits: Traits, seed: int) -> dict[str, Any]:
        """What decides a pilot-limited beamformer's results, as plain values; nothing for any other."""
        if (sounding := traits.sounding) is None:
            return {}
        given = {"pilot_snr_db": self.snr_db, "coherence_symbols": self.coherence_symbols}
        return {"pilot_frames": sounding.frames, "pilot_seed": seed} | {k: v for k, v in given.items() if v is not None}

    def options(self, traits: Traits, noise: float | Tensor, seeds: Iterable[int] | None) -> dict[str, Any]:
        """The keywords for a beamformer's ``forward``, given one seed for each sample."""
        options: dict[str, Any] = {}
        if traits.sounding is None:
            return options
        if seeds is not None and "generator" in traits.keywords:
            options["generator"] = [torch.Generator().manual_seed(int(seed)) for seed in seeds]
        if self.snr_db is not None:
            if "pilot_power" not in traits.keywords:
                raise ValueError(f"a pilot SNR is set, but {traits.name}.forward takes no pilot_power")
            options["pilot_power"] = noise * db_to_linear(self.snr_db)
        return options

    def data_share(self, traits: Traits, shape: Sequence[int]) -> float:
        """The share of the time that is left for data, on channels of this shape. It multiplies the rate."""
        sounding = traits.sounding
        if sounding is None or self.coherence_symbols is None:
            return 1.0
        return max(0.0, 1 - sounding.symbols(shape[-2]) / self.coherence_symbols)
