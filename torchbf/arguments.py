"""How a module answers for its own arguments, when a sweep builds it again with one of them changed."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

RECORD = "_torchbf_arguments"
"""The attribute in which a module that was built from a recipe keeps its arguments."""


def constructor_arguments(value: Any) -> dict[str, Any]:
    """The arguments of an object that was built from a recipe, or that keeps each argument as an attribute.

    Raises:
        TypeError: If an argument cannot be found.
    """
    kind = type(value)
    if (arguments := getattr(value, RECORD, None)) is not None:
        return dict(arguments)
    parameters = inspect.signature(kind).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if missing := [name for name in names if not hasattr(value, name)]:
        raise TypeError(f"{kind.__name__} keeps no attribute for its argument {missing[0]!r}")
    return {name: getattr(value, name) for name in names}


class Adjustable:
    """For a module that wraps others, or that does not simply keep each argument as an attribute."""

    _wrapped: ClassVar[tuple[str, ...]] = ()
    """The arguments that are beamformers, to which it passes on what is not its own."""

    _keeps_parts: ClassVar[bool] = False
    """Whether it is built again around the same parts, so that its own arguments can change if those are trained."""

    @classmethod
    def _routes(cls, keys: list[str], is_own: bool, given: Callable[[str], Any]) -> list[list[str]]:
        """Where a dotted argument belongs, as paths that start with one of the class's own arguments.

        Args:
            keys: The argument, split at its dots.
            is_own: Whether the constructor takes the first of those.
            given: Gives the present value of an argument, or None.
        """
        return [keys] if is_own else [[name, *keys] for name in cls._wrapped]

    def _arguments(self) -> dict[str, Any] | None:
        """The arguments that build it again; None if they are its attributes of the same names."""
        return None

    def _has_weights(self) -> bool | None:
        """Whether building it again would lose something; None if its state shows that."""
        return None
