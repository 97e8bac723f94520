"""What an estimator of a Gaussian mixture says about rows, once it has its fitted attributes."""

import math

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._types import Data, Out, RandomState, Weights
from mvarray.cluster._profiles import ClusterSummary
from mvarray.data._checks.convert import move_arrays
from mvarray.data._checks.frames import labelled_like
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import Density, GappedDensity
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import as_upper
from mvarray.mixture._gaussian.layout import from_public, layout_of, public_shape
from mvarray.mixture._gaussian.models import CovarianceType, model_named
from mvarray.mixture._gaussian.noise import Noise, NoisyDensity
from mvarray.mixture._gaussian.observed import ObservedDensity
from mvarray.mixture._summary import kept_summary, measured_summary, with_gaussians
from mvarray_backends.arrays import Array, full, namespace, widest_float


class GaussianScoring(DensityMixin, Estimator):
    covariance_type: CovarianceType
    random_state: RandomState
    weights_: Array
    means_: Array
    covariances_: Array
    precisions_cholesky_: Array
    # Only a fit with noise sets these.
    noise_weight_: float = 0.0
    noise_log_volume_: float | None = None
    noise_bounds_: Array | None = None
    scale_: Array | None = None
    _sizes: Array | None = None

    def predict(self, X: Data, *, out: Out | None = None) -> Array:
        """Label rows.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n,)
            Each row's most probable component, with −1 for noise.
        """
        rows = self._rows_to_apply("predict", "means_", X)
        return self._density(rows).labels(rows, out)

    def predict_proba(self, X: Data, *, out: Out | None = None) -> Array:
        """Share rows among the components.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n, k)
            The posterior probabilities. A fit with noise has one more column, the last, for it.
        """
        rows = self._rows_to_apply("predict_proba", "means_", X, keep_gradients=True)
        return self._density(rows).posteriors(rows, out)

    def score_samples(self, X: Data, *, out: Out | None = None) -> Array:
        """Evaluate the mixture's density.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n,)
            The log-density at each row.
        """
        rows = self._rows_to_apply("score_samples", "means_", X, keep_gradients=True)
        return self._density(rows).log_densities(rows, out)

    def score(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> float:
        """How well the mixture fits these rows. Higher is better.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        float
            The mean log-density.
        """
        rows = self._rows_to_apply("score", "means_", X, sample_weight)
        density, block = self._density(rows), rows.resident()
        if block is not None and block.weights is None and not rows.has_gaps:
            # As in scikit-learn, this is the mean of score_samples to the last bit.
            with np.errstate(over="ignore"):
                mean = float(namespace(rows.like).mean(density.log_densities(rows)))
            if math.isfinite(mean):
                return mean
        weight, log_likelihood, _ = density.totals(rows)
        return float(log_likelihood[0] / weight[0])

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw rows from the mixture, by ``random_state``.

        Parameters
        ----------
        n_samples : int, default 1
            How many rows to draw.

        Returns
        -------
        rows : array (n_samples, p)
            In the order of their components.
        labels : array (n_samples,)
            Each row's component, with −1 for noise.
        """
        check_is_fitted(self, "means_")
        # As in scikit-learn, draws follow covariances_, which people assign or edit themselves.
        self._check_fitted_shapes(*self.means_.shape, name="covariances_")
        covariances = from_public(
            self.covariances_[None, ...], self._layout, self.means_[None, ...]
        )
        fitted = self._gaussians() if hasattr(self, "precisions_cholesky_") else None
        if fitted is not None and fitted.has_covariances(covariances):
            density = fitted
        else:
            density = GaussianDensity.from_covariances(self.weights_, self.means_, covariances)
        return self._with_noise(density).sample(n_samples, self.random_state, ())

    def impute(self, X: Data, *, out: Out | None = None) -> Array:
        """Fill each gap with its expected value under the mixture, whatever ``missing`` is.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n, p)
            The observed values as they were. A gap has the components' conditional means,
            weighted by the row's posteriors. A frame gives a frame with the same labels.
        """
        rows = self._rows_to_apply("impute", "means_", X, gaps=ALLOWED)
        filled = ObservedDensity(self._with_noise(self._gaussians(rows))).impute(rows, out)
        return labelled_like(filled, X) if out is None else filled

    def summary(
        self, X: Data | None = None, sample_weight: Weights | None = None
    ) -> ClusterSummary:
        """The clusters' sizes and profiles, in the data's own units.

        Parameters
        ----------
        X : array (n, p), file or source of blocks, optional
            Measure these rows, in the clusters that ``predict`` gives them. Without them, sizes
            count the fit's labels, and the profiles are the components' own moments.
        sample_weight : array (n,), optional
            How many times each row of ``X`` counts.

        Returns
        -------
        ClusterSummary
            It prints as a table.
        """
        check_is_fitted(self, "means_")
        share = None if self.noise_bounds_ is None else full((), self.noise_weight_, self.means_)
        if X is not None:
            rows = self._rows_to_apply("summary", "means_", X, sample_weight)
            return measured_summary(rows, self._density(rows), self.means_.shape[0], share)
        names = tuple(getattr(self, "feature_names_in_", ())) or None
        labels = getattr(self, "labels_", None)
        kept = kept_summary(self.means_, labels, self._sizes, names, sample_weight)
        return with_gaussians(kept, self.weights_, self.covariances_, self._layout, share)

    @property
    def _layout(self) -> str:
        return layout_of(self.covariance_type, self.scale_)

    def _density(self, rows: Rows) -> Density:
        whole = self._with_noise(self._gaussians(rows))
        if not rows.has_gaps:
            return whole
        return ObservedDensity(whole) if self.missing == "ml" else GappedDensity(whole)

    def _with_noise(self, gaussians: GaussianDensity) -> Density:
        if self.noise_bounds_ is None or self.noise_log_volume_ is None:
            return gaussians
        weight, log_volume = (
            full((1,), value, gaussians.means, widest_float(gaussians.means))
            for value in (self.noise_weight_, self.noise_log_volume_)
        )
        bounds = move_arrays(self.noise_bounds_[None, ...], gaussians.means)
        return NoisyDensity(gaussians, weight, Noise(log_volume, bounds))

    def _gaussians(self, rows: Rows | None = None) -> GaussianDensity:
        self._check_fitted_shapes(*self.means_.shape)
        factors = self.precisions_cholesky_
        # People assign lower factors, which scikit-learn accepts. The kernels read upper ones.
        if not model_named(self.covariance_type).is_diagonal:
            factors = as_upper(factors)
        fitted = self.weights_, self.means_, factors
        fitted = fitted if rows is None else rows.from_home(fitted)
        return GaussianDensity.from_public(*fitted, self._layout)

    def _check_fitted_shapes(self, k: int, p: int, *, name: str = "precisions_cholesky_") -> None:
        found = tuple(self.means_.shape), tuple(getattr(self, name).shape)
        if found != ((k, p), public_shape(self._layout, k, p)):
            raise ValueError(
                f"The fitted means_ and {name} have shapes {found[0]} and {found[1]}, which do "
                f"not suit {k} components, {p} features and covariance_type="
                f"{self.covariance_type!r}. Fit again with warm_start=False."
            )
