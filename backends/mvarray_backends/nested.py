"""Arrays inside tuples, lists, dictionaries and dataclasses."""

import dataclasses
from collections.abc import Callable
from typing import Any


def map_leaves(
    change: Callable[..., Any], value: Any, *others: Any, tuples_only: bool = False
) -> Any:
    """``value`` with ``change(leaf, *its counterparts in others)`` in place of each leaf.

    With ``tuples_only`` a list is a leaf, as it is where a caller may write an array as one.
    """

    def inner(*parts: Any) -> Any:
        return map_leaves(change, *parts, tuples_only=tuples_only)

    if isinstance(value, tuple if tuples_only else (tuple, list)):
        items = [inner(*parts) for parts in zip(value, *others, strict=True)]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if tuples_only:
        return change(value, *others)
    if isinstance(value, dict):
        return {key: inner(part, *(other[key] for other in others)) for key, part in value.items()}
    if hasattr(type(value), "__dataclass_fields__"):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        parts = {name: inner(*(getattr(own, name) for own in (value, *others))) for name in names}
        return dataclasses.replace(value, **parts)
    return change(value, *others)
