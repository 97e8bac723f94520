"""Export names whose modules load on first use."""

import importlib
import inspect
import sys
from collections.abc import Callable


def lazy_exports(
    package: str, exports: dict[str, list[str]], *, pickled: dict[str, list[str]] | None = None
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """``__getattr__``, ``__dir__`` and ``__all__`` for ``exports``, a map of modules to names.

    The ``pickled`` classes are private parts of public objects: pickles find them here, unlisted.
    """
    listed = sorted(name for names in exports.values() for name in names)
    everything = [*exports.items(), *(pickled or {}).items()]
    homes = {name: module for module, names in everything for name in names}

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(homes[name], package), name)
        if inspect.isfunction(value):
            from mvarray_backends.scope import public_call

            value = public_call(value)
            value.__module__ = package  # where pickle finds it
        setattr(sys.modules[package], name, value)
        return value

    return find, listed.copy, listed
