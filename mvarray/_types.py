"""The types of public parameters, which describe arrays without importing any framework."""

import os
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np


class Shaped(Protocol):
    """An array of any library, a data frame, or a sparse matrix."""

    @property
    def shape(self) -> Any: ...


class DeviceObject(Protocol):
    """A library's own device, such as ``torch.device``. The standard gives it only ``==``."""

    def __eq__(self, other: object, /) -> bool: ...


ArrayLike: TypeAlias = Shaped | list[Any] | tuple[Any, ...] | range
"""Values in memory: an array, a data frame, or nested lists."""
Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = (
    ArrayLike | Path | Iterable[ArrayLike | Path] | Callable[[], Iterable[ArrayLike | Path]]
)
"""Rows in memory, in a Dask array, in files, or from a source of blocks."""
Weights: TypeAlias = ArrayLike | float
Out: TypeAlias = np.ndarray | Path
"""A writable array or memory map, or the path of a new ``.npy`` file."""
Device: TypeAlias = str | DeviceObject
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
