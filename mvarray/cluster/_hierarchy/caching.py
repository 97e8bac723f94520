"""scikit-learn's ``memory``, for arrays of any library."""

import os
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, cast

from mvarray import __version__
from mvarray._types import Path
from mvarray.data._checks.convert import is_array, move_arrays
from mvarray_backends.arrays import Array, place, to_host
from mvarray_backends.nested import map_leaves

R = TypeVar("R")


class Cache(Protocol):
    """What is needed of a ``joblib.Memory``."""

    def cache(self, function: Any, /) -> Any: ...


Memory: TypeAlias = Path | Cache


def remembered(memory: Memory | None, compute: Callable[[], R], inputs: object, like: Array) -> R:
    """The result of ``compute``, which ``inputs`` determine, with its arrays where ``like`` is."""
    if memory is None:
        return compute()
    from sklearn.utils.validation import check_memory

    store = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
    job = _Job(compute, (__version__, place(like), _on_host(inputs)))
    return cast(R, move_arrays(store.cache(_tree)(job), like))


class _Job:
    """A cache hashes the pickle of its arguments. That of a tensor would hold its address."""

    def __init__(self, compute: Callable[[], object], key: object) -> None:
        self.compute, self._key = compute, key

    def __getstate__(self) -> object:
        return self._key


def _tree(job: _Job) -> object:
    return _on_host(job.compute())


def _on_host(value: object) -> object:
    return map_leaves(lambda leaf: to_host(leaf) if is_array(leaf) else leaf, value)
