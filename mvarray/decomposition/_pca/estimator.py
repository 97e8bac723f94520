"""The PCA estimator."""

import math
from dataclasses import replace
from typing import Any, Self

from mvarray._public import public_class
from mvarray._types import RandomState
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._estimator import LatentTransformer
from mvarray.decomposition._pca.function import Plan, fit, fit_to_moments, make_plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._sample import sample_of
from mvarray.stats._moments import Moments, merge_moments, moments
from mvarray_backends.arrays import Array, namespace


@public_class
class PCA(LatentTransformer):
    """Principal component analysis of ``X`` (n, p), with the options of ``pca``.

    ``copy``, ``tol`` and ``power_iteration_normalizer`` are accepted for programs written for
    scikit-learn, and have no effect.

    Attributes
    ----------
    components_ : array of shape (k, p)
    explained_variance_, explained_variance_ratio_, singular_values_ : arrays of shape (k,)
        The last is None for a precomputed matrix with no ``n_samples``.
    loadings_ : array of shape (p, k)
    mean_, scale_ : arrays of shape (p,)
    noise_variance_ : float
    n_components_ : int
    n_samples_ : the number of rows seen, or the sum of their weights
    result_ : PCAResult
    """

    _moments: Moments | None

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        standardize: bool = False,
        precomputed: bool = False,
        n_samples: int | None = None,
        whiten: bool = False,
        svd_solver: str = "auto",
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        random_state: RandomState = None,
        copy: bool = True,
        tol: float = 0.0,
        power_iteration_normalizer: str = "auto",
        device: Any = None,
    ) -> None:
        self.n_components = n_components
        self.standardize = standardize
        self.precomputed = precomputed
        self.n_samples = n_samples
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.random_state = random_state
        self.copy = copy
        self.tol = tol
        self.power_iteration_normalizer = power_iteration_normalizer
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components of ``X`` (n, p), whose rows count ``sample_weight`` (n,) times."""
        plan = self._plan()
        with self._fitting(X, sample_weight) as rows:
            result, sample = fit(rows, sample_weight, self.precomputed, self.n_samples, plan)
            can_continue = not (self.precomputed or sample.moments.is_diagonal)
            self._moments = rows.to_home(sample.moments) if can_continue else None
            return self._keep(rows.to_home(result))

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add the rows ``X`` (n, p). The model is that of all rows so far, once there are two."""
        plan = self._plan()
        if self.precomputed:
            raise ValueError("partial_fit takes rows of data. Call fit for a precomputed matrix.")
        with self._fitting(X, sample_weight, reset=not hasattr(self, "_moments")) as rows:
            seen = self._moments_with(rows)
            p, size = rows.n_columns, float(seen.weight[0])
            if isinstance(plan.wanted, int) and plan.wanted > p:
                raise ValueError(f"n_components={plan.wanted} must be at most n_features={p}.")
            if size > 1:
                self._keep(rows.to_home(fit_to_moments(sample_of(rows, seen), plan)))
            self._moments = rows.to_home(seen)
        return self

    def transform(self, X: Any, *, out: Any = None) -> Array:
        """The scores (n, k) of ``X`` (n, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._new_rows("transform", X)
        return rows.from_home(self._as_assigned()).transform(rows, out=out)

    def inverse_transform(self, X: Any) -> Array:
        """The points (n, p) whose scores are ``X`` (n, k)."""
        return self._as_assigned().inverse_transform(X)

    def _as_assigned(self) -> PCAResult:
        """The result under the attributes as they are now: people flip, cut and replace them."""
        result, variances = self._fitted(), self.explained_variance_
        xp, fitted = namespace(variances), result.explained_variance
        variances = variances[: min(self.components_.shape[0], variances.shape[0])]
        if variances.shape[0] <= fitted.shape[0]:
            kept = slice(variances.shape[0])
            same = variances == fitted[kept]
            deviations = xp.where(same, result.standard_deviations[kept], xp.sqrt(variances))
            resolved = xp.where(same, result.resolved[kept], variances > 0)
        else:
            deviations, resolved = xp.sqrt(variances), variances > 0
        remainder = xp.where(self.mean_ == result.mean, result._model.mean_remainder, 0.0)
        return replace(
            result,
            components=self.components_,
            standard_deviations=deviations,
            resolved=resolved,
            whiten=self.whiten,
            _model=replace(result._model, mean=self.mean_, mean_remainder=remainder),
        )

    def _plan(self) -> Plan:
        return make_plan(
            self.n_components,
            self.standardize,
            self.whiten,
            self.svd_solver,
            self.iterated_power,
            self.n_oversamples,
            self.random_state,
        )

    def _moments_with(self, rows: Rows) -> Moments:
        if not hasattr(self, "_moments"):
            return moments(rows, precise=True)
        if self._moments is None:
            raise ValueError(
                "partial_fit cannot continue a fit that formed no covariance matrix. Fit with "
                'svd_solver="covariance_eigh", or use partial_fit from the first rows.'
            )
        self._check_same_place("partial_fit", rows.home, self._moments.weight)
        return merge_moments(rows.from_home(self._moments), moments(rows, precise=True))

    def _keep(self, result: PCAResult) -> Self:
        self.result_ = result
        self.components_ = result.components
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.loadings_ = result.loadings
        self.mean_ = result.mean
        self.scale_ = result.scale
        self.noise_variance_ = float(result.noise_variance)
        self.n_components_ = result.components.shape[0]
        self.n_samples_ = self.singular_values_ = None
        if result.n_samples is not None:
            size = float(result.n_samples)
            self.n_samples_ = int(size) if size.is_integer() else size
            self.singular_values_ = result.standard_deviations * math.sqrt(size - 1)
        return self
