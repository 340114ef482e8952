"""What a comparison consists of. The config's keys are these classes' fields, and are in docs/experiments.md."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import torch
from torch import nn

from torchbf.hardware import PowerModel
from torchbf.jobs.conditions import CALLED, Conditions
from torchbf.jobs.samples import Samples
from torchbf.jobs.sources import Source
from torchbf.kinds import LinkKind
from torchbf.networks.storage import is_briefly_trained, marked

Scheduler: TypeAlias = Literal["random", "greedy"]


@dataclass(frozen=True)
class Scheduling:
    """Many slots in each cell, with user priorities.

    Args:
        weights: Equal, inverse to each user's expected rate, or inverse to its average rate so far.
        slots: In each cell.
        reference_snr_db: Power over noise at which expected rates are taken; None is the run's own.
        scheduler: How a slot's users are chosen, for methods that name no scheduler of their own.
        users: Served in each slot; None is a Cell's ``num_users``.
    """

    weights: Literal["equal", "expected-rate", "proportional-fair"] = "equal"
    slots: int = 1
    reference_snr_db: float | None = None
    scheduler: Scheduler | None = None
    users: int | None = None


@dataclass(frozen=True)
class Sweep:
    """The swept parameter.

    Args:
        parameter: A dotted path into the config, or several that move together. ``*`` is every list entry.
            It may be an empty list where the values only choose among models.
        values: Its values.
        label: For the axis; None describes the parameter.
        log: Draw the axis logarithmically.
    """

    parameter: str | list[str]
    values: list[Any]
    label: str | None = None
    log: bool = False


@dataclass(frozen=True)
class Cdf:
    """The distribution that is to be plotted.

    Args:
        metric: One with a value for each channel, or "user_rates"; None is the comparison's own.
        value: The swept value at which it is taken.
    """

    metric: str | None = None
    value: Any = None


@dataclass(frozen=True)
class Complexity:
    """The complexity table that is to be measured.

    Args:
        value: The swept value at which it is taken.
        batch_size: Channels in the timed batch; None is 64, or all if there are fewer.
    """

    value: Any = None
    batch_size: int | None = None


@dataclass(frozen=True)
class Settings:
    """The plain values of a comparison, and its objective once that is built."""

    title: str = ""
    samples: int | None = None
    seed: int = 0
    snr_db: float | None = None
    power_dbm: float | None = None
    noise_dbm: float | None = None
    csi_error_db: float | None = None
    paths: bool = False
    metric: str = "rate"
    x_axis: str = "time"
    qam_order: int = 16
    outage_probability: float = 0.1
    versus: str | None = None
    plot_differences: bool | None = None
    pilot_snr_db: float | None = None
    coherence_symbols: int | None = None
    power_model: PowerModel | None = None
    weights: list[float] | Literal["random"] | None = None
    plot_beams: bool = False
    objective: Any = None
    cdf: Cdf | None = None
    complexity: Complexity | None = None


@dataclass(frozen=True)
class Style:
    """How a method is drawn, in Matplotlib's terms. What is None follows from the method's class."""

    color: str | None = None
    marker: str | None = None
    linestyle: str | None = None


@dataclass(frozen=True)
class MethodOptions:
    """The keys of a method beside ``class_path``, ``init_args`` and ``model``."""

    name: str | None = None
    tx_antennas: int | None = None
    extra: bool = False
    highlight: bool = False
    style: Style | None = None
    scheduler: Scheduler | None = None


@dataclass(frozen=True, kw_only=True)
class Method(MethodOptions):
    """One curve: a beamformer, which may use only the first ``tx_antennas``.

    ``extra`` is beyond the paper. ``index`` is its place in the config, since a point may lack some methods.
    ``equipment`` has the aspects of its hardware that apply, as a table shows them. A method that is given as a list
    has all of that in ``seeds``, and the first as its ``beamformer``.
    """

    name: str
    beamformer: nn.Module
    kind: LinkKind
    index: int
    equipment: dict[str, str] = field(default_factory=dict)
    seeds: tuple[nn.Module, ...] = ()

    @property
    def label(self) -> str:
        """Its name in a table or a legend."""
        return marked(self.name, is_briefly_trained(self.beamformer))


@dataclass(frozen=True, kw_only=True)
class Point:
    """Everything needed at one value of the sweep, in one panel. ``versus`` is a method's index."""

    panel: str
    sweep: Sweep | None
    value: Any
    settings: Settings
    conditions: Conditions
    source: Source
    samples: int
    scheduling: Scheduling | None
    methods: list[Method]
    versus: int = 0

    @property
    def runs(self) -> list[Method]:
        """Each method once for each of its seeds. The stored arrays have a column for each of these."""
        return [dataclasses.replace(m, beamformer=model) for m in self.methods for model in m.seeds or [m.beamformer]]

    @property
    def users_per_slot(self) -> int:
        """How many users are scheduled together; 0 where the config does not say."""
        given = None if self.scheduling is None else self.scheduling.users
        return given or (0 if self.source.cell is None else self.source.cell.num_users)

    @property
    def names_scheduler(self) -> bool:
        """Whether a scheduler is chosen by name, so that users' rates are means over all slots."""
        return self.scheduling is not None and any([self.scheduling.scheduler, *(m.scheduler for m in self.methods)])

    def scheduler_of(self, method: Method) -> Scheduler:
        """How a method's users are chosen."""
        return method.scheduler or (self.scheduling and self.scheduling.scheduler) or "random"

    @property
    def is_weighted(self) -> bool:
        """Whether the users' weights count in the rate that is reported."""
        return self.settings.weights is not None or getattr(self.scheduling, "weights", None) == "expected-rate"

    def read(self, start: int, stop: int, device: torch.device) -> Samples:
        """The samples from ``start`` up to ``stop``."""
        return Samples.read(self.conditions, self.source, start, stop, device, self.methods[0].kind)


@dataclass
class Comparison:
    """A checked config: its points, and itself with every default filled in. ``backend`` is the one asked for."""

    points: list[Point] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)
    backend: str = "auto"


PLAIN_KEYS = [f.name for f in dataclasses.fields(Settings) if f.name != "objective"]
KEYS = [
    *PLAIN_KEYS,
    *CALLED,
    "objective",
    "channel",
    "file",
    "estimates",
    "extras",
    "split",
    "scheduling",
    "methods",
    "sweep",
    "panels",
    "quick",
    "backend",
]
