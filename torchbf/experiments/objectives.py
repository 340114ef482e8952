"""The objective that a config or a flag names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torchbf.ascent.goal import check_objective
from torchbf.experiments.objects import plain_objective
from torchbf.experiments.parsing import build
from torchbf.jobs.objectives import SHIPPED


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
