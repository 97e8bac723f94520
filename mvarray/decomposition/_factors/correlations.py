"""A sample's correlation matrix, with the eigenpairs that give its inverse and determinant."""

import math
from dataclasses import dataclass

import numpy as np

from mvarray._reporting import name_problems
from mvarray._types import Data
from mvarray.data._checks.frames import with_ranked_categories
from mvarray.decomposition._sample import Sample, with_covariances
from mvarray.stats._moments import MOST_PRECISE_COLUMNS
from mvarray.stats._scaling import check_no_constant_column, correlation_matrix
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh


@dataclass(frozen=True)
class Correlations:
    sample: Sample
    matrix: Array
    """(b, p, p), in the widest float. None if the eigenpairs came from n ≤ p rows."""
    eigenvalues: np.ndarray
    """(b, p) or (b, n) on the host, ascending, with 0 for those that are rounding error."""
    eigenvectors: Array

    @property
    def singular(self) -> np.ndarray:
        return self.eigenvalues[:, 0] == 0

    def inverse(self) -> Array:
        """The pseudo-inverse, where the matrix is singular."""
        inverses = 1 / np.where(self.eigenvalues > 0, self.eigenvalues, np.inf)
        scaled = self.eigenvectors * from_host(inverses[:, None, :], self.eigenvectors)
        return scaled @ self.eigenvectors.mT

    def solve(self, B: Array) -> Array:
        return self.inverse() @ B

    def inverse_diagonal(self) -> Array:
        return namespace(self.eigenvectors).linalg.diagonal(self.inverse())

    def log_determinant(self) -> np.ndarray:
        return np.log(self.eigenvalues).sum(axis=1)

    def check_full_rank(self, needed_by: str, remedy: str = "") -> None:
        if self.singular.any():
            rank = np.count_nonzero(self.eigenvalues[self.singular][0])
            where = name_problems(self.singular, self.sample.rows.batch_shape)
            raise ValueError(
                f"The {self.sample.rows.n_columns} columns of X have rank {rank}{where}, but "
                f"{needed_by} needs full rank. Drop the columns that others determine, or add "
                f"rows{remedy}."
            )


def as_analysed(X: Data, correlation: str) -> Data:
    """Ordered categories stand for their codes in a model that uses only their order."""
    return X if correlation == "pearson" else with_ranked_categories(X)


def check_columns(sample: Sample, *, allow_constant: bool) -> None:
    """With ``allow_constant``, constant columns count as uncorrelated, unless all are constant."""
    if not (allow_constant and to_host(sample.moments.variances_in_units).any(axis=1).all()):
        check_no_constant_column(sample.moments, sample.rows)


def correlations_of(
    sample: Sample, *, allow_constant: bool = False, is_precise: bool = False
) -> Correlations:
    """``is_precise`` says that reading the data again would gain nothing."""
    rows = sample.rows
    check_columns(sample, allow_constant=allow_constant)
    R = correlation_matrix(sample.scaling(standardize=True))
    values, vectors = symmetric_eigh(R)
    values, eps = to_host(values).astype(np.float64), epsilon(rows.like)
    float32_products = (
        sample.from_data and rows.n_columns > MOST_PRECISE_COLUMNS and eps > epsilon(R)
    )
    if (
        float32_products
        and not is_precise
        and (values[:, 0] < math.sqrt(eps) * values[:, -1]).any()
    ):
        sample = with_covariances(sample, precise=True)
        R = correlation_matrix(sample.scaling(standardize=True))
        values, vectors = symmetric_eigh(R)
        values = to_host(values).astype(np.float64)
    return Correlations(sample, R, without_rounding(values, vectors, sample), vectors)


def without_rounding(values: np.ndarray, vectors: Array, sample: Sample) -> np.ndarray:
    """The ascending eigenvalues, with 0 for those that rounding alone could have made."""
    stored = to_host(((stored_errors(sample) ** 2)[:, None, :] @ vectors**2)[:, 0, :])
    lost = values <= relative_error(sample) * values[:, -1:] + stored
    lost = np.logical_or.accumulate(lost[:, ::-1], axis=1)[:, ::-1]
    return np.where(lost, 0, values)


def relative_error(sample: Sample) -> float:
    """The rounding error of an eigenvalue, as a share of the largest."""
    eps = epsilon(sample.rows.like)
    return 8 * epsilon(sample.moments.spread) + ((8 * eps) ** 2 if sample.from_data else eps)


def stored_errors(sample: Sample) -> Array:
    """What rounding can add to standardised columns (b, p) that are far from the origin."""
    moments, factor = sample.moments, sample.scaling(standardize=True).factor
    return epsilon(sample.rows.like) / 2 * (moments.mean / moments.unit * factor)


def chi2_test(statistic: np.ndarray, dof: int, sample: Sample) -> tuple[Array, Array | None]:
    """The statistic (b,) and its upper tail as results. With no freedom there is no tail."""
    from scipy.special import chdtrc

    rows, statistic = sample.rows, np.maximum(statistic, 0)
    tail = rows.restore(from_host(chdtrc(dof, statistic), rows.like)) if dof > 0 else None
    return rows.restore(from_host(statistic, rows.like)), tail
