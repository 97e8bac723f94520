"""What a decomposition starts from: the moments of data, or of a given matrix."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mvarray._batches import select
from mvarray._options import check_count, check_flag
from mvarray._reporting import warn
from mvarray._types import Data, Device, Weights
from mvarray.data._checks.frames import with_ranked_categories
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._smoothing import raised_to_full_rank
from mvarray.linalg._matrices import identity, outer
from mvarray.linalg._symmetry import check_symmetric, rounding_allowance
from mvarray.stats._estimates import (
    Correlation,
    check_correlation,
    incomplete_moments,
    ordinal_moments,
)
from mvarray.stats._moments import MOST_PRECISE_COLUMNS, Moments, check_room, moments, unit_for
from mvarray.stats._scaling import Scaling, common_scaling, standard_scaling
from mvarray.stats._weights import check_enough_weight, warn_if_shares
from mvarray_backends.arrays import Array, cast, from_host, full, namespace, to_host, widest_float
from mvarray_backends.portable.eigh import symmetric_eigvalsh

Indefinite: TypeAlias = Literal["smooth", "keep", "keep any estimate"]

_LARGEST_SOLVED = 64
# The most that negative eigenvalues may sum to, as a share of the trace. Noise alone takes an
# estimate from few rows a long way, while a given matrix may simply be mistaken.
_MOST_NEGATIVE_GIVEN, _MOST_NEGATIVE_ESTIMATED = 0.05, 0.25


@dataclass(frozen=True)
class Sample:
    rows: Rows
    """The data or the given matrix: the source of the batch shape, the names and the type."""
    moments: Moments
    sizes: np.ndarray | None
    """The sample sizes (b,), if known. With gaps, every row that has a value counts in full."""
    from_data: bool
    is_estimated: bool = False
    """Whether the moments, which are then full, cannot be had by multiplying out the rows."""
    is_indefinite: bool = False
    """Whether some problem's matrix has a negative eigenvalue, and was kept so."""

    def correction_factor(self, correction: float = 1) -> Array:
        """(b, 1): from the moments' variances to corrected ones. A matrix stays as it is."""
        weight = self.moments.weight[:, None]
        return weight / (weight - correction * self.from_data)

    def scaling(self, standardize: bool) -> Scaling:
        if standardize:
            return standard_scaling(self.moments)
        return common_scaling(self.moments, self.rows.like)

    def warn_if_shares(self, what: str) -> None:
        """For ``what`` that takes ``sizes`` at their word, such as a test."""
        if self.from_data:
            warn_if_shares(self.rows, what, self.sizes)

    def n_samples(self) -> Array | None:
        if self.sizes is None:
            return None
        like = self.rows.like
        return self.rows.restore(from_host(self.sizes, like, widest_float(like)))


def read_sample(
    X: Data,
    sample_weight: Weights | None,
    precomputed: bool,
    n_samples: int | None,
    device: Device | None = None,
    *,
    gaps: Gaps = REFUSED,
    correlation: Correlation = "pearson",
    standardize: bool = False,
    indefinite: Indefinite = "smooth",
    **how: bool,
) -> Sample:
    """Check the input of a public call and summarise it.

    ``how`` goes to ``moments``, unless the sample ``is_estimated``. With ``standardize``, pairwise
    correlations are each pair's own, and not those of the pairwise covariances. A slightly
    ``indefinite`` matrix is smoothed with a warning, or kept in silence. One that is far from
    definite is refused, unless it comes from data and "keep any estimate" is asked for.
    """
    correlation = check_correlation("correlation", correlation, gaps)
    if check_flag("precomputed", precomputed):
        if sample_weight is not None:
            raise ValueError(
                "sample_weight needs rows of data: leave it out with precomputed=True."
            )
        if correlation != "pearson":
            raise ValueError(
                f"correlation={correlation!r} needs rows of data: leave it out with "
                "precomputed=True."
            )
        return _given_matrix(as_rows(X, device=device), n_samples, indefinite)
    if n_samples is not None:
        raise ValueError("n_samples describes a given matrix: pass precomputed=True, or omit it.")
    X = X if correlation == "pearson" else with_ranked_categories(X)
    rows = as_rows(X, sample_weight, device=device, gaps=gaps)
    if correlation != "pearson" or not how.get("diagonal"):
        check_room(rows)
    _warn_if_covariance_matrix(rows)
    if correlation != "pearson":
        found = ordinal_moments(rows, correlation, 1)
    elif rows.has_gaps:
        found = incomplete_moments(rows, gaps, 1, standardize=standardize)
    else:
        how.setdefault("precise", rows.n_columns <= MOST_PRECISE_COLUMNS)
        return sample_of(rows, moments(rows, **how))
    sample = dataclasses.replace(sample_of(rows, found), is_estimated=True)
    if gaps.missing == "ml":
        return sample
    kind = "pairwise" if correlation == "pearson" else correlation
    return settle_indefinite(sample, indefinite, f"The {kind} matrix of X")


def sample_of(rows: Rows, found: Moments) -> Sample:
    return Sample(rows, found, check_enough_weight(found, rows, 1), from_data=True)


def with_covariances(sample: Sample, *, precise: bool) -> Sample:
    """The same data, read again for their full covariance matrix if that can gain anything."""
    if sample.is_estimated:
        return sample
    return dataclasses.replace(sample, moments=moments(sample.rows, precise=precise))


def _given_matrix(rows: Rows, n_samples: int | None, indefinite: Indefinite) -> Sample:
    if rows.n_rows != rows.n_columns:
        raise ValueError(
            "With precomputed=True, X must be a square covariance or correlation matrix, but it "
            f"has {rows.n_rows} rows and {rows.n_columns} columns. For data, leave precomputed out."
        )
    given = rows.whole().values
    if rows.has_gaps:
        check_finite(rows.restore(given), "X", rows.column_names)
    xp = namespace(given)
    S = cast(given, widest_float(given))
    deviations = xp.sqrt(xp.abs(xp.linalg.diagonal(S)))
    unit = unit_for(deviations)
    S = S / unit[:, :, None] / unit[:, None, :]
    deviations = xp.where(deviations > 0, deviations / unit, 1.0)
    check_symmetric(given, "X", rows.batch_shape, S / outer(deviations))

    zeros, sizes = xp.zeros_like(unit), None
    found = Moments(full((rows.n_problems,), 1, S), zeros, unit, zeros, (S + S.mT) / 2)
    if n_samples is not None:
        sizes = np.full(rows.n_problems, float(check_count("n_samples", n_samples, least=2)))
    sample = Sample(rows, found, sizes, from_data=False)
    return settle_indefinite(sample, indefinite, "X", rounding_allowance(given))


def settle_indefinite(
    sample: Sample, indefinite: Indefinite, title: str, allowance: float | None = None
) -> Sample:
    """Refuse, smooth or keep matrices with an eigenvalue below −``allowance`` of the largest."""
    S, rows = sample.moments.spread, sample.rows
    xp, allowance = namespace(S), allowance or rounding_allowance(S)
    deviations = xp.sqrt(xp.abs(xp.linalg.diagonal(S)))
    R = S / outer(xp.where(deviations > 0, deviations, 1.0))
    if R.shape[1] > _LARGEST_SOLVED and _has_factor(R, allowance):
        return sample
    values = to_host(symmetric_eigvalsh(R))
    affected = ~(values[:, 0] >= -allowance * values[:, -1])
    if not affected.any():
        return sample

    def finding(problems: np.ndarray, fault: str) -> str:
        return (
            f"{title} is not {fault}{rows.name_problems(problems)}: scaled to unit variances, it "
            f"has the negative eigenvalue {values[problems][0, 0]:.3g}."
        )

    gross = affected & _is_far_from_definite(R, values, sample, allowance)
    if gross.any() and not (sample.from_data and indefinite == "keep any estimate"):
        remedy = (
            "Too few rows stand behind its entries: use fewer columns, or Pearson's correlations "
            'with missing="ml".'
            if sample.from_data
            else "Check its entries, or pass the nearest positive semi-definite matrix."
        )
        raise ValueError(f"{finding(gross, 'a covariance or correlation matrix')} {remedy}")
    if indefinite != "smooth":
        return dataclasses.replace(sample, is_indefinite=True)
    warn(
        f"{finding(affected, 'positive definite')} It was smoothed to a near matrix that is, so "
        "distrust tests and whatever else depends on its inverse."
    )
    spread = select(affected, raised_to_full_rank(R) * outer(deviations), S)
    return dataclasses.replace(sample, moments=dataclasses.replace(sample.moments, spread=spread))


def _has_factor(R: Array, allowance: float) -> bool:
    """For matrices of unit variances. A Cholesky factor spares a large one its eigenvalues."""
    xp = namespace(R)
    with suppress(ValueError, RuntimeError):  # the bases of the libraries' LinAlgError
        raised = R + allowance / 2 * identity(R)
        factor = xp.linalg.cholesky(raised)
        # Some libraries return an unfinished factor in silence.
        misfit = xp.abs(xp.vecdot(factor, factor) - xp.linalg.diagonal(raised))
        return bool(xp.all((misfit < allowance) & (xp.linalg.diagonal(factor) > 0)))
    return False


def _is_far_from_definite(
    R: Array, values: np.ndarray, sample: Sample, allowance: float
) -> np.ndarray:
    xp, negative_share = namespace(R), -np.minimum(values, 0).mean(axis=1)
    if sample.from_data:  # pairwise covariances can well imply a correlation beyond 1
        return ~(negative_share <= _MOST_NEGATIVE_ESTIMATED)
    bounds = outer(xp.clip(xp.linalg.diagonal(R), min=0.0)) + allowance
    is_possible = to_host(xp.all(xp.abs(R) <= bounds, axis=(1, 2)))
    return ~(is_possible & (negative_share <= _MOST_NEGATIVE_GIVEN))


def _warn_if_covariance_matrix(rows: Rows) -> None:
    if rows.is_read_once or rows.n_rows != rows.n_columns or rows.n_rows < 3:
        return
    size = min(rows.n_rows, 50)
    corner = to_host(rows.whole().values[0, :size, :size]).astype(np.float64)
    diagonal = corner.diagonal()
    if (diagonal <= 0).any() or np.ptp(corner) == 0 or not np.tril(corner, -1).any():
        return
    bound = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if (np.abs(corner - corner.T) <= 1e-5 * bound).all() and (
        np.abs(corner) / 1.001 <= bound
    ).all():
        warn(
            "X looks like a covariance or correlation matrix, but its rows are being read as "
            "observations. Pass precomputed=True if it is one."
        )
