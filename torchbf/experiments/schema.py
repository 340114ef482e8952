"""What a comparison consists of. The config's keys are these classes' fields, and are in docs/experiments.md."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import nn

from torchbf.jobs.sources import FileSource, ModelSource
from torchbf.kinds import LinkKind


@dataclass(frozen=True)
class Scheduling:
    """Many slots in each cell, with user priorities.

    Args:
        weights: Equal, inverse to each user's expected rate, or inverse to its average rate so far.
        slots: In each cell.
        reference_snr_db: Power over noise at which expected rates are taken; None is the run's own.
    """

    weights: Literal["equal", "expected-rate", "proportional-fair"] = "equal"
    slots: int = 1
    reference_snr_db: float | None = None


@dataclass(frozen=True)
class Sweep:
    """The swept parameter.

    Args:
        parameter: A dotted path into the config, or several that move together. ``*`` is every list entry.
        values: Its values.
        label: For the axis; None is the parameter's name.
        log: Draw the axis logarithmically.
    """

    parameter: str | list[str]
    values: list[Any]
    label: str | None = None
    log: bool = False


@dataclass(frozen=True)
class Settings:
    """The plain values of a comparison."""

    title: str = ""
    samples: int | None = None
    seed: int = 0
    snr_db: float | None = None
    power_dbm: float | None = None
    noise_dbm: float | None = None
    csi_error_db: float | None = None
    paths: bool = False


@dataclass(frozen=True)
class MethodOptions:
    """The keys of a method beside ``class_path`` and ``init_args``."""

    name: str | None = None
    model: str | None = None
    tx_antennas: int | None = None
    extra: bool = False


@dataclass(frozen=True)
class Method:
    """One curve: a beamformer, which may use only the first ``tx_antennas``. ``extra`` is beyond the paper."""

    name: str
    beamformer: nn.Module
    tx_antennas: int | None
    extra: bool
    kind: LinkKind


@dataclass(frozen=True)
class Point:
    """Everything needed at one value of the sweep, in one panel."""

    panel: str
    value: Any
    settings: Settings
    source: ModelSource | FileSource
    samples: int
    power: float
    noise: float
    scheduling: Scheduling | None
    methods: list[Method]


@dataclass
class Comparison:
    """A checked config: its points, and itself with every default filled in."""

    sweep: Sweep | None
    points: list[Point] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)


PLAIN_KEYS = [f.name for f in dataclasses.fields(Settings)]
KEYS = [*PLAIN_KEYS, "channel", "file", "scheduling", "methods", "sweep", "panels", "quick"]
