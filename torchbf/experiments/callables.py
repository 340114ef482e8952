"""The objectives and conditions that a config or a flag names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torchbf.ascent.goal import check_objective
from torchbf.calls import as_text, is_call
from torchbf.experiments.objects import plain_objective
from torchbf.experiments.parsing import build
from torchbf.impairments import Impairment
from torchbf.jobs.conditions import CALLED, written
from torchbf.jobs.measured import SHIPPED


def build_condition(name: str, given: Any, where: str) -> tuple[Any, Any]:
    """One of the ``CALLED`` conditions, and its plain value for a resolved config.

    Args:
        name: Which it is.
        given: The text of calls, a dotted path, ``class_path`` with ``init_args``, the object itself, or a list.
        where: The key or the flag, for errors.
    """
    objects, plain = [], []
    for entry in given if isinstance(given, list | tuple) else [given]:
        recipe = None
        if isinstance(entry, Mapping) or (isinstance(entry, str) and "." in entry and not is_call(entry)):
            entry, recipe = build(Impairment | Callable[..., Any], entry, where)
        try:
            checked = CALLED[name](entry)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        for one in checked if isinstance(checked, tuple) else [] if checked is None else [checked]:
            objects.append(one)
            plain.append(as_text(one) or recipe or written(one))
    if isinstance(CALLED[name](None), tuple):
        return CALLED[name](objects), plain or None
    if len(objects) > 1:
        raise ValueError(f"{where} takes one entry; to join several, write a function that calls them")
    return (objects[0], plain[0]) if objects else (None, None)


def build_objective(given: Any, where: str) -> tuple[Callable[..., Tensor], Any]:
    """An objective, and its plain value for a resolved config.

    Args:
        given: A shipped name, a dotted path, ``class_path`` with ``init_args``, or the objective itself.
        where: The key or the flag, for errors.
    """
    if not isinstance(given, str | Mapping):
        return check_objective(given), plain_objective(given)
    if isinstance(given, str) and given in SHIPPED:
        return SHIPPED[given](), given
    if isinstance(given, str) and "." not in given:
        raise ValueError(
            f"{where} must be one of {', '.join(SHIPPED)}, or a dotted path such as my_file.my_function; got {given!r}"
        )
    # With Tensor for Any, jsonargparse would refuse a function that has no annotations.
    objective, plain = build(nn.Module | Callable[..., Any], given, where)
    return check_objective(objective), plain
