"""An objective that a user wrote, as the library calls it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_finite
from torchbf.design import Design


def objective_name(objective: Callable[..., Any]) -> str:
    """What messages and axes call an objective."""
    return getattr(objective, "label", None) or getattr(objective, "__name__", type(objective).__name__)


def check_objective(objective: Any) -> Callable[..., Tensor]:
    """Return ``objective``, if it can be called as one."""
    if isinstance(objective, type) or not callable(objective):
        raise TypeError(f"objective must be a function, or an instance such as MinRate(), got {objective!r}")
    return objective


def check_gain(objective: Any) -> Callable[..., Tensor]:
    """Return ``objective``, if it is one that can be maximised."""
    if getattr(check_objective(objective), "lower_is_better", False):
        raise ValueError(
            f"{type(objective).__name__} is a cost, which a search or a training would make as large as it can; "
            "measure it with compare, or take it off a gain as SensingTradeoff does"
        )
    return objective


def names(function: Callable[..., Any], argument: str) -> bool:
    """Whether a function, or a module's ``forward``, names this argument, and no ``partial`` has given it.

    An objective around another, and each of its methods, takes what the inner one takes.
    """
    if (inner := getattr(getattr(function, "__self__", function), "_wrapped_objective", None)) is not None:
        return names(inner, argument)
    if isinstance(function, functools.partial) and argument in function.keywords:
        return False
    return argument in inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters


@dataclass(frozen=True, eq=False)
class Goal:
    """An objective on a flat batch of channels. Calling it with a design gives each sample's value.

    Attributes:
        objective: ``objective(channel, design, noise)``. It gets ``weights`` and ``power`` too if it names them.
        channel: The flat batch.
        power: Float64 ``(batch,)``.
        noise: Likewise.
        weights: Float64 ``(batch, users)``, or None where there are no users.
    """

    objective: Callable[..., Tensor]
    channel: Channel
    power: Tensor
    noise: Tensor
    weights: Tensor | None

    def __call__(self, design: Design, softness: float = 0.0) -> Tensor:
        """The value, or with a ``softness`` above 0 that of the objective's ``smoothed`` form if it has one."""
        smoothed = getattr(self.objective, "smoothed", None) if softness else None
        function, more = (self.objective, ()) if smoothed is None else (smoothed, (softness,))
        offered = {"weights": self.weights, "power": self.power}
        options = {name: given for name, given in offered.items() if names(function, name)}
        value = function(dense(self.channel), design, self.noise, *more, **options)
        if not isinstance(value, Tensor) or not value.is_floating_point() or value.shape != self.power.shape:
            got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"the objective {objective_name(self.objective)} must return one real value for each sample, "
                f"a tensor of shape {tuple(self.power.shape)}, and returned {got}"
            )
        return value

    def cloned(self) -> Goal:
        """The same on copies of its tensors, outside the autograd graph."""
        weights = None if self.weights is None else self.weights.detach().clone()
        channel, power, noise = (tensor.detach().clone() for tensor in (dense(self.channel), self.power, self.noise))
        return Goal(self.objective, channel, power, noise, weights)

    def checked(self, design: Design, where: str) -> Tensor:
        """The value, if it is finite. ``where`` says for which design, as in "at the start"."""
        value = self(design)
        try:
            check_finite("value", value, 0)
        except ValueError as error:
            raise ValueError(
                f"the objective {objective_name(self.objective)} is not finite {where}: its {error}. A blocked user, "
                "or one whose stream is off, has a rate of 0, so add a small number before a logarithm or a division"
            ) from None
        return value
