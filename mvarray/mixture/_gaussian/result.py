"""The result of ``gaussian_mixture``."""

from dataclasses import dataclass
from typing import get_args

from mvarray._batches import flatten_batch
from mvarray._public import result_class
from mvarray._types import Data, Out
from mvarray.cluster._profiles import ClusterSummary
from mvarray.data._checks.frames import labelled_like
from mvarray.data._checks.gaps import ALLOWED, MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import Density
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.layout import layout_of
from mvarray.mixture._gaussian.noise import Noise, NoisyDensity
from mvarray.mixture._gaussian.observed import ObservedDensity
from mvarray.mixture._result import FittedMixture
from mvarray.mixture._summary import with_gaussians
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
        (..., k, p, p) for "full" and every three-letter code. After ``standardize=True``,
        "spherical" has the shape of "diag".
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
    scale : array (..., p), or None without ``standardize``
        The standard deviations that the columns were divided by.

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
    scale: Array | None = None

    _missing_choices = get_args(MissingML)

    def impute(self, X: Data, *, out: Out | None = None) -> Array:
        """Fill each gap with its expected value under the mixture, whatever ``missing`` is.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (..., m, p)
            The observed values as they were. A gap has the components' conditional means,
            weighted by the row's posteriors. A frame gives a frame with the same labels.
        """
        filled = ObservedDensity(self._density()).impute(self._rows(X, gaps=ALLOWED), out)
        return labelled_like(filled, X) if out is None else filled

    @property
    def _layout(self) -> str:
        return layout_of(self.covariance_type, self.scale)

    def _profiles(self) -> Array:
        return self.means

    def _with_spread(self, summary: ClusterSummary) -> ClusterSummary:
        fitted = self.weights, self.covariances, self._layout, self._noise_share()
        return with_gaussians(summary, *fitted)

    def _noise_share(self) -> Array | None:
        return None if self.noise_bounds is None else self.noise_weight

    def _density_for(self, rows: Rows) -> Density:
        if rows.has_gaps and self._missing == "ml":
            return ObservedDensity(self._density())
        return super()._density_for(rows)

    def _density(self) -> Density:
        gaussians = GaussianDensity.from_public(
            self.weights, self.means, self.precisions_cholesky, self._layout
        )
        if self.noise_bounds is None:
            return gaussians
        noise = Noise(flatten_batch(self.noise_log_volume, 0), flatten_batch(self.noise_bounds))
        return NoisyDensity(gaussians, flatten_batch(self.noise_weight, 0), noise)

    def _n_columns(self) -> int:
        return self.means.shape[-1]
