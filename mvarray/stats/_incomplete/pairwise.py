"""``missing="pairwise"``: each covariance or correlation from the rows that have both columns."""

from dataclasses import replace

from mvarray._reporting import warn
from mvarray.data._rows.protocol import Rows
from mvarray.linalg._matrices import identity, outer
from mvarray.stats._incomplete.pairs import Pairs, name_column, name_pair, observed_pairs, own
from mvarray.stats._moments import Moments
from mvarray.stats._weights import check_enough_weight, is_barely_enough, is_too_little
from mvarray_backends.arrays import Array, epsilon, namespace

_ROUNDING = 16  # in epsilons: what merging leaves of the deviation of a constant


def pairwise_moments(rows: Rows, correction: float, *, standardize: bool) -> Moments:
    """Moments whose ``covariance(correction)`` divides each pair by its own weight minus that.

    With ``standardize``, only the variances are those, and the correlations are the pairs' own.
    """
    pairs = observed_pairs(rows)
    if standardize:
        columns = corrected_columns(pairs, rows, correction)
        return with_correlations(columns, _correlations(pairs, rows))
    spread = pairs.covariance * _corrections(pairs, pairs.weight, rows, correction)
    return replace(pairs.columns, spread=spread)


def corrected_columns(pairs: Pairs, rows: Rows, correction: float) -> Moments:
    """The same for the variances alone."""
    columns, weight = pairs.columns, own(pairs.weight)[:, :, None]
    factors = _corrections(pairs, weight, rows, correction)[:, :, 0]
    return replace(columns, spread=columns.variances_in_units * factors)


def with_correlations(columns: Moments, R: Array) -> Moments:
    """The diagonal moments ``columns``, made full with the correlations ``R`` (b, p, p)."""
    xp, variances = namespace(R), columns.variances_in_units
    deviations = xp.where(variances > 0, xp.sqrt(xp.where(variances > 0, variances, 1.0)), 0.0)
    spread = xp.where(identity(R) > 0, variances[:, :, None], R * outer(deviations))
    return replace(columns, spread=spread)


def _corrections(pairs: Pairs, weight: Array, rows: Rows, correction: float) -> Array:
    """The factors that trade the correction of the total weight for that of each ``weight``."""
    xp, total = namespace(weight), pairs.total[:, None, None]
    if correction and bool(xp.any(weight < correction + 1)):
        _check_enough_rows(pairs, weight, rows, correction)
    return weight / (weight - correction) * ((total - correction) / total)


def _check_enough_rows(pairs: Pairs, weight: Array, rows: Rows, correction: float) -> None:
    xp = namespace(weight)

    def observed(affected: Array) -> str:
        if bool(xp.any(alone := own(affected))):
            return f"{name_column(alone, rows)} is observed"
        return f"{name_pair(affected, rows)} are observed together"

    if bool(xp.any(few := is_too_little(weight, correction))):
        check_enough_weight(pairs.columns, rows, correction)
        raise ValueError(
            f"{observed(few)} in too few rows: more than {correction:g} are needed. Drop the "
            "columns with most gaps."
        )
    if bool(xp.any(near := is_barely_enough(weight, correction))):
        warn(
            f"{observed(near)} in rows whose weights sum to little more than {correction:g}, so "
            f"the divisor n − {correction:g} inflates that entry."
        )


def _correlations(pairs: Pairs, rows: Rows) -> Array:
    """A column that is constant in all of its rows is uncorrelated here."""
    xp, overall = namespace(pairs.variance), pairs.columns.variances_in_units[:, :, None]
    noise = (_ROUNDING * epsilon(overall)) ** 2 * pairs.offset**2
    varies = (pairs.variance > noise) & (overall > 0)
    if bool(xp.any(stuck := ~varies & (overall > 0) & (overall.mT > 0))):
        raise ValueError(
            f"{name_pair(stuck, rows)} have no correlation, as the first is constant in the rows "
            "that have both. Drop one of them."
        )
    deviations = xp.sqrt(xp.where(varies, pairs.variance, 1.0))
    return xp.where(varies & varies.mT, pairs.covariance / (deviations * deviations.mT), 0.0)
