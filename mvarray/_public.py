"""Decorators of the classes that users hold, compare and pickle."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from mvarray.data._checks.convert import is_array
from mvarray_backends.arrays import place, to_host
from mvarray_backends.scope import public_methods

Class = TypeVar("Class", bound=type)


def public_class(cls: Class) -> Class:
    """Name ``cls`` after its subpackage, so that a pickle of it outlives any move of its file."""
    cls.__module__ = cls.__module__.partition("._")[0]
    return cls


def result_class(cls: Class) -> Class:
    """A ``public_class`` for a frozen dataclass or named tuple of arrays, compared by value."""
    for name, method in (("__eq__", _equals), ("__ne__", _differs), ("__hash__", _hash)):
        setattr(cls, name, method)
    return public_methods(public_class(cls))


def _equals(self: Any, other: object) -> bool:
    comparable = isinstance(other, tuple) if isinstance(self, tuple) else type(other) is type(self)
    return _same(self, other) if comparable else NotImplemented


def _differs(self: Any, other: object) -> bool:
    equal = _equals(self, other)
    return NotImplemented if equal is NotImplemented else not equal


def _hash(self: Any) -> int:
    return hash(tuple(tuple(part.shape) for part in _parts(self) if is_array(part)))


def _parts(value: Any) -> list[Any]:
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return list(value)


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if is_array(a) or is_array(b):
        alike = is_array(a) and is_array(b) and place(a) == place(b)
        return alike and np.array_equal(to_host(a), to_host(b), equal_nan=True)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    are_records = dataclasses.is_dataclass(a) and type(a) is type(b)
    if are_records or (isinstance(a, tuple) and isinstance(b, tuple)):
        ours, theirs = _parts(a), _parts(b)
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    return bool(a == b)
