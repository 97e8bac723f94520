"""The places of the rows that ``missing="drop"`` leaves out of a fit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mvarray._batches import trailing
from mvarray_backends.arrays import Array, from_host, namespace


class Omitted:
    """No row is left out. Arrays here have the caller's batch axes, and may be anywhere."""

    @property
    def has_any(self) -> bool:
        """Whether rows with gaps were to be left out."""
        return type(self) is not Omitted

    def n_given(self, n_rows: int) -> int:
        """How many rows the caller gave, if the fit sees ``n_rows``."""
        return n_rows

    def select(self, values: Array) -> Array:
        """Of ``values`` (..., n) for the caller's rows, those for the rows that the fit sees."""
        return values

    def put_back(self, result: Array, fill: float) -> Array:
        """The fit's ``result`` (..., m, ...) for the caller's rows, ``fill`` for those left out."""
        return result


class Removed(Omitted):
    """The incomplete rows of a single problem are gone."""

    def __init__(self, find_complete: Callable[[], np.ndarray]) -> None:
        self._find_complete = find_complete

    @cached_property
    def _complete(self) -> np.ndarray:
        return self._find_complete()

    def n_given(self, n_rows: int) -> int:
        return len(self._complete)

    def select(self, values: Array) -> Array:
        kept = from_host(np.flatnonzero(self._complete), values)
        return namespace(values).take(values, kept, axis=values.ndim - 1)

    def put_back(self, result: Array, fill: float) -> Array:
        xp = namespace(result)
        places = np.maximum(np.cumsum(self._complete) - 1, 0)
        spread = xp.take(result, from_host(places, result), axis=0)
        return xp.where(trailing(from_host(self._complete, result), spread), spread, fill)


class Weightless(Omitted):
    """Each incomplete row is a copy of a complete one, with no weight.

    That keeps the problems of a batch at one length, and a Dask array's chunks as they are.
    """

    def __init__(self, complete: Any) -> None:
        """``complete`` (..., n) is a mask on the host, or a Dask array."""
        self._complete = complete

    def put_back(self, result: Array, fill: float) -> Array:
        if isinstance(self._complete, np.ndarray):
            complete = from_host(self._complete, result)
            return namespace(result).where(trailing(complete, result), result, fill)
        return np.where(trailing(self._complete, result), result, fill)
