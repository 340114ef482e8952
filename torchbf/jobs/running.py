"""Running any beamformer, ours or a user's, and finding the kind of link on which to score it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.jobs.extras import named_by, rows_of
from torchbf.kinds import KINDS, SINGLE_USER, LinkKind
from torchbf.traits import Described, Traits, keywords_of, traits_of


def declared_kind(beamformer: nn.Module) -> LinkKind | None:
    """The kind of link that a beamformer states."""
    return None if (name := traits_of(beamformer).kind) is None else KINDS[name]


def kind_of(beamformer: nn.Module, design: Design, channel: Channel, data_kind: LinkKind | None = None) -> LinkKind:
    """The kind of link on which a beamformer's design is to be scored.

    That is the one that the design or the beamformer states. Failing both, it is the data's if the design has the
    stages for it, and otherwise single-user.

    Raises:
        ValueError: If the design, the beamformer and the data do not agree.
    """
    name, declared = type(beamformer).__name__, declared_kind(beamformer)
    kind = declared if design.kind is None else KINDS[design.kind]
    if declared is not None and kind is not declared:
        raise ValueError(f"{name} says that it is {declared}, but its design is {kind}; set its link_kind to '{kind}'")
    if kind is None:
        kind = data_kind if data_kind is not None and data_kind.is_shown_by(design, channel.shape) else SINGLE_USER
    return _matching(name, kind, data_kind)


def settle_kind(
    beamformer: nn.Module,
    data_kind: LinkKind | None,
    example: Callable[[], Channel],
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    extras: Mapping[str, Tensor] | None = None,
) -> LinkKind:
    """:func:`kind_of` before any work. A beamformer that declares nothing is tried on ``example()``, in eval mode."""
    if (declared := declared_kind(beamformer)) is not None:
        return _matching(type(beamformer).__name__, declared, data_kind)
    channel = example()
    return kind_of(beamformer, try_beamformer(beamformer, lambda: channel, power, noise, extras), channel, data_kind)


def try_beamformer(
    beamformer: nn.Module,
    example: Callable[[], Channel],
    power: float | Tensor = 1.0,
    noise: float | Tensor = 1.0,
    extras: Mapping[str, Tensor] | None = None,
) -> Design:
    """The design for ``example()``, the first sample, made in eval mode on the beamformer's own device."""
    device = device_of(beamformer)
    options: dict[str, Any] = named_by(traits_of(beamformer), rows_of(extras or {}, slice(1), device))
    power, noise = (value.to(device) if isinstance(value, Tensor) else value for value in (power, noise))
    with torch.no_grad(), evaluating(beamformer):
        return run_beamformer(beamformer, example().to(device), power, noise, **options)


def is_ours(beamformer: nn.Module) -> bool:
    """Whether no part of a beamformer is a user's, so that a further call changes nothing."""
    return all(type(part).__module__.startswith(("torchbf.", "torch.nn.")) for part in beamformer.modules())


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Within the block a module is in eval mode. Afterwards each part has its own mode back, a frozen one too."""
    modes = {member: member.training for member in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for member, training in modes.items():
            member.training = training


def device_of(module: nn.Module) -> torch.device | None:
    """Where a module's weights are, if it has any."""
    return next((tensor.device for tensor in (*module.parameters(), *module.buffers())), None)


def in_own_precision(beamformer: nn.Module, *arguments: Any) -> tuple[Any, ...]:
    """Channels and real tensors in the precision of a user's network. Our own modules follow the channel's."""
    follows = type(beamformer).__module__.startswith("torchbf.")
    dtypes = set() if follows else {parameter.dtype.to_real() for parameter in beamformer.parameters()}
    if dtypes not in ({torch.float32}, {torch.float64}):
        return arguments
    real = dtypes.pop()

    def cast(value: Any) -> Any:
        if not isinstance(value, Channel) or not (value.dtype.is_complex or value.dtype.is_floating_point):
            return value
        return value.to(real.to_complex() if value.dtype.is_complex else real)

    return tuple(map(cast, arguments))


def _matching(name: str, kind: LinkKind, data_kind: LinkKind | None) -> LinkKind:
    if data_kind is not None and kind is not data_kind:
        raise ValueError(f"{name} is {kind}, but {data_kind.meaning}; {data_kind.remedy}")
    if data_kind is None and len(kind.axes) != len(SINGLE_USER.axes):
        raise ValueError(f"{name} is {kind}, but the channels have no axis of users; {SINGLE_USER.remedy}")
    return kind


def run_beamformer(
    beamformer: nn.Module,
    channel: Channel,
    power: float | Tensor,
    noise: float | Tensor,
    weights: Tensor | None = None,
    **options: Any,
) -> Design:
    """A beamformer's design. It is given the users' ``weights`` if it takes them, and the further ``options``.

    A network gets its input in the precision of its weights, and its design comes back in the channel's.
    An error of torch's, such as a shape mismatch, is told with the beamformer and the sizes behind it.
    """
    name = type(beamformer).__name__
    cast = in_own_precision(beamformer, channel, power, noise, weights, *options.values())
    arguments, weights, options = cast[:3], cast[3], dict(zip(options, cast[4:], strict=True))
    if weights is not None and "weights" in keywords_of(beamformer):
        options["weights"] = weights
    try:
        design = beamformer(*arguments, **options)
    except RuntimeError as error:
        rx, tx = channel.shape[-2:]
        raise ValueError(f"{name} failed on {rx} rx × {tx} tx antennas: {error}") from error
    if not isinstance(design, Design):
        raise TypeError(f"{name} must return a torchbf.Design, got {type(design).__name__}")
    if arguments[0].dtype == channel.dtype:
        return design
    return design.map(lambda stage: stage.to(channel.dtype) if stage.is_complex() else stage)


class Reference(Described):
    """A kind's fully digital reference, as a beamformer."""

    def __init__(self, kind: LinkKind, num_streams: int, power_constraint: str = "subcarrier") -> None:
        super().__init__()
        self.link_kind, self.num_streams, self.power_constraint = kind.name, num_streams, power_constraint

    def _traits(self) -> Traits:
        return replace(super()._traits(), is_reference=True, is_digital=True)

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Design:
        return KINDS[self.link_kind].reference(channel, self.num_streams, power, noise, weights, self.power_constraint)

    def rate(self, channel: Channel, power: float | Tensor, noise: float | Tensor, weights: Tensor | None) -> Tensor:
        """The rate of its design, which some kinds of link know without making it."""
        kind = KINDS[self.link_kind]
        return kind.reference_rate(dense(channel), self.num_streams, power, noise, weights, self.power_constraint)
