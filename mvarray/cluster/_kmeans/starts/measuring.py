"""Squared distances between the rows that a start is chosen from."""

import numpy as np

from mvarray_backends.arrays import Array, cast, from_host, item_bytes, join, namespace, to_host
from mvarray_backends.portable.byte_products import (
    byte_products,
    spares_float64,
    squared_byte_lengths,
)
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import working_bytes
from mvarray_backends.portable.observed import observed_squares
from mvarray_backends.sparse.values import stored_width
from mvarray_backends.tiles import read_rows, spans

_EVERY = slice(None)


class Ruler:
    """Measures from some of the rows ``values`` (b, n, p), times ``row_scale``, to the others.

    A table has an entry for each pair, which grows with its distance. Here it is the square.
    """

    holds_squares = True

    def __init__(self, values: Array, row_scale: Array | None) -> None:
        self._values, self._row_scale = values, row_scale
        row_bytes = 8 * values.shape[0] * stored_width(values) * item_bytes(values)
        self.rows_at_once = working_bytes(values) // row_bytes

    def table(self, chosen: Array, rows: slice) -> Array:
        """(b, m, rows), from the rows ``chosen`` (b, m) to no more than ``rows_at_once``."""
        values, row_scale = self._values, self._row_scale
        scale = None if row_scale is None else take_rows(row_scale[..., None], chosen)[..., 0]
        points = read_rows(take_rows(values, chosen), _EVERY, scale)
        return squared_distances(points, read_rows(values, rows, row_scale))

    def whole_table(self, indices: np.ndarray) -> Array:
        """(b, m, n), from the rows at the host ``indices`` (b, m)."""
        chosen, n_rows = from_host(indices, self._values), self._values.shape[1]
        return join([self.table(chosen, rows) for rows in spans(n_rows, self.rows_at_once)], axis=2)

    def squares(self, entries: Array, rows: slice = _EVERY) -> Array:
        """The squared distances that some lines (b, m, rows) of a table stand for."""
        return entries

    def host_squares(self, entries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The same on the host, for single ``entries`` of one problem and the row of each."""
        return entries

    def entries(self, squares: Array, rows: slice) -> Array:
        """The least entries (b, 1, rows) that reach these ``squares``."""
        return squares


class _ByteRuler(Ruler):
    """Its tables are int64: a square is its row's offset, plus its row's slope times the entry.

    Euclidean squares are exact. Under a ``row_scale``, which for bytes is one over their length,
    the chosen row's scale is held in fixed point, and leaves an error below p × 2⁻⁴⁵.
    """

    holds_squares = False

    def __init__(self, values: Array, row_scale: Array | None) -> None:
        super().__init__(values, row_scale)
        xp = namespace(values)
        if row_scale is None:
            self._terms = squared_byte_lengths(values)
            offsets = cast(self._terms, xp.float64)
            slopes, self._noise = xp.ones_like(offsets), 0.0
        else:
            longest = 255 * values.shape[2] ** 0.5
            unit = 2.0**62 / longest
            self._terms = cast(xp.round(-unit * row_scale), xp.int64)
            offsets = xp.full_like(row_scale, 2)
            slopes = xp.where(row_scale > 0, row_scale, 1.0) * (2 / unit)
            self._noise = longest / unit + 2.0**-48
        self._offsets, self._slopes = offsets[:, None, :], slopes[:, None, :]
        self._on_host: tuple[np.ndarray, np.ndarray] | None = None

    def table(self, chosen: Array, rows: slice) -> Array:
        products = byte_products(take_rows(self._values, chosen), self._values[:, rows, :])
        terms = take_rows(self._terms[..., None], chosen)
        return terms - 2 * products if self._row_scale is None else terms * products

    def squares(self, entries: Array, rows: slice = _EVERY) -> Array:
        return self._convert(entries, self._offsets[:, :, rows], self._slopes[:, :, rows])

    def host_squares(self, entries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self._on_host is None:
            self._on_host = to_host(self._offsets)[0, 0], to_host(self._slopes)[0, 0]
        return self._convert(entries, *(part[rows] for part in self._on_host))

    def entries(self, squares: Array, rows: slice) -> Array:
        xp = namespace(squares)
        quotients = (squares - self._offsets[:, :, rows]) / self._slopes[:, :, rows]
        return cast(xp.ceil(quotients), xp.int64)

    def _convert(self, entries: Array, offsets: Array, slopes: Array) -> Array:
        squares = offsets + slopes * cast(entries, slopes.dtype)
        if not self._noise:
            return squares
        return namespace(squares).where(squares > self._noise, squares, 0.0)


class _GappedRuler(Ruler):
    """Measures from rows whose gaps are filled to the same rows ``with_gaps``."""

    def __init__(self, values: Array, with_gaps: Array) -> None:
        super().__init__(values, None)
        self._with_gaps = with_gaps

    def table(self, chosen: Array, rows: slice) -> Array:
        return observed_squares(self._with_gaps[:, rows, :], take_rows(self._values, chosen)).mT


def ruler_for(values: Array, row_scale: Array | None, with_gaps: Array | None = None) -> Ruler:
    if with_gaps is not None:
        return _GappedRuler(values, with_gaps)
    return (_ByteRuler if spares_float64(values) else Ruler)(values, row_scale)
