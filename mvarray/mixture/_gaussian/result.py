"""The result of ``gaussian_mixture``."""

from dataclasses import dataclass

from mvarray._batches import flatten_batch
from mvarray._public import result_class
from mvarray.mixture._density import Density
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.noise import Noise, NoisyDensity
from mvarray.mixture._result import FittedMixture
from mvarray_backends.arrays import Array


@result_class
@dataclass(frozen=True, eq=False)
class GaussianMixtureResult(FittedMixture):
    """A fitted Gaussian mixture. Its methods score, label and draw rows.

    Attributes
    ----------
    weights : array (..., k)
        The Gaussians' shares, which sum to 1 with ``noise_weight``.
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
        Each row's most probable component, with −1 for noise.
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
        The log-likelihood after each iteration, plus the log-density of any prior. A problem that
        stops early repeats its last.
    feature_names : tuple of p strings, or None
        The columns of a frame.
    noise_weight : array (...), or 0.0 without noise
        The share of the uniform component.
    noise_log_volume : array (...), or None without noise
        Minus that component's log-density.
    noise_bounds : array (..., 2, p), or None without noise
        The lowest and highest corner of the box that ``sample`` draws noise from.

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
    noise_weight: Array = 0.0
    noise_log_volume: Array | None = None
    noise_bounds: Array | None = None

    def _density(self) -> Density:
        gaussians = GaussianDensity.from_public(
            self.weights, self.means, self.precisions_cholesky, self.covariance_type
        )
        if self.noise_bounds is None:
            return gaussians
        noise = Noise(flatten_batch(self.noise_log_volume, 0), flatten_batch(self.noise_bounds))
        return NoisyDensity(gaussians, flatten_batch(self.noise_weight, 0), noise)

    def _n_columns(self) -> int:
        return self.means.shape[-1]
