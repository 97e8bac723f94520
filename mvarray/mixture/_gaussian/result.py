"""The result of ``gaussian_mixture``."""

from dataclasses import dataclass

from mvarray._public import result_class
from mvarray.mixture._density import Density
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._result import FittedMixture
from mvarray_backends.arrays import Array


@result_class
@dataclass(frozen=True, eq=False)
class GaussianMixtureResult(FittedMixture):
    """A fitted Gaussian mixture. Its methods score, label and draw rows.

    Attributes
    ----------
    weights : array (..., k)
        The components' shares, which sum to 1.
    means : array (..., k, p)
        The components' centres.
    covariances : array
        (..., k) for "spherical", (..., k, p) for "diag", (..., p, p) for "tied", and
        (..., k, p, p) for "full" and every three-letter code.
    precisions_cholesky : array shaped like the covariances
        Upper triangular U with U Uᵀ the inverse of the covariance.
    covariance_type : str
        As it was given.
    labels : array (..., n)
        Each row's most probable component.
    log_likelihood : array (...)
        The weighted sum over rows, at the returned parameters.
    n_parameters : int
        The free parameters, the weights included.
    bic, aic, icl : arrays (...)
        Lower is better. The sample size is the sum of the sample weights.
    n_iter, converged : arrays (...)
        The iterations of the best run, and whether ``tol`` ended it.
    degenerate : array (...)
        Whether a component is empty or has collapsed.
    history : array (..., iterations)
        The log-likelihood after each iteration. A problem that stops early repeats its last.
    feature_names : tuple of p strings, or None
        The columns of a frame.

    Examples
    --------
    >>> import mvarray
    >>> fit = mvarray.gaussian_mixture([[0], [2], [20], [22]], 2, init_labels=[0, 0, 1, 1])
    >>> fit.predict([[21], [3]]).tolist()
    [1, 0]
    >>> fit.predict_proba([[11]]).round(3).tolist()
    [[0.5, 0.5]]
    """

    means: Array
    covariances: Array
    precisions_cholesky: Array
    covariance_type: str

    def _density(self) -> Density:
        return GaussianDensity.from_public(
            self.weights, self.means, self.precisions_cholesky, self.covariance_type
        )

    def _n_columns(self) -> int:
        return self.means.shape[-1]
