"""The names that files give to named tuples and dataclasses, apart from their names in code."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_classes: dict[str, type] = {}
_layouts: dict[type, tuple[str, dict[str, str]]] = {}


def stored_as(name: str, **renamed: str) -> Callable[[Class], Class]:
    """Let files hold the class under ``name``. Its fields become part of the file format.

    ``renamed`` gives the name in files of each field that has another in code.
    """

    def register(cls: Class) -> Class:
        fields = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
        _classes[name] = cls
        _layouts[cls] = name, {field: renamed.get(field, field) for field in fields}
        return cls

    return register


def is_record(value: Any) -> bool:
    return type(value) in _layouts


def take_apart(record: Any) -> tuple[str, dict[str, Any]]:
    name, fields = _layouts[type(record)]
    return name, {stored: getattr(record, field) for field, stored in fields.items()}


def put_together(name: str, stored: dict[str, Any]) -> Any:
    """The inverse of ``take_apart``. The module of the record's class must have been imported."""
    cls = _classes[name]
    fields = {in_files: field for field, in_files in _layouts[cls][1].items()}
    return cls(**{fields[key]: value for key, value in stored.items()})
