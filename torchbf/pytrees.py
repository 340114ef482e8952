"""Dataclasses of tensors as pytrees, which ``torch.func``, ``torch.compile`` and ``torch.export`` look into."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

from torch.utils import _pytree

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Register a dataclass. Its leaves are its tensor fields, without the optional ones that are None."""
    names = [field.name for field in dataclasses.fields(cls)]
    tensors = [field.name for field in dataclasses.fields(cls) if "Tensor" in str(field.type)]
    optional = {field.name for field in dataclasses.fields(cls) if "None" in str(field.type)}

    def flatten(node: Any) -> tuple[list[Any], list[Any]]:
        present = [name for name in tensors if name not in optional or getattr(node, name) is not None]
        others = {name: getattr(node, name) for name in names if name not in present}
        return [getattr(node, name) for name in present], [present, others]

    def flatten_with_keys(node: Any) -> tuple[list[tuple[Any, Any]], list[Any]]:
        leaves, context = flatten(node)
        return [(_pytree.GetAttrKey(name), leaf) for name, leaf in zip(context[0], leaves, strict=True)], context

    def unflatten(leaves: Iterable[Any], context: list[Any]) -> Any:
        # The constructor's checks are skipped: leaves may be axis numbers, shapes or stacked gradients.
        node: Any = object.__new__(cls)
        for name, value in [*zip(context[0], leaves, strict=True), *context[1].items()]:
            object.__setattr__(node, name, value)
        return node

    _pytree.register_pytree_node(
        cls, flatten, unflatten, serialized_type_name=f"torchbf.{cls.__name__}", flatten_with_keys_fn=flatten_with_keys
    )
    return cls
