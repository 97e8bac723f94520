"""Dissimilarities of true and false, from the 2×2 table of each pair of rows."""

from collections.abc import Callable
from typing import NamedTuple

from mvarray_backends.arrays import Array, DType, cast, index_dtype, join, namespace
from mvarray_backends.portable.ratios import ratio
from mvarray_backends.tiles import spans


class Cells(NamedTuple):
    """How often a sum counts each cell of the table."""

    both: int
    left_only: int
    right_only: int
    neither: int


Table = Callable[[Cells], Array]
"""Gives such a sum (b, n, m) for every pair."""

# The sums above and below the line. Yule's dissimilarity multiplies cells instead.
RATIOS = {
    "jaccard": (Cells(0, 1, 1, 0), Cells(1, 1, 1, 0)),
    "dice": (Cells(0, 1, 1, 0), Cells(2, 1, 1, 0)),
    "sokalsneath": (Cells(0, 2, 2, 0), Cells(1, 2, 2, 0)),
    "rogerstanimoto": (Cells(0, 2, 2, 0), Cells(1, 2, 2, 1)),
    "russellrao": (Cells(0, 1, 1, 1), Cells(1, 1, 1, 1)),
}
BOOLEAN_KINDS = (*RATIOS, "yule")
_MOST_EXACT_COLUMNS = 2**22  # four times a count of so many is exact in float32
_FEW_COLUMNS = 12  # up to here, further products cost less than further passes over the pairs


def boolean_distances(X: Array, Y: Array, kind: str, weights: Array | None = None) -> Array:
    """One block (b, n, m) of the ``BOOLEAN_KINDS``, for which all but 0 is true."""
    x, y, dtype = X != 0, Y != 0, X.dtype
    if weights is None and X.shape[2] > _FEW_COLUMNS:
        return dissimilarities(_table_by_margins(x, y, dtype), kind)
    x, y = cast(x, dtype), cast(y, dtype)
    seen = 1.0 if weights is None else weights[:, None, :]
    return dissimilarities(table_by_cells(x * seen, (1 - x) * seen, y, 1 - y), kind)


def dissimilarities(table: Table, kind: str) -> Array:
    if kind != "yule":
        return ratio(*map(table, RATIOS[kind]))
    discordant = table(Cells(0, 1, 0, 0)) * table(Cells(0, 0, 1, 0))
    concordant = table(Cells(1, 0, 0, 0)) * table(Cells(0, 0, 0, 1))
    return 2 * ratio(discordant, concordant + discordant)


def table_by_cells(x_true: Array, x_false: Array, y_true: Array, y_false: Array) -> Table:
    """From what each entry adds as a true or a false one, by sums in which nothing cancels."""
    left = join([x_true, x_false], axis=2)

    def table(cells: Cells) -> Array:
        beside_true = cells.both * y_true + cells.left_only * y_false
        beside_false = cells.right_only * y_true + cells.neither * y_false
        return left @ join([beside_true, beside_false], axis=2).mT

    return table


def _table_by_margins(x: Array, y: Array, dtype: DType) -> Table:
    """From one product of the masks ``x`` and ``y``, and their rows' counts."""
    xp, n_columns = namespace(x), x.shape[2]
    exact = xp.float32 if n_columns <= _MOST_EXACT_COLUMNS else index_dtype(x)

    def counts(columns: slice) -> list[Array]:
        left, right = cast(x[:, :, columns], xp.float32), cast(y[:, :, columns], xp.float32).mT
        sizes = xp.sum(left, axis=2, keepdims=True), xp.sum(right, axis=1, keepdims=True)
        return [cast(count, exact) for count in (left @ right, *sizes)]

    parts = zip(*map(counts, spans(n_columns, _MOST_EXACT_COLUMNS)), strict=True)
    both, x_sizes, y_sizes = (sum(rest, first) for first, *rest in parts)

    def table(cells: Cells) -> Array:
        total = (cells.both - cells.left_only - cells.right_only + cells.neither) * both
        total += (cells.left_only - cells.neither) * x_sizes + cells.neither * n_columns
        total += (cells.right_only - cells.neither) * y_sizes
        return cast(total, dtype)

    return table
