"""The nearest points of each row, with no matrix of all their distances."""

from collections.abc import Callable
from typing import NamedTuple

from mvarray_backends.arrays import (
    Array,
    arange,
    epsilon,
    full,
    holds_bytes,
    index_dtype,
    item_bytes,
    join,
    namespace,
    on_accelerator,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.byte_products import listed_byte_distances
from mvarray_backends.portable.distances import (
    PRODUCT_KINDS,
    distance_matrix,
    from_squares,
    with_directionless,
)
from mvarray_backends.portable.estimates import estimate_dtype
from mvarray_backends.portable.indexing import gather, scatter_assign, take_rows
from mvarray_backends.portable.matrix_tiles import block_shape, put, working_bytes
from mvarray_backends.portable.proposals import Proposals, propose_by_product
from mvarray_backends.portable.selection import keep_smallest, merge_smallest, take_columns
from mvarray_backends.portable.shortlists import listed_squares
from mvarray_backends.portable.sphere import unit_vectors
from mvarray_backends.tiles import spans, tile_bytes

Best = tuple[Array, Array]
Masks = tuple[Array | None, Array | None]
Propose = Callable[[Array, Array, str, Array | None, int], Proposals]

LEAST_SPARE, _MOST_SPARE = 8, 32  # how many more points are proposed than wanted
_SHORT_LIST = 32
_LONG_LIST, _POINTS_PER_KEPT = 512, 16  # each tile sorts a long list again, so tiles must be wide
_LEAST_MIRRORED_COLUMNS = 64  # with fewer, measuring a pair twice costs less than copying it
_LEAST_CHORD_ROWS, _POINTS_PER_CHORD = 64, 64  # from here, a second search is repaid
_BYTES_PER_LISTED = 80
_BYTES_PER_KEPT = 256  # a sixteenth of the working memory for each copy of the results


def none_yet(like: Array, count: int) -> Best:
    """The first ``values`` and ``indices`` of ``keep_nearest``, for the rows ``like`` (b, n, p)."""
    shape = (*like.shape[:2], count)
    return full(shape, float("inf"), like), full(shape, 0, like, index_dtype(like))


def repays_mirroring(X: Array) -> bool:
    """Whether a tile of the rows ``X`` against themselves should measure each pair only once."""
    return X.shape[2] >= _LEAST_MIRRORED_COLUMNS and not on_accelerator(X)


def most_rows_kept(like: Array, count: int) -> int:
    """For how many rows of ``like`` (b, n, p) the working memory holds ``count`` neighbours."""
    return working_bytes(like) // (_BYTES_PER_KEPT * like.shape[0] * count)


@primitive
def keep_nearest(
    X: Array,
    Y: Array,
    kind: str,
    values: Array,
    indices: Array,
    *,
    power: float = 2.0,
    first_index: int = 0,
    own_index: int | None = None,
    directionless: Masks = (None, None),
) -> Best:
    """Merge the points ``Y`` (b, m, p) into the nearest of each row of ``X`` (b, n, p).

    The rows, ``kind`` and ``power`` are as in ``distance_matrix``, and ``values`` and ``indices``
    (b, n, k) as in ``keep_smallest``. The points count from ``first_index``. If the rows are among
    them, they count from ``own_index``, and none meets itself. ``directionless`` may hold masks of
    the rows and of the points that are at 1 from all others.
    """
    search = Search(X, Y, kind, power, first_index, own_index, *directionless)
    (_, n_points, n_columns), length = Y.shape, list_length(Y, values.shape[2])
    # Beyond this, measuring a list costs more than finishing a whole row of distances.
    longest = min(n_points // 2, max(_SHORT_LIST, 4 * n_points // n_columns))
    if on_accelerator(X) and kind in PRODUCT_KINDS and length <= longest:
        return search.by_proposals((values, indices), propose_by_product, length)
    length = values.shape[2] + LEAST_SPARE
    is_large = X.shape[1] >= _LEAST_CHORD_ROWS and n_points >= _POINTS_PER_CHORD * length
    if kind == "haversine" and is_large:
        return search.by_chords((values, indices), length)
    return search.by_tiles((values, indices))


def list_length(Y: Array, count: int) -> int:
    """Longer lists leave fewer rows in doubt, and cost little where the points are many."""
    affordable = 0 if holds_bytes(Y) else Y.shape[1] // (8 * Y.shape[2])
    return count + max(LEAST_SPARE, min(affordable, _MOST_SPARE))


def by_rows(
    nearest: Callable[[slice], Best], parts: list[slice], like: Array, room: Callable[[], Best]
) -> Best:
    """The ``nearest`` of all ``parts``. On a CPU they go into ``room``, to save a second copy."""
    if len(parts) == 1:
        return nearest(parts[0])
    if on_accelerator(like):
        return _joined([nearest(rows) for rows in parts])
    values, indices = room()
    for rows in parts:
        found, where = nearest(rows), (slice(None), rows, ...)
        values, indices = put(values, where, found[0]), put(indices, where, found[1])
    return values, indices


class Search(NamedTuple):
    """The arguments of ``keep_nearest``, and the ways to answer it."""

    X: Array
    Y: Array
    kind: str
    power: float
    first_index: int
    own_index: int | None
    directionless_rows: Array | None
    directionless_points: Array | None

    def by_tiles(self, best: Best, own: Array | None = None) -> Best:
        """From all distances. ``own`` (n,) stands for ``own_index`` if the rows are scattered."""
        X, Y = self.X, self.Y
        height, width = block_shape(X.shape[1], Y.shape[1], X.shape[0] * item_bytes(X), X)
        if not on_accelerator(X):
            if (count := best[0].shape[2]) > _LONG_LIST:
                pairs = height * width
                width = min(max(width, _POINTS_PER_KEPT * count), Y.shape[1], pairs)
                height = pairs // width
            height = min(height, most_rows_kept(X, count))

        def nearest(rows: slice) -> Best:
            # Copies, so that a call which runs out of memory can be made again.
            kept = best[0][:, rows, :] + 0, best[1][:, rows, :] + 0
            for columns in spans(Y.shape[1], width):
                part = self.part(rows, columns)
                tile = part._tile(None if own is None else own[rows])
                kept = keep_smallest(tile, part.first_index, *kept)
            return kept

        return by_rows(nearest, list(spans(X.shape[1], height)), X, lambda: best)

    def by_proposals(self, best: Best, propose: Propose, length: int) -> Best:
        """From ``length`` points that are proposed to each row, and then measured directly.

        One host read finds the rows to which another point could be as near, to be done by tiles.
        """
        X, Y, xp = self.X, self.Y, namespace(self.X)
        room = tile_bytes(X) // (4 * X.shape[0])
        copy_bytes = 4 * (X.shape[2] + 32) * item_bytes(X, estimate_dtype(X))
        list_bytes = _BYTES_PER_LISTED * (length + best[0].shape[2])
        found, all_floors = [], []
        for rows in spans(X.shape[1], room // (copy_bytes + list_bytes)):
            kept, floors = (best[0][:, rows, :], best[1][:, rows, :]), None
            for columns in spans(Y.shape[1], max(4 * length, room // copy_bytes)):
                part, width = self.part(rows, columns), columns.stop - columns.start
                hidden = part.directionless_points
                points, floor = propose(part.X, part.Y, self.kind, hidden, min(length, width))
                kept = part._with_listed(kept, xp.sort(points, axis=2))
                floor = floor if length < width else xp.full_like(floor, xp.inf)
                floors = floor if floors is None else xp.minimum(floors, floor)
            found.append(kept)
            all_floors.append(floors)
        return self._settled(best, _joined(found), join(all_floors, axis=1))

    def by_chords(self, best: Best, length: int) -> Best:
        """Under "haversine", from the ``length`` points that are nearest in a straight line."""
        X, xp, space = self.X, namespace(self.X), unit_vectors(self.Y)
        row_bytes = _BYTES_PER_KEPT * X.shape[0] * length
        found, floors = [], []
        for span in spans(X.shape[1], working_bytes(X) // row_bytes):
            rows = unit_vectors(X[:, span, :])
            chords, points = keep_nearest(rows, space, "euclidean", *none_yet(rows, length))
            part, kept = (
                self.part(span, slice(0, space.shape[1])),
                (best[0][:, span, :], best[1][:, span, :]),
            )
            found.append(part._with_listed(kept, xp.sort(points, axis=2)))
            sines = xp.clip(chords[:, :, -1] / 2 - 8 * epsilon(chords), 0.0, 1.0)
            floors.append(2 * xp.asin(sines))
        return self._settled(best, _joined(found), join(floors, axis=1))

    def _settled(self, best: Best, proposed: Best, floors: Array) -> Best:
        """``proposed``, but by tiles for the rows whose other points, at ``floors``, may count."""
        xp, doubt = namespace(floors), self._in_doubt(proposed[0][:, :, -1], floors)
        (doubtful,) = xp.nonzero(xp.any(doubt, axis=0))
        if doubtful.shape[0] == 0:
            return proposed
        values, indices = self._again(best, doubtful)
        return _with_rows(proposed[0], doubtful, values), _with_rows(proposed[1], doubtful, indices)

    def part(self, rows: slice, columns: slice) -> "Search":
        left, right = self.directionless_rows, self.directionless_points
        return self._replace(
            X=self.X[:, rows, :],
            Y=self.Y[:, columns, :],
            first_index=self.first_index + columns.start,
            own_index=None if self.own_index is None else self.own_index + rows.start,
            directionless_rows=None if left is None else left[:, rows],
            directionless_points=None if right is None else right[:, columns],
        )

    def _tile(self, own: Array | None) -> Array:
        X, xp = self.X, namespace(self.X)
        is_square = own is None and self.own_index == self.first_index and X.shape == self.Y.shape
        is_mirrored = is_square and repays_mirroring(X)
        tile = distance_matrix(X, None if is_mirrored else self.Y, self.kind, self.power)
        tile = with_directionless(tile, self.directionless_rows, self.directionless_points)
        if own is not None:
            is_own = (own - self.first_index)[:, None] == arange(tile.shape[2], tile)
            return xp.where(is_own, xp.inf, tile)
        if self.own_index is None:
            return tile
        return _without_own(tile, self.own_index - self.first_index)

    def _with_listed(self, best: Best, points: Array) -> Best:
        """Merge the ascending ``points`` (b, n, length), but for any that has no direction."""
        X, xp = self.X, namespace(self.X)
        if holds_bytes(X):
            distances = listed_byte_distances(X, self.Y, points, self.kind)
        elif self.kind == "haversine":  # each row and its list as a problem of their own
            listed = take_rows(self.Y, xp.reshape(points, (X.shape[0], -1)))
            lists = xp.reshape(listed, (-1, points.shape[2], X.shape[2]))
            distances = distance_matrix(xp.reshape(X, (-1, 1, X.shape[2])), lists, self.kind)
            distances = xp.reshape(distances, points.shape)
        else:
            distances = from_squares(listed_squares(X, self.Y, points), self.kind)
        if (hidden := self.directionless_points) is not None:
            is_hidden = take_columns(hidden[:, None, :], xp.reshape(points, (X.shape[0], 1, -1)))
            distances = xp.where(xp.reshape(is_hidden, points.shape), xp.inf, distances)
        names = points + self.first_index
        if self.own_index is not None:
            own = arange(X.shape[1], X)[:, None] + self.own_index
            distances = xp.where(names == own, xp.inf, distances)
        return merge_smallest(*best, distances, names)

    def _in_doubt(self, last: Array, floors: Array) -> Array:
        """Whether (b, n) a point that was not measured could reach the ``last`` that is kept."""
        # A direct measure rounds too, and a tie would have to go to the lower index.
        margin = 1 + (self.X.shape[2] + 16) * epsilon(self.X)
        squares = last * last if self.kind == "euclidean" else last
        doubt = ~(floors > squares * (2 * margin if self.kind == "cosine" else margin))
        if self.directionless_rows is not None:
            doubt = doubt | self.directionless_rows
        if self.directionless_points is not None:
            doubt = doubt | ((last >= 1) & namespace(last).any(self.directionless_points))
        return doubt

    def _again(self, best: Best, rows: Array) -> Best:
        mask = self.directionless_rows
        some = self._replace(
            X=gather(self.X, rows, axis=1),
            directionless_rows=None if mask is None else gather(mask, rows, axis=1),
        )
        values, indices = (gather(x, rows, axis=1) for x in best)
        own = None if self.own_index is None else rows + self.own_index
        return some.by_tiles((values, indices), own)


def _without_own(tile: Array, offset: int) -> Array:
    """``with_diagonal`` of infinity, but in place, as a copy would take as long as the products."""
    (n_problems, height, width), xp = tile.shape, namespace(tile)
    top, bottom = max(0, -offset), min(height, width - offset)
    if top >= bottom:
        return tile
    diagonal = slice(top * (width + 1) + offset, (bottom - 1) * (width + 1) + offset + 1, width + 1)
    flat = put(xp.reshape(tile, (n_problems, -1)), (slice(None), diagonal), float("inf"))
    return xp.reshape(flat, tile.shape)


def _with_rows(old: Array, rows: Array, new: Array) -> Array:
    xp = namespace(old)
    return xp.moveaxis(scatter_assign(xp.moveaxis(old, 1, 0), rows, xp.moveaxis(new, 1, 0)), 0, 1)


def _joined(found: list[Best]) -> Best:
    values, indices = (join(list(parts), axis=1) for parts in zip(*found, strict=True))
    return values, indices
