"""The one description of a beamformer, which is all that jobs and wrappers know of it."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from torchbf.budget import PER_SUBCARRIER, PowerBudget, any_budget
from torchbf.design import Design
from torchbf.frontend import Frontend


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """What a beamformer is. A wrapper copies the traits of what it wraps, and changes some.

    Attributes:
        name: Its class's.
        tx: The transmitter's hardware, if it states any.
        rx: The receiver's.
        num_streams: For each user, if it states them.
        budget: That of its ``power_constraint``.
        kind: The kind of link that it states, by ``link_kind``, by ``multi_user`` or by taking the users' ``weights``.
        likely_kind: That, or else the kind of a layer inside: a guess by which to draw channels, not to score them.
        keywords: The arguments of its ``forward``.
        check_sizes: Raises if it knows that it cannot serve a channel with so many rows and columns.
        needs_paths: Whether it designs on a Multipath, and not on a tensor.
        sounding: The pilots of a pilot-limited beamformer, with ``frames`` and ``symbols``.
        shows_estimate: Whether it has an ``estimate_channel`` for the measurements of a sounding of its own.
        codebooks: For each end whose analog columns are beams of a codebook, that codebook.
        switches_off: Whether elements may be off, though no codebook shows that.
        has_delay_lines: Whether any of its hardware has them.
        has_quantised_phases: Whether it rounds phases.
        is_digital: Whether it is known to have no analog stage.
        is_reference: Whether it is the fully digital reference, which knows the channel and has ideal hardware.
        digital_scheme: The name of the rule for its digital precoder, if it states one.
        digital_options: The limits on that rule's iterations.
        refine_digital: Improves a design's digital stages, given the channel, the power, the noise and the weights.
    """

    name: str
    tx: Frontend | None = None
    rx: Frontend | None = None
    num_streams: int | None = None
    budget: PowerBudget = PER_SUBCARRIER
    kind: str | None = None
    likely_kind: str | None = None
    keywords: frozenset[str] = frozenset()
    check_sizes: Callable[[int, int], None] = lambda rx, tx: None
    needs_paths: bool = False
    sounding: Any = None
    shows_estimate: bool = False
    codebooks: Mapping[str, Any] = field(default_factory=dict)
    switches_off: bool = False
    has_delay_lines: bool = False
    has_quantised_phases: bool = False
    is_digital: bool = False
    is_reference: bool = False
    digital_scheme: str | None = None
    digital_options: Mapping[str, Any] = field(default_factory=dict)
    refine_digital: Callable[..., Design] | None = None

    @property
    def ends(self) -> dict[str, Frontend | None]:
        """``tx`` and ``rx`` by name."""
        return {"tx": self.tx, "rx": self.rx}

    @property
    def reads_estimates(self) -> bool:
        """False for a pilot-limited beamformer, which makes its own, and for the reference."""
        return self.sounding is None and not self.is_reference


class Described(nn.Module):
    """A module that gives its own description."""

    def _traits(self) -> Traits:
        """Our classes state everything on themselves. A user's subclass may leave some to the layers inside it."""
        return _read(self, [self] if type(self).__module__.startswith("torchbf.") else [*self.modules()])


def traits_of(beamformer: nn.Module) -> Traits:
    """Any module may be a beamformer, so a foreign one is probed, and so are the modules inside it."""
    return beamformer._traits() if isinstance(beamformer, Described) else _read(beamformer, [*beamformer.modules()])


def ends_of(beamformer: nn.Module) -> dict[str, Frontend | None]:
    """The hardware that a module keeps as ``tx`` and ``rx``."""
    stated = {end: getattr(beamformer, end, None) for end in ("tx", "rx")}
    return {end: value if isinstance(value, Frontend) else None for end, value in stated.items()}


def held_frontends(beamformer: nn.Module) -> list[Frontend]:
    """All hardware that a module or its layers hold, with the coarsest phases first."""
    return sorted(_frontends_of(beamformer.modules()), key=lambda frontend: frontend.phase_bits or math.inf)


def _frontends_of(parts: Iterable[nn.Module]) -> list[Frontend]:
    return [value for part in parts for value in vars(part).values() if isinstance(value, Frontend)]


def keywords_of(beamformer: nn.Module) -> frozenset[str]:
    """The arguments of a module's ``forward``."""
    forward = beamformer.forward
    return _parameters(forward.__func__) if inspect.ismethod(forward) else _parameters.__wrapped__(forward)


@functools.lru_cache(256)
def _parameters(function: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)


def _read(module: nn.Module, parts: Sequence[nn.Module]) -> Traits:
    """From a module's attributes. Of its ``parts``, which start with itself, the outermost that states one counts."""
    # Torch's own layers state nothing, and asking each of them in vain would slow a training step down.
    parts = [module, *(part for part in parts[1:] if not type(part).__module__.startswith("torch.nn."))]

    def stated(*names: str) -> list[Any]:
        return [getattr(part, name, None) for part in parts for name in names]

    def word(*names: str) -> str | None:
        return next((value for value in stated(*names) if isinstance(value, str)), None)

    def holds(setting: str) -> bool:
        return any(isinstance(value, int) for value in (*stated(setting), *(getattr(f, setting) for f in frontends)))

    frontends = _frontends_of(parts)
    keywords, inner_kind, ends = keywords_of(module), word("link_kind"), ends_of(module)
    kind, codebooks = _stated_kind(module, keywords, inner_kind), getattr(module, "beam_codebooks", None)
    return Traits(
        name=type(module).__name__,
        tx=ends["tx"],
        rx=ends["rx"],
        num_streams=getattr(module, "num_streams", None),
        budget=any_budget(word("power_constraint") or "subcarrier"),
        kind=kind,
        likely_kind=kind or inner_kind,
        keywords=keywords,
        check_sizes=getattr(module, "check_sizes", Traits.check_sizes),
        needs_paths=getattr(module, "needs_paths", False),
        sounding=next((sounding for sounding in stated("sounding") if hasattr(sounding, "symbols")), None),
        shows_estimate=all(callable(getattr(module, name, None)) for name in ("sounding", "estimate_channel")),
        codebooks=codebooks if isinstance(codebooks, dict) else {},
        has_delay_lines=getattr(module, "has_delay_lines", False) or holds("delays"),
        has_quantised_phases=holds("phase_bits"),
        digital_scheme=word("digital", "digital_scheme"),
    )


def _stated_kind(module: nn.Module, keywords: frozenset[str], inner_kind: str | None) -> str | None:
    if (name := getattr(module, "link_kind", None)) is not None:
        return name
    if (multi_user := getattr(module, "multi_user", None)) is not None:
        return "multi-user" if multi_user else "single-user"
    if "weights" not in keywords:
        return None
    return "multi-user-mimo" if inner_kind == "multi-user-mimo" else "multi-user"
