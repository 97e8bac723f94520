"""What a decomposition starts from: the moments of data, or of a given matrix."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvarray._options import check_count, check_flag
from mvarray._reporting import name_problems, warn
from mvarray._types import Data, Device, Weights
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.linalg._matrices import identity, outer
from mvarray.linalg._symmetry import check_symmetric, rounding_allowance
from mvarray.stats._moments import MOST_PRECISE_COLUMNS, Moments, moments, unit_for
from mvarray.stats._scaling import (
    Scaling,
    check_enough_weight,
    common_scaling,
    standard_scaling,
)
from mvarray_backends.arrays import Array, cast, from_host, full, namespace, to_host, widest_float
from mvarray_backends.portable.eigh import symmetric_eigvalsh

_LARGEST_SOLVED = 64


@dataclass(frozen=True)
class Sample:
    rows: Rows
    """The data or the given matrix: the source of the batch shape, the names and the type."""
    moments: Moments
    sizes: np.ndarray | None
    """The sample sizes (b,), if known."""
    from_data: bool

    def correction_factor(self, correction: float = 1) -> Array:
        """(b, 1): from the moments' variances to corrected ones. A matrix stays as it is."""
        weight = self.moments.weight[:, None]
        return weight / (weight - correction * self.from_data)

    def scaling(self, standardize: bool) -> Scaling:
        if standardize:
            return standard_scaling(self.moments)
        return common_scaling(self.moments, self.rows.like)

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
    **how: bool,
) -> Sample:
    """Check the input of a public call and summarise it. ``how`` goes to ``moments``."""
    if check_flag("precomputed", precomputed):
        if sample_weight is not None:
            raise ValueError(
                "sample_weight needs rows of data: leave it out with precomputed=True."
            )
        return _given_matrix(as_rows(X, device=device), n_samples)
    if n_samples is not None:
        raise ValueError("n_samples describes a given matrix: pass precomputed=True, or omit it.")
    rows = as_rows(X, sample_weight, device=device)
    _warn_if_covariance_matrix(rows)
    how.setdefault("precise", rows.n_columns <= MOST_PRECISE_COLUMNS)
    return sample_of(rows, moments(rows, **how))


def sample_of(rows: Rows, found: Moments) -> Sample:
    return Sample(rows, found, check_enough_weight(found, rows, 1), from_data=True)


def with_covariances(sample: Sample, *, precise: bool) -> Sample:
    """The same data, read again for their full covariance matrix."""
    return dataclasses.replace(sample, moments=moments(sample.rows, precise=precise))


def _given_matrix(rows: Rows, n_samples: int | None) -> Sample:
    if rows.n_rows != rows.n_columns:
        raise ValueError(
            "With precomputed=True, X must be a square covariance or correlation matrix, but it "
            f"has {rows.n_rows} rows and {rows.n_columns} columns. For data, leave precomputed out."
        )
    given = rows.whole().values
    xp = namespace(given)
    S = cast(given, widest_float(given))
    deviations = xp.sqrt(xp.abs(xp.linalg.diagonal(S)))
    unit = unit_for(deviations)
    S = S / unit[:, :, None] / unit[:, None, :]
    deviations = xp.where(deviations > 0, deviations / unit, 1.0)
    sizes = outer(deviations)
    check_symmetric(given, "X", rows.batch_shape, S / sizes)
    S = (S + S.mT) / 2

    _check_semidefinite(S / sizes, rounding_allowance(given), rows.batch_shape)
    zeros = xp.zeros_like(unit)
    found = Moments(full((rows.n_problems,), 1, S), zeros, unit, zeros, S)
    if n_samples is None:
        return Sample(rows, found, None, from_data=False)
    size = float(check_count("n_samples", n_samples, least=2))
    return Sample(rows, found, np.full(rows.n_problems, size), from_data=False)


def _check_semidefinite(R: Array, allowance: float, batch_shape: tuple[int, ...]) -> None:
    """For matrices of unit variances. A Cholesky factor spares a large one its eigenvalues."""
    xp = namespace(R)
    if R.shape[1] > _LARGEST_SOLVED:
        with suppress(ValueError, RuntimeError):  # the bases of the libraries' LinAlgError
            raised = R + allowance / 2 * identity(R)
            factor = xp.linalg.cholesky(raised)
            # Some libraries return an unfinished factor in silence.
            misfit = xp.abs(xp.vecdot(factor, factor) - xp.linalg.diagonal(raised))
            if bool(xp.all((misfit < allowance) & (xp.linalg.diagonal(factor) > 0))):
                return
    values = to_host(symmetric_eigvalsh(R))
    indefinite = ~(values[:, 0] >= -allowance * values[:, -1])
    if indefinite.any():
        raise ValueError(
            f"X is not a covariance or correlation matrix{name_problems(indefinite, batch_shape)}: "
            "scaled to unit variances, it has the negative eigenvalue "
            f"{values[indefinite][0, 0]:.3g}. Pass the nearest positive semi-definite matrix."
        )


def _warn_if_covariance_matrix(rows: Rows) -> None:
    if rows.n_rows != rows.n_columns or rows.n_rows < 3:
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
