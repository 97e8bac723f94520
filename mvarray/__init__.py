"""Multivariate statistics and clustering for NumPy, PyTorch and CuPy arrays.

The public names are those in ``__all__``. Each is imported on first use.
"""

import importlib as _importlib
import typing as _typing

from mvarray import _old_paths

__version__ = "0.1.0"

_old_paths.install()

if _typing.TYPE_CHECKING:
    from mvarray import plot as plot
    from mvarray._config import *  # noqa: F403
    from mvarray.cluster import *  # noqa: F403
    from mvarray.data import *  # noqa: F403
    from mvarray.decomposition import *  # noqa: F403
    from mvarray.distance import *  # noqa: F403
    from mvarray.linalg import *  # noqa: F403
    from mvarray.metrics import *  # noqa: F403
    from mvarray.mixture import *  # noqa: F403
    from mvarray.stats import *  # noqa: F403

_TOPICS = ("cluster", "stats", "linalg", "decomposition", "distance", "metrics", "mixture", "data")


def _homes() -> dict[str, object]:
    modules = [_importlib.import_module(f"mvarray.{name}") for name in ("_config", *_TOPICS)]
    return {name: module for module in modules for name in module.__all__}


def __dir__() -> list[str]:
    return sorted([*_homes(), *_TOPICS, "plot", "__version__"])


if not _typing.TYPE_CHECKING:  # a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name == "__all__":
            return sorted(_homes())
        if name in (*_TOPICS, "plot"):
            return _importlib.import_module(f"mvarray.{name}")
        if name.startswith("_") or name not in (homes := _homes()):
            raise AttributeError(f"module 'mvarray' has no attribute {name!r}")
        globals()[name] = value = getattr(homes[name], name)
        return value
