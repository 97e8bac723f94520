"""The steps of k-means for rows that hold NaN. A row's cost sums over its observed coordinates."""

from typing import NamedTuple

from mvarray_backends.arrays import Array, cast, full, item_bytes, join, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.clusters import summarize_assignment
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.indexing import gather, scatter_assign, take_rows
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.portable.shared_coordinates import shared_distances
from mvarray_backends.search_state import SearchState
from mvarray_backends.tiles import read_rows, tiles


class _Tile(NamedTuple):
    span: slice
    values: Array  # (b, m, p), with the origin's coordinates in the gaps
    mask: Array  # (b, m, p): 1 where observed, else 0


@primitive
def observed_counts(X: Array) -> Array:
    """How many values (b, n) each row of ``X`` (b, n, p) has."""
    xp, row_spans = namespace(X), tiles(X.shape[1], 9 * X.shape[0] * X.shape[2], X)
    parts = (X[:, span, :] for span in row_spans)  # of any type, also one that isnan refuses
    return join([xp.count_nonzero(part == part, axis=2) for part in parts], axis=1)


def observed_squares(X: Array, points: Array) -> Array:
    """The costs (b, n, m) of the rows ``X`` (b, n, p) at the complete ``points`` (b, m, p)."""
    xp, shares = namespace(X), cast(observed_counts(X), X.dtype)[..., None] / X.shape[2]
    return xp.where(shares > 0, shared_distances(X, points, "sqeuclidean"), 0.0) * shares


@primitive
def nearest_observed(
    X: Array, centers: Array, *, row_scale: Array | None = None
) -> tuple[Array, Array]:
    """As ``nearest_center``. A row with nothing observed is at no distance from centre 0."""
    search = _Search(X, centers, row_scale)
    labels, squares = zip(*(search.assign(span)[1:3] for span in search.spans), strict=True)
    return join(list(labels), axis=1), join(list(squares), axis=1)


@primitive
def observed_sums(
    X: Array,
    labels: Array,
    origins: Array,
    *,
    weights: Array | None = None,
    row_scale: Array | None = None,
) -> tuple[Array, Array, Array]:
    """As ``segment_sums``, and between its two results the weight (b, k, p) behind each sum.

    A row with nothing observed has no weight.
    """
    search, sums = _Search(X, origins, row_scale), _Sums(origins, weights)
    for span in search.spans:
        tile = search.read(span)
        sums.add(tile, labels[:, span], search.residuals(tile, labels[:, span]))
    return sums.offsets, sums.counts, sums.totals


@primitive
def observed_statistics(
    X: Array,
    centers: Array,
    *,
    weights: Array | None = None,
    row_scale: Array | None = None,
    state: SearchState | None = None,
) -> tuple[Array, Array, Array, Array, Array]:
    """As ``cluster_statistics``, with the three results of ``observed_sums`` first."""
    search, sums, parts = _Search(X, centers, row_scale), _Sums(centers, weights), []
    for span in search.spans:
        tile, labels, squares, residuals = search.assign(span)
        sums.add(tile, labels, residuals)
        parts.append((labels, squares))
    labels, squares = (join(list(own), axis=1) for own in zip(*parts, strict=True))
    offsets, *others = summarize_assignment(
        X, centers, labels, squares, weights, row_scale, state, (sums.offsets, sums.totals)
    )
    return offsets, sums.counts, *others


class _Search:
    """Two masked products propose, and differences decide wherever their rounding leaves doubt."""

    def __init__(self, X: Array, centers: Array, row_scale: Array | None) -> None:
        self._X, self._centers, self._row_scale = X, centers, row_scale
        self._origin = central_row(centers)
        shifted = centers - self._origin
        self._squares, self._factors = shifted * shifted, -2 * shifted
        n_problems, k, p = centers.shape
        self.spans = tiles(X.shape[1], n_problems * (8 * p + 4 * k) * item_bytes(centers), X)

    def read(self, span: slice) -> _Tile:
        rows = read_rows(self._X, span, self._row_scale)
        seen = rows == rows
        return _Tile(span, namespace(rows).where(seen, rows, self._origin), cast(seen, rows.dtype))

    def residuals(self, tile: _Tile, labels: Array) -> Array:
        residuals = tile.values - take_rows(self._centers, labels)
        residuals *= tile.mask
        return residuals

    def assign(self, span: slice) -> tuple[_Tile, Array, Array, Array]:
        """The rows, their labels and costs (b, m), and their ``residuals``."""
        xp, tile = namespace(self._centers), self.read(span)
        moved = tile.values - self._origin
        scores = self._squares @ tile.mask.mT  # (b, k, m): the costs, less each row's own term
        scores += self._factors @ moved.mT
        own, least = xp.vecdot(moved, moved), xp.min(scores, axis=1)
        # A score is off by the slack of own + |centre|², and |centre|² ≤ 2 × (own + cost).
        reach = least + 8 * rounding_slack(moved) * (own + xp.abs(own + least))
        n_rivals = xp.count_nonzero(scores <= reach[:, None, :], axis=1)
        labels = self._settled(tile, xp.argmin(scores, axis=1), n_rivals > 1)
        residuals = self.residuals(tile, labels)
        return tile, labels, xp.vecdot(residuals, residuals), residuals

    def _settled(self, tile: _Tile, labels: Array, doubt: Array) -> Array:
        xp, (n_problems, k, p) = namespace(labels), self._centers.shape
        (doubtful,) = xp.nonzero(xp.reshape(doubt, (-1,)))
        if doubtful.shape[0] == 0:
            return labels
        values, mask = (xp.reshape(part, (-1, 1, p)) for part in tile[1:])
        found = []
        for span in tiles(doubtful.shape[0], 4 * k * p * item_bytes(values), values):
            some, rivals = doubtful[span], self._centers
            rivals = rivals if n_problems == 1 else gather(rivals, some // labels.shape[1])
            gaps = (gather(values, some) - rivals) * gather(mask, some)
            found.append(xp.argmin(xp.vecdot(gaps, gaps), axis=1))
        flat = scatter_assign(xp.reshape(labels, (-1,)), doubtful, join(found, axis=0))
        return xp.reshape(flat, labels.shape)


class _Sums:
    def __init__(self, origins: Array, weights: Array | None) -> None:
        self._zeros, self._weights = full(origins.shape, 0, origins), weights
        self.offsets: Array = 0
        self.counts: Array = 0
        self.totals: Array = 0

    def add(self, tile: _Tile, labels: Array, residuals: Array) -> None:
        ones = full((residuals.shape[2], 1), 1, residuals)
        weights = cast((tile.mask @ ones)[..., 0] > 0, residuals.dtype)
        if self._weights is not None:
            weights = weights * self._weights[:, tile.span]
        offsets, totals = segment_sums(residuals, labels, self._zeros, weights=weights)
        counts = segment_sums(tile.mask, labels, self._zeros, weights=weights)[0]
        self.offsets, self.counts = self.offsets + offsets, self.counts + counts
        self.totals = self.totals + totals
