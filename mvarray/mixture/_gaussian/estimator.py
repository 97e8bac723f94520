"""The Gaussian mixture estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._options import check_choice, check_count
from mvarray._public import public_class
from mvarray._types import Path, RandomState
from mvarray.data._checks.convert import move_argument
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import criteria
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import as_upper, times_transpose
from mvarray.mixture._gaussian.fit import GaussianFit
from mvarray.mixture._gaussian.layout import from_public, public_shape, to_public
from mvarray.mixture._gaussian.models import model_named
from mvarray.mixture._gaussian.resumable import fit_with_restarts
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import check_n_components
from mvarray.mixture._restarts import Stopping
from mvarray.mixture._starts import INITS
from mvarray_backends.arrays import Array


@public_class
class GaussianMixture(DensityMixin, Estimator):
    """A Gaussian mixture with scikit-learn's interface and fourteen covariance models.

    Parameters
    ----------
    n_components, covariance_type, tol, reg_covar, max_iter, n_init, random_state
        As for ``gaussian_mixture``.
    checkpoint, device
        Likewise.
    init_params : str
        The ``init`` of ``gaussian_mixture``.
    weights_init : array (k,), optional
    means_init : array (k, p), optional
    precisions_init : array shaped like ``precisions_``, optional
    init_labels : integer array (n,), optional
    warm_start : bool
        Let each ``fit`` after the first continue from the fitted parameters.
    verbose : int
        Above 0, show a progress bar.
    verbose_interval : int
        Accepted for scikit-learn's sake. The bar moves at every iteration.

    Attributes
    ----------
    weights_ : array (k,)
    means_ : array (k, p)
    covariances_, precisions_, precisions_cholesky_ : arrays
        (k,) for "spherical", (k, p) for "diag", (p, p) for "tied", and otherwise (k, p, p).
    labels_ : array (n,)
    converged_, degenerate_ : bool
    n_iter_, n_parameters_ : int
    log_likelihood_ : float
        The weighted sum over rows, at the fitted parameters.
    history_ : array (n_iter_,)
        That sum after each iteration.
    lower_bound_ : float
    lower_bounds_ : tuple of n_iter_ floats
        As in scikit-learn, the mean log-likelihood before the last and before each iteration.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float | str = "auto",
        max_iter: int = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        init_labels: Any = None,
        random_state: RandomState = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        checkpoint: Path | None = None,
        device: Any = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.init_labels = init_labels
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.checkpoint = checkpoint
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, p), whose rows count ``sample_weight`` (n,) times."""
        with self._fitting(X, sample_weight) as rows:
            k, stopping = (
                check_n_components(self.n_components, rows),
                Stopping(self.max_iter, self.tol),
            )
            check_count("verbose_interval", self.verbose_interval)
            continues = self.warm_start and hasattr(self, "means_")
            given = (
                rows.from_home(self._fitted_start(rows, k))
                if continues
                else self._given_start(rows)
            )
            init = check_choice("init_params", self.init_params, INITS)
            fit = fit_with_restarts(
                rows,
                k,
                given,
                stopping,
                covariance_type=self.covariance_type,
                init=init,
                n_init=self.n_init,
                reg_covar=self.reg_covar,
                random_state=self.random_state,
                checkpoint=self.checkpoint,
                verbose=self.verbose,
            )
            self._keep(fit)
            fit.report()
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit to ``X`` (n, p) and return ``labels_`` (n,)."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any, *, out: Any = None) -> Array:
        """The most probable component (m,) of each row of ``X`` (m, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._rows_to_apply("predict", "means_", X)
        return self._density(rows).labels(rows, out)

    def predict_proba(self, X: Any, *, out: Any = None) -> Array:
        """The posteriors (m, k) of the rows of ``X`` (m, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._rows_to_apply("predict_proba", "means_", X, keep_gradients=True)
        return self._density(rows).posteriors(rows, out)

    def score_samples(self, X: Any, *, out: Any = None) -> Array:
        """The log-density (m,) at each row of ``X`` (m, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._rows_to_apply("score_samples", "means_", X, keep_gradients=True)
        return self._density(rows).log_densities(rows, out)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows of ``X`` (m, p), by ``sample_weight`` (m,)."""
        rows = self._rows_to_apply("score", "means_", X, sample_weight)
        weight, log_likelihood, _ = self._density(rows).totals(rows)
        return float(log_likelihood[0] / weight[0])

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion on ``X`` (m, p). Lower is better."""
        return self._criterion("bic", X, sample_weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion on ``X`` (m, p). Lower is better."""
        return self._criterion("aic", X, sample_weight)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """BIC minus twice the summed log posteriors of the predicted labels. Lower is better."""
        return self._criterion("icl", X, sample_weight)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Random rows (n_samples, p) and their components (n_samples,), in that order."""
        check_is_fitted(self, "means_")
        # As in scikit-learn, draws follow covariances_, which people assign or edit themselves.
        self._check_fitted_shapes(*self.means_.shape, name="covariances_")
        covariances = from_public(
            self.covariances_[None, ...], self.covariance_type, self.means_[None, ...]
        )
        fitted = self._density() if hasattr(self, "precisions_cholesky_") else None
        if fitted is not None and fitted.has_covariances(covariances):
            density = fitted
        else:
            density = GaussianDensity.from_covariances(self.weights_, self.means_, covariances)
        return density.sample(n_samples, self.random_state, ())

    def _criterion(self, name: str, X: Any, sample_weight: Any) -> float:
        rows = self._rows_to_apply(name, "means_", X, sample_weight)
        n_parameters = model_named(self.covariance_type).n_parameters(*self.means_.shape)
        return float(criteria(n_parameters, *self._density(rows).totals(rows))[name][0])

    def _density(self, rows: Rows | None = None) -> GaussianDensity:
        self._check_fitted_shapes(*self.means_.shape)
        factors = self.precisions_cholesky_
        # People assign lower factors, which scikit-learn accepts. The kernels read upper ones.
        if not model_named(self.covariance_type).is_diagonal:
            factors = as_upper(factors)
        fitted = self.weights_, self.means_, factors
        fitted = fitted if rows is None else rows.from_home(fitted)
        return GaussianDensity.from_public(*fitted, self.covariance_type)

    def _check_fitted_shapes(self, k: int, p: int, *, name: str = "precisions_cholesky_") -> None:
        found = tuple(self.means_.shape), tuple(getattr(self, name).shape)
        if found != ((k, p), public_shape(self.covariance_type, k, p)):
            raise ValueError(
                f"The fitted means_ and {name} have shapes {found[0]} and {found[1]}, which do "
                f"not suit {k} components, {p} features and covariance_type="
                f"{self.covariance_type!r}. Fit again with warm_start=False."
            )

    def _given_start(self, rows: Rows) -> Given:
        def beside(name: str) -> Any:
            value = getattr(self, name)
            return None if value is None else move_argument(value, name, rows.like)

        return Given(
            beside("weights_init"),
            beside("means_init"),
            precisions=beside("precisions_init"),
            labels=beside("init_labels"),
        )

    def _fitted_start(self, rows: Rows, n_components: int) -> Given:
        self._check_same_place("fit", rows.home, self.means_)
        self._check_fitted_shapes(n_components, rows.n_columns)
        return Given(
            self.weights_,
            self.means_,
            precisions_cholesky=self.precisions_cholesky_,
            earlier_score=self.lower_bound_,
        )

    def _keep(self, fit: GaussianFit) -> None:
        result, state = fit.result(), fit.run.state
        self.weights_, self.means_ = result.weights, result.means
        self.covariances_ = result.covariances
        self.precisions_cholesky_ = result.precisions_cholesky
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            precisions = times_transpose(fit.components.whiteners(state.parameters))
        self.precisions_ = fit.em.rows.to_home(to_public(precisions, self.covariance_type)[0, ...])
        self.labels_, self.history_ = result.labels, result.history
        self.converged_, self.degenerate_ = bool(state.converged[0]), bool(fit.run.degenerate[0])
        self.n_iter_, self.n_parameters_ = int(state.n_iter[0]), result.n_parameters
        self.log_likelihood_ = float(state.history[0, -1])
        self.lower_bounds_ = tuple((state.history[0, :-1] / fit.em.total_weight[0]).tolist())
        self.lower_bound_ = self.lower_bounds_[-1] if self.lower_bounds_ else -np.inf
