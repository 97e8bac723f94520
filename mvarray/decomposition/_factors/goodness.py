"""How well the factors fit: likelihood-ratio statistics, and the indices that are made of them.

A fit keeps the statistics, which cost it little. The indices are worked out when they are read.
"""

import math
from typing import NamedTuple

import numpy as np

from mvarray.decomposition._factors.correlations import Correlations
from mvarray.decomposition._factors.subspace import Implicit
from mvarray.decomposition._factors.wide import WideCorrelations
from mvarray_backends.arrays import Array, namespace, to_host

_TAILS = (0.95, 0.05)
# Beyond this the noncentral χ² is normal to a float's accuracy in RMSEA, and its series is slow.
_LARGEST_EXACT = 1e7


class Misfits(NamedTuple):
    """Twice the log-likelihood of a row that a model loses against any covariances.

    Arrays (b,) on the host, with NaN where those covariances are singular.
    """

    factors: np.ndarray
    independence: np.ndarray
    are_complete: np.ndarray | bool = True
    """Whether they come from a covariance matrix, to which Bartlett's correction applies."""

    def statistics(self, sizes: np.ndarray, p: int, m: int) -> np.ndarray:
        """(b, 2): the two χ², or NaN for a sample that is too small."""
        multiplier = sizes - self.are_complete * (1 + (2 * p + 5) / 6 + 2 * m / 3)
        multiplier = np.where(multiplier > 0, multiplier, np.nan)
        return (multiplier * np.maximum([self.factors, self.independence], 0)).T


class Statistics(NamedTuple):
    """On the host, one for each problem, and NaN for a problem that has none."""

    chi2: np.ndarray
    """Of the factors, against a model with any covariances."""
    independence: np.ndarray
    """The same for uncorrelated variables, with the same multiplier."""
    sizes: np.ndarray
    dof: int
    n_variables: int

    def rmsea(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.chi2 / (self.dof * self.sizes) - 1 / (self.sizes - 1), 0))

    def rmsea_interval(self) -> np.ndarray:
        ends = np.stack([_noncentrality(self.chi2, self.dof, tail) for tail in _TAILS], axis=-1)
        return np.sqrt(ends / (self.dof * (self.sizes[..., None] - 1)))

    def tli(self) -> np.ndarray:
        baseline = self.independence / math.comb(self.n_variables, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (baseline - self.chi2 / self.dof) / (baseline - 1)

    def bic(self) -> np.ndarray:
        return self.chi2 - self.dof * np.log(self.sizes)


def misfits_of(correlations: Correlations | WideCorrelations, values: Array) -> Misfits:
    """From the ``values`` (b,) of log det Σ + tr Σ⁻¹R."""
    with np.errstate(divide="ignore"):
        volume = np.where(correlations.singular, np.nan, correlations.log_determinant())
    return Misfits(to_host(values) - volume - correlations.sample.rows.n_columns, -volume)


def likelihood_value(R: Array | Implicit, noise: Array, U: Array, s: Array) -> Array:
    """log det Σ + tr Σ⁻¹R (b,), where Σ = N (I + U s² Uᵀ) N for N = diag(``noise``)."""
    xp, axes = namespace(U), U.mT / noise[:, None, :]
    along = xp.sum((R.times(axes) if isinstance(R, Implicit) else axes @ R) * axes, axis=2)
    squares = s * s
    of_factors = xp.log1p(squares) - along * squares / (1 + squares)
    return xp.sum(2 * xp.log(noise) + noise**-2, axis=1) + xp.sum(of_factors, axis=1)


def _noncentrality(chi2: np.ndarray, dof: int, below: float) -> np.ndarray:
    """That under which the share ``below`` of statistics is under ``chi2``, or 0 if none is."""
    from scipy.special import chdtr, chndtrinc, ndtri

    z, is_large = ndtri(below), chi2 > _LARGEST_EXACT
    # This solves chi2 = dof + λ + z √(2 dof + 4 λ).
    normal = chi2 - dof + 2 * z * z - z * np.sqrt(np.maximum(4 * (chi2 + z * z) - 2 * dof, 0))
    found = np.where(is_large, normal, chndtrinc(np.where(is_large, 1, chi2), dof, below))
    return np.where(chdtr(dof, chi2) <= below, 0, np.maximum(found, 0))
