"""Where a trained model belongs in a sweep of the methods' arguments, which cannot change it."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from torchbf.design import Design
from torchbf.experiments.overrides import sets_itself
from torchbf.experiments.schema import Sweep
from torchbf.experiments.sweeps import is_number, swept_paths
from torchbf.networks.recipes import constructor_arguments

_UNKNOWN = object()
_SHOWN_BY = {"tx.rf_chains": "analog_precoder", "rx.rf_chains": "analog_combiner"}


def own_point(
    name: str,
    model: nn.Module,
    design: Callable[[], Design],
    sweep: Sweep | None,
    changes: Mapping[str, Any],
) -> tuple[str, list[Any] | None]:
    """The name under which to show a model, and the swept values at which it runs; None is all of them.

    A model runs at its own value of the swept argument. Where the axis has no place for that, or a panel names
    other hardware than the model's, its name says so.

    Args:
        name: The method's name.
        model: The trained model, or a wrapper around one, whose own arguments have been set.
        design: Gives one of its designs, which shows the RF chains of a model that does not state them.
        sweep: The comparison's sweep.
        changes: What the panel sets.
    """

    def kept(paths: Sequence[str], every: bool = False) -> list[str]:
        return [argument for argument in _arguments(paths, every) if not sets_itself(model, argument)]

    notes, values = [], None
    for path, value in changes.items():
        for argument in kept([path], every=True):
            own = _own_value(model, argument, design)
            if own is not _UNKNOWN and own != value:
                notes.append(f"own {argument.split('.')[-1]}: {own}")
    if sweep is not None and (arguments := kept(swept_paths(sweep))):
        own, *others = (_own_value(model, argument, design) for argument in arguments)
        if own is _UNKNOWN or any(other != own for other in others):
            notes += ["not swept"] * (own is not _UNKNOWN or bool(kept(swept_paths(sweep), every=True)))
        elif own in sweep.values or all(map(is_number, [own, *sweep.values])):
            values = [own]
        else:
            notes.append(f"own {arguments[0].split('.')[-1]}: {own}")
    if not notes:
        return name, values
    shown = f"{name} ({', '.join(dict.fromkeys(notes))})"
    warnings.warn(
        f"a trained model keeps its own settings, so {name} is shown as {shown!r}; a sweep can have a model for "
        "each of its values, as in model: {2: two.pt, 4: four.pt}",
        stacklevel=1,
    )
    return shown, values


def _arguments(paths: Sequence[str], every: bool = False) -> list[str]:
    """The methods' arguments that these paths set: in any method, or in ``every`` one."""
    pattern = rf"methods\.{'[*]' if every else '[^.]+'}\.init_args\.(.+)"
    return [*dict.fromkeys(found[1] for path in paths if (found := re.fullmatch(pattern, str(path))))]


def _own_value(model: nn.Module, argument: str, design: Callable[[], Design]) -> Any:
    value: Any = model
    for key in argument.replace(".init_args", "").split("."):
        given: Mapping[str, Any] = {}
        with contextlib.suppress(TypeError):
            given = constructor_arguments(value) if isinstance(value, nn.Module) else {}
        value = given.get(key, getattr(value, key, _UNKNOWN))
    if value is None or isinstance(value, int | float | str):
        return value
    stage = getattr(design(), _SHOWN_BY[argument]) if argument in _SHOWN_BY else None
    return _UNKNOWN if stage is None else stage.shape[-1]
