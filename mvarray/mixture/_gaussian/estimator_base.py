"""How the estimators of Gaussian mixtures begin a fit, and what they all keep of it."""

from abc import ABC, abstractmethod
from typing import Any, Self, get_args

from mvarray._options import check_choice, check_count
from mvarray._types import Data, Weights
from mvarray.data._checks.convert import move_argument
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.scoring import GaussianScoring
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort, check_n_components
from mvarray.mixture._starts import INITS, MixtureInit
from mvarray_backends.arrays import Array

# scikit-learn's words, which people's tests look for. They follow ours, as filters match the start.
PEER_ADVICE = (
    "(Best performing initialization did not converge. Try different init parameters, or increase "
    "max_iter, tol, or check for degenerate data.)"
)


class GaussianEstimator(GaussianScoring, ABC):
    n_components: int
    tol: float
    max_iter: int
    n_init: int
    init_params: MixtureInit
    warm_start: bool
    verbose_interval: int
    labels_: Array
    lower_bound_: float

    missing: MissingML
    _missing_choices = get_args(MissingML)

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Fit the mixture.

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
        estimator
            This one.
        """
        with self._fitting(X, sample_weight) as rows:
            k = check_n_components(self.n_components, rows)
            effort = Effort(self.n_init, self.max_iter, self.tol)
            check_count("verbose_interval", self.verbose_interval)
            if self._continues:
                given = rows.from_home(self._fitted_start(rows, k))
            else:
                given = self._given_start(rows)
            self._fit(rows, k, given, effort, check_choice("init_params", self.init_params, INITS))
        return self

    def fit_predict(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Array:
        """Fit, and label the rows.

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
        array (n,)
            ``labels_``.
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    @abstractmethod
    def _fit(self, rows: Rows, k: int, given: Given, effort: Effort, init: MixtureInit) -> None:
        """Fit, and set the attributes."""

    @property
    def _continues(self) -> bool:
        return self.warm_start and hasattr(self, "means_")

    def _given_start(self, rows: Rows) -> Given:
        return Given(labels=self._moved("init_labels", rows))

    def _moved(self, name: str, rows: Rows) -> Any:
        value = getattr(self, name)
        return None if value is None else move_argument(value, name, rows.like)

    def _fitted_start(self, rows: Rows, n_components: int) -> Given:
        self._check_same_place("fit", rows, self.means_)
        self._check_fitted_shapes(n_components, rows.n_columns)
        return Given(
            self.weights_,
            self.means_,
            precisions_cholesky=self.precisions_cholesky_,
            earlier_score=self.lower_bound_,
            noise_weight=self.noise_weight_ or None,
        )

    def _keep_gaussians(
        self, fit: GaussianFit, means: Array, covariances: Array, factors: Array
    ) -> None:
        self.means_, self.covariances_, self.precisions_cholesky_ = means, covariances, factors
        self.precisions_ = fit.em.rows.to_home(fit.precisions()[0, ...])
        self.converged_, self.n_iter_ = bool(fit.run.converged[0]), int(fit.run.n_iter[0])
