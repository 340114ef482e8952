"""Calling a network's ``forward_with_loss``."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

from torch import Tensor, nn

from torchbf.design import Design
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.running import in_own_precision
from torchbf.jobs.samples import Samples
from torchbf.traits import keywords_of, traits_of


def _own_loss_takes(network: Any, argument: str) -> bool:
    """Whether ``forward_with_loss`` names the argument, or takes any keyword for a ``forward`` that names it."""
    parameters = inspect.signature(network.forward_with_loss).parameters
    hands_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return argument in parameters or (hands_on and argument in keywords_of(network))


def check_own_loss(network: nn.Module, conditions: Conditions, weighted: bool) -> None:
    traits = traits_of(network)
    hook = f"{traits.name}.forward_with_loss"
    if conditions.impairments or conditions.digital_csi is not None:
        warnings.warn(
            f"{hook} knows nothing of digital_csi and impairments, so they count in the logged rates, and not in the "
            "loss; loss='rate' trains under them",
            stacklevel=1,
        )
    if (
        conditions.pilots.snr_db is not None
        and traits.sounding is not None
        and not _own_loss_takes(network, "pilot_power")
    ):
        raise ValueError(
            f"pilot_snr_db is set, but {hook} takes no pilot_power; add pilot_power=None, and hand it on to forward"
        )
    for name in (name for name in conditions.extras if name in traits.keywords and not _own_loss_takes(network, name)):
        raise ValueError(f"{traits.name}.forward names the extra {name}, and {hook} does not; add {name}=None")
    if weighted and not _own_loss_takes(network, "weights"):
        warnings.warn(
            f"{hook} has no argument weights, so they do not count in the loss; add weights=None", stacklevel=1
        )


def with_own_loss(samples: Samples, network: Any) -> tuple[Design, Tensor]:
    traits = traits_of(network)
    offered = samples.options_for(traits) | {**samples.extras} | {"weights": samples.weights}
    options = {name: value for name, value in offered.items() if value is not None and _own_loss_takes(network, name)}
    known, power, *values = in_own_precision(network, samples.known_to(traits), samples.power, *options.values())
    made = network.forward_with_loss(known, power, samples.noise, **dict(zip(options, values, strict=True)))
    if not (isinstance(made, tuple | list) and len(made) == 2 and all(map(isinstance, made, (Design, Tensor)))):
        raise TypeError(f"{type(network).__name__}.forward_with_loss must return a torchbf.Design and a tensor")
    return samples.with_digital_csi(network, made[0]), made[1]
