"""What every beamformer returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

STAGES = ("analog_precoder", "digital_precoder", "analog_combiner", "digital_combiner")
"""The tensors of a design."""


@dataclass(frozen=True, eq=False)
class Design:
    """The four stages of a link. A stage that the architecture lacks is None.

    The transmitter sends ``precoder @ symbols`` and the receiver applies ``combiner.mH``. At a fully
    digital end the digital stage has one row per antenna. With several users there is one stream per
    user and no combiner.

    Attributes:
        analog_precoder: ``V_RF``, ``(..., tx, chains)``, with entries of modulus 1 or exactly 0.
        digital_precoder: ``V_D``, ``(..., subcarriers, chains, streams)``. It carries the power.
        analog_combiner: ``W_RF``, ``(..., rx, chains)``, with entries of modulus 1 or exactly 0.
        digital_combiner: ``W_D``, ``(..., subcarriers, chains, streams)``.
        kind: The kind of link that it was made for, such as "multi-user"; None where it does not say.
    """

    analog_precoder: Tensor | None
    digital_precoder: Tensor
    analog_combiner: Tensor | None = None
    digital_combiner: Tensor | None = None
    kind: str | None = field(default=None, kw_only=True)

    @property
    def precoder(self) -> Tensor:
        """``V_RF V_D``, ``(..., subcarriers, tx, streams)``."""
        if self.analog_precoder is None:
            return self.digital_precoder
        return self.analog_precoder.unsqueeze(-3) @ self.digital_precoder

    @property
    def combiner(self) -> Tensor | None:
        """``W_RF W_D``, ``(..., subcarriers, rx, streams)``."""
        if self.analog_combiner is None or self.digital_combiner is None:
            return self.digital_combiner
        return self.analog_combiner.unsqueeze(-3) @ self.digital_combiner

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes that all stages share."""
        return self.digital_precoder.shape[:-3]

    def stages(self) -> dict[str, Tensor]:
        """The stages that exist, by name."""
        named = ((name, getattr(self, name)) for name in STAGES)
        return {name: stage for name, stage in named if stage is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> Design:
        """Apply ``function`` to every stage that exists."""
        mapped: dict[str, Any] = {name: function(stage) for name, stage in self.stages().items()}
        return replace(self, **mapped)

    def to(self, *args: Any, **kwargs: Any) -> Design:
        """Move or cast every stage, as ``Tensor.to`` does."""
        return self.map(lambda stage: stage.to(*args, **kwargs))

    def detach(self) -> Design:
        """The same design outside the autograd graph."""
        return self.map(Tensor.detach)

    def reshape_batch(self, shape: Sequence[int]) -> Design:
        """The same samples under another batch shape."""
        axes = len(self.batch_shape)
        return self.map(lambda stage: stage.reshape((*shape, *stage.shape[axes:])))

    def __getitem__(self, index: Any) -> Design:
        """Index the batch axes."""
        samples = torch.arange(self.batch_shape.numel(), device=self.digital_precoder.device)
        chosen = samples.reshape(self.batch_shape)[index]
        return self.reshape_batch((len(samples),)).map(lambda stage: stage[chosen])

    @staticmethod
    def cat(designs: Sequence[Design]) -> Design:
        """Join designs of one architecture along the first batch axis."""
        parts = [design.stages() for design in designs]
        joined: dict[str, Any] = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return replace(designs[0], **joined)
