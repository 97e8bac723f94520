"""Arrays inside tuples, lists, dictionaries and dataclasses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from mvarray_backends.arrays import Array


def is_array(value: Any) -> bool:
    return array_api_compat.is_array_api_obj(value) and not isinstance(value, np.generic)


def map_arrays(change: Callable[..., Array], value: Any, *others: Any) -> Any:
    """``value`` with ``change(array, *its counterparts in others)`` in place of each array."""

    def inner(part: Any, *counterparts: Any) -> Any:
        return map_arrays(change, part, *counterparts)

    if is_array(value):
        return change(value, *others)
    if isinstance(value, list | tuple):
        items = [inner(*parts) for parts in zip(value, *others, strict=True)]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if isinstance(value, dict):
        return {key: inner(part, *(other[key] for other in others)) for key, part in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        parts = {name: inner(*(getattr(own, name) for own in (value, *others))) for name in names}
        return dataclasses.replace(value, **parts)
    return value
