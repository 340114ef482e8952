"""The one record of a job's conditions. ``solve``, ``score``, ``compare`` and training each build it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchbf.ascent.goal import objective_name
from torchbf.calls import as_text
from torchbf.channels.multipath import Channel
from torchbf.csi import as_csi, needs_paths
from torchbf.impairments import as_impairments
from torchbf.jobs import extras, knowledge
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.sources import Source
from torchbf.jobs.weights import UserWeights
from torchbf.networks.recipes import objective_digest, tensor_digest
from torchbf.traits import Traits, traits_of

CALLED: dict[str, Callable[[Any], Any]] = {
    "csi": lambda given: as_csi("csi", given),
    "digital_csi": lambda given: as_csi("digital_csi", given),
    "impairments": as_impairments,
}
"""The conditions that are objects or functions, each with what checks it. Every front door reads them by this table,
and they are swept, written down and compared on resuming by it."""


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a job says about all of its samples. Each sample's random part follows from the seed and its number.

    Attributes:
        power: Per subcarrier, linear.
        noise: Linear.
        seed: For everything that is drawn, apart from the channels.
        weights: The users' priorities; None is all equal.
        pilots: The pilot SNR and the coherence length.
        csi: Makes the channel that a beamformer designs on; None is the truth.
        estimates: Stored channels that it designs on instead.
        digital_csi: Shows the channel behind the analog stages, from which the digital ones are made again.
        impairments: They act when a design is rated.
        extras: Side information by name, each table with a row for every sample.
        keep_paths: Leave a Multipath as it is, instead of forming its tensor.
    """

    power: float = 1.0
    noise: float = 1.0
    seed: int = 0
    weights: UserWeights | None = None
    pilots: PilotSettings = field(default_factory=PilotSettings)
    csi: Callable[..., Channel] | None = None
    estimates: Source | None = None
    digital_csi: Callable[..., Channel] | None = None
    impairments: tuple[Any, ...] = ()
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    keep_paths: bool = False

    def __post_init__(self) -> None:
        for name, checked in CALLED.items():
            object.__setattr__(self, name, checked(getattr(self, name)))
        if self.csi is not None and self.estimates is not None:
            raise ValueError(f"estimates and {knowledge.name_of(self.csi)} both say what is known; give one of them")

    @property
    def has_estimates(self) -> bool:
        """Whether beamformers design on something else than the truth."""
        return self.csi is not None or self.estimates is not None

    @property
    def needs_paths(self) -> bool:
        """Whether they can be drawn only for channels that come as paths."""
        return needs_paths(self.csi) or needs_paths(self.digital_csi)

    def check(self, beamformer: nn.Module, source: Source) -> None:
        """Refuse a beamformer that cannot run on a source under these conditions."""
        knowledge.check_source(self.csi, self.digital_csi, source)
        knowledge.check_reader(self.csi, self.digital_csi, beamformer)
        extras.check_reader(self.extras, beamformer)

    def require_use(self, beamformers: Iterable[nn.Module]) -> None:
        """Refuse a setting that none of these beamformers would heed."""
        described = [*map(traits_of, beamformers)]
        self.pilots.require_use(described)
        extras.require_readers(described, self.extras)
        given = {knowledge.name_of(self.csi): self.csi, "estimates": self.estimates, "digital_csi": self.digital_csi}
        knowledge.require_readers(described, [name for name, value in given.items() if value is not None])

    def record(self, traits: Traits) -> dict[str, Any]:
        """What a results file says about them, as plain values."""
        called = {name: written(value) for name, value in self.called().items()}
        seed = {"seed": self.seed} if called else {}
        return {"power": self.power, "noise": self.noise, **self.pilots.record(traits, self.seed), **called, **seed}

    def digests(self) -> dict[str, str]:
        """Texts that change with the objects and functions that are set, with their code, and with the extras."""
        called = {name: as_text(value) or objective_digest(value) for name, value in self.called().items()}
        return called | {f"the extra {name}": tensor_digest(table) for name, table in self.extras.items()}

    def called(self) -> dict[str, Any]:
        """Those of ``csi``, ``digital_csi`` and ``impairments`` that are set."""
        return {name: value for name in CALLED if (value := getattr(self, name)) not in (None, ())}


def written(value: Any) -> str:
    """A condition as the text of its calls. One of a user's own is only named."""
    members = value if isinstance(value, list | tuple) else [value]
    return ", ".join(as_text(member) or f"{objective_name(member)}, given in Python" for member in members)
