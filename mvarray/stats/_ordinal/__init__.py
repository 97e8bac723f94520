"""Correlations that use only the order of each column's values."""

import numpy as np

from mvarray._reporting import warn
from mvarray.data._rows.protocol import Rows
from mvarray.stats._ordinal.polychoric import polychoric
from mvarray.stats._ordinal.spearman import spearman
from mvarray_backends.arrays import Array, to_host


def ordinal_correlations(rows: Rows, method: str) -> Array:
    """The "spearman" or "polychoric" matrices (b, p, p), in the widest float.

    They are exactly symmetric, with 1 on the diagonal, and may be indefinite. With gaps, each
    entry comes from the rows that have both columns. An iterator is read once.
    """
    R = unchecked_correlations(rows, method)
    found = to_host(R)
    _check_defined(np.isnan(found), rows)
    if method == "polychoric" and (extreme := np.triu(np.abs(found) == 1, 1)).any():
        pair, others = _first_pair(extreme, rows), extreme[extreme.any(axis=(1, 2))][0].sum() - 1
        warn(
            f"The polychoric correlation is {found[extreme][0]:g} for {pair}"
            f"{f', and ±1 for {others} more pair(s)' if others else ''}: the table of their "
            "answers has empty cells, and no row contradicts a perfect relation. Drop one of the "
            "two columns, or leave out items whose answers are nearly all the same."
        )
    return R


def unchecked_correlations(rows: Rows, method: str) -> Array:
    """With NaN where one of two columns does not vary over their shared rows."""
    return {"spearman": spearman, "polychoric": polychoric}[method](rows)


def _check_defined(undefined: np.ndarray, rows: Rows) -> None:
    if (constant := undefined.diagonal(axis1=1, axis2=2)).any():
        column = int(np.argwhere(constant)[0, 1])
        raise ValueError(
            f"Column {rows.column_names[column] if rows.column_names else column!r} of X is "
            f"constant or never observed{rows.name_problems(constant.max(axis=1))}, so it has no "
            "correlations. Drop the column."
        )
    if undefined.any():
        raise ValueError(
            f"There is no correlation for {_first_pair(undefined, rows)}: they are never observed "
            "together, or one is constant in the rows that have both. Drop one of the two."
        )


def _first_pair(affected: np.ndarray, rows: Rows) -> str:
    names = rows.column_names or range(rows.n_columns)
    _, first, second = np.argwhere(affected)[0]
    where = rows.name_problems(affected.max(axis=(1, 2)))
    return f"columns {names[first]!r} and {names[second]!r} of X{where}"
