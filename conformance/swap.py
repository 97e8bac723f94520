"""Change one import in each of the peers' test modules."""

import builtins
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import mvarray
from conformance.suites import BY_MODULE

_UNRELATED = {"correlation"}  # SciPy's is a distance between two vectors


@contextmanager
def swapped_imports():
    """Swapping at import reaches globals, parametrize arguments and instances alike."""
    ours = {name: getattr(mvarray, name) for name in set(mvarray.__all__) - _UNRELATED}
    real_import = builtins.__import__

    def swapped_import(name, globals=None, locals=None, fromlist=(), level=0):
        module = real_import(name, globals, locals, fromlist, level)
        suite = BY_MODULE.get((globals or {}).get("__name__"))
        if not fromlist or suite is None or suite.tested != name:
            return module
        _share_capabilities(module, ours)
        return SimpleNamespace(**{n: ours.get(n) or getattr(module, n) for n in fromlist})

    with mock.patch.object(builtins, "__import__", swapped_import):
        yield


def _share_capabilities(module, ours):
    """SciPy's test decorators look each function up in this table."""
    from scipy._lib._array_api import xp_capabilities_table as table

    for name in ours.keys() & vars(module).keys():
        if (theirs := getattr(module, name)) in table:
            table[ours[name]] = table[theirs]
