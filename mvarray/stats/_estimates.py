"""The moments that a call's ``missing`` and its kind of correlation ask for."""

from typing import Any, Literal, TypeAlias, get_args

from mvarray._options import check_choice
from mvarray.data._checks.gaps import Gaps
from mvarray.data._rows.protocol import Rows
from mvarray.stats._incomplete.em import ml_moments
from mvarray.stats._incomplete.pairs import observed_pairs
from mvarray.stats._incomplete.pairwise import (
    corrected_columns,
    pairwise_moments,
    with_correlations,
)
from mvarray.stats._moments import Moments, check_room, moments
from mvarray.stats._ordinal import ordinal_correlations
from mvarray_backends.arrays import tracks_gradients

Correlation: TypeAlias = Literal["pearson", "spearman", "polychoric"]

# The p×p matrices that are held at once, at the least.
_MATRICES = {"pairwise": 12, "ml": 32}


def check_correlation(name: str, value: Any, gaps: Gaps) -> Correlation:
    method: Correlation = check_choice(name, value, get_args(Correlation))
    if method != "pearson" and gaps.missing == "ml":
        ml, pairwise, drop = map(gaps.spelling.format, ("ml", "pairwise", "drop"))
        raise ValueError(
            f"{ml} estimates Pearson's correlations, so it cannot give {method} ones. "
            f"Pass {pairwise} or {drop}."
        )
    return method


def incomplete_moments(
    rows: Rows, gaps: Gaps, correction: float = 0, *, standardize: bool = False
) -> Moments:
    """Full moments of rows that have gaps. The options are those of ``pairwise_moments``."""
    check_room(rows, _MATRICES[gaps.missing])
    if gaps.missing == "pairwise":
        return pairwise_moments(rows, correction, standardize=standardize)
    refuse_gradients(rows, 'missing="ml"', ', or pass missing="pairwise"')
    return ml_moments(rows)


def ordinal_moments(rows: Rows, method: Correlation, correction: float) -> Moments:
    """Spearman or polychoric correlations, with the columns' own means and variances."""
    _ = rows.n_rows  # which refuses an iterator before it is used up
    if rows.has_gaps:
        columns = corrected_columns(observed_pairs(rows, diagonal=True), rows, correction)
    else:
        columns = moments(rows, diagonal=True, precise=True)
    return with_correlations(columns, ordinal_correlations(rows, method))


def refuse_gradients(rows: Rows, choice: str, remedy: str = "") -> None:
    block = rows.resident()
    arrays = [] if block is None else [x for x in (block.values, block.weights) if x is not None]
    if any(map(tracks_gradients, arrays)):
        raise ValueError(f"No gradients flow through {choice}. Detach X and its weights{remedy}.")
