"""A metric that is the caller's function of two rows."""

import math
import numbers
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvarray._errors import ValueAndTypeError
from mvarray.data._checks.convert import as_array, is_array, is_scipy_sparse
from mvarray.data._checks.frames import is_frame
from mvarray_backends.arrays import (
    Array,
    cast,
    from_host,
    full,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.tiles import spans

_PAIRS_AT_ONCE = 4096  # whose results are held as separate objects


class RowFunction(NamedTuple):
    function: Callable[[Any, Any], Any]
    objects: list[Any] | None = None
    """If the data are not rows of numbers: the objects, whose places here the rows then hold."""

    def distances(self, X: Array, Y: Array, *, upper: bool, skips_gaps: bool) -> Array:
        """(b, n, m), in the widest float. With ``upper``, all but the pairs i < j are left 0."""
        (n_problems, n_left, _), n_right = X.shape, Y.shape[1]
        function, parts = self.function, []
        if skips_gaps:

            def function(u: Any, v: Any) -> Any:
                return math.nan if u is None or v is None else self.function(u, v)

        for b in range(n_problems):
            lefts, rights = self._rows(X[b, ...], skips_gaps), self._rows(Y[b, ...], skips_gaps)
            for span in spans(n_left, _PAIRS_AT_ONCE // n_right):
                values: list[Any] = []
                for i, u in enumerate(lefts[span], span.start):
                    first = min(i + 1, n_right) if upper else 0
                    values += [0.0] * first
                    values += [function(u, v) for v in rights[first:]]
                parts.append(_as_vector(values, X))
        return namespace(X).reshape(join(parts, axis=0), (n_problems, n_left, n_right))

    def own_distances(self, X: Array, *, skips_gaps: bool) -> Array:
        """(b, n): from each row to itself."""
        rows = (row for b in range(X.shape[0]) for row in self._rows(X[b, ...], skips_gaps))
        values = [math.nan if skips_gaps and u is None else self.function(u, u) for u in rows]
        return namespace(X).reshape(_as_vector(values, X), X.shape[:2])

    def _rows(self, rows: Array, skips_gaps: bool) -> list[Any]:
        """Each of ``rows`` (n, p), or None for one that is skipped."""
        if self.objects is not None:
            return [self.objects[int(place)] for place in rows[:, 0].tolist()]
        xp = namespace(rows)
        # A copy, in one piece: the function may write to it, or be compiled code that needs that.
        flat = xp.astype(xp.reshape(rows, (-1,)), rows.dtype, copy=True)
        found = [flat[span] for span in spans(flat.shape[0], rows.shape[1])]
        if not skips_gaps:
            return found
        has_gap = to_host(xp.any(rows != rows, axis=1))
        return [None if skipped else row for row, skipped in zip(found, has_gap, strict=True)]


def _as_vector(values: list[Any], like: Array) -> Array:
    """A function's results where ``like`` is. Arrays there keep their gradients, unread."""
    xp, dtype = namespace(like), widest_float(like)
    kinds = set(map(type, values))
    if all(issubclass(kind, numbers.Real) for kind in kinds):
        return from_host(np.array(values, np.float64), like, dtype)
    if all(issubclass(kind, numbers.Real | np.generic | np.ndarray) for kind in kinds):
        return from_host(np.fromiter(map(_as_number, values), np.float64), like, dtype)

    def scalar(value: Any) -> Array:
        if is_array(value) and namespace(value) is xp and math.prod(value.shape) == 1:
            return cast(xp.reshape(value, ()), dtype)
        return full((), _as_number(value), like, dtype)

    return xp.stack([scalar(value) for value in values])


def _as_number(value: Any) -> float:
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueAndTypeError(
            f"metric must return one number for two rows, but it returned {value!r}."
        ) from None


def holds_objects(X: Any) -> bool:
    """Whether ``X`` is in memory, but is no dense matrix of numbers."""
    if is_scipy_sparse(X):
        return True
    if isinstance(X, list | tuple) and X and all(isinstance(x, str | os.PathLike) for x in X):
        return not all(map(os.path.exists, X))
    try:
        if is_frame(X):
            as_array(X)
        elif isinstance(X, list | tuple | np.ndarray):
            array = np.asarray(X)
            return array.ndim == 1 or (array.ndim > 1 and array.dtype.kind not in "biuf")
    except (TypeError, ValueError):  # columns of words, or rows of several lengths
        return True
    return False


def listed_objects(X: Any) -> list[Any]:
    """The items of ``X``. Those of a sparse matrix are matrices of one row."""
    if is_scipy_sparse(X):
        rows = X.tocsr()
        return [rows[span, :] for span in spans(X.shape[0], 1)]
    if isinstance(X, list | tuple) and not all(isinstance(x, list | tuple) for x in X):
        return list(X)
    try:
        # NumPy would turn the numbers in a list of mixed rows into words.
        return list(
            np.array(X, object if isinstance(X, list | tuple) and holds_objects(X) else None)
        )
    except ValueError:
        return list(X)
