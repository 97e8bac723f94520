"""The result of ``factor_analysis``."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvarray._options import check_choice, check_count, check_number
from mvarray._public import result_class
from mvarray.data._storage.records import stored_as
from mvarray.decomposition import _tables
from mvarray.decomposition._latent import LatentModel
from mvarray.decomposition._rotation.function import OBLIQUE
from mvarray_backends.arrays import Array, to_host

SCORE_METHODS = ("regression", "bartlett")
_TITLES = {
    "ml": "maximum likelihood",
    "minres": "minimum residuals",
    "iterated": "iterated principal factors",
    "principal": "principal components",
}


@stored_as("factor analysis result")
@result_class
@dataclass(frozen=True, eq=False)
class FactorAnalysisResult:
    """m factors of p variables, in the units of the matrix that was analysed."""

    loadings: Array
    """(..., p, m): the pattern matrix, with the order and signs of ``rotate``."""
    communalities: Array
    """(..., p): the variance that the factors explain."""
    uniquenesses: Array
    """(..., p): the variance that they leave."""
    factor_correlation: Array
    """(..., m, m): the identity, unless the rotation is oblique."""
    heywood: Array
    """(..., p): whether the uniqueness is at its floor."""
    chi2: Array | None
    """(...): Bartlett's corrected statistic. None without "ml" and a known sample size."""
    dof: int
    p_value: Array | None
    """(...): of the hypothesis that m factors suffice. None without ``chi2`` or any ``dof``."""
    explained_variance: Array
    """(..., m): these sum to the communalities' total, under oblique rotations too."""
    explained_variance_ratio: Array
    """(..., m): as shares of the total variance."""
    residuals: Array
    """(..., p, p): the matrix that was analysed, minus the model's."""
    mean: Array
    """(..., p), and zeros for a precomputed matrix."""
    scale: Array
    """(..., p): the columns' standard deviations if standardised, and otherwise ones."""
    n_samples: Array | None
    """(...): the number of rows or the sum of their weights, if known."""
    n_iter: Array
    """(...)"""
    converged: Array
    """(...): of both the extraction and the rotation."""
    history: Array | None
    """(..., iterations): for "ml", a row's mean log-likelihood with no correction, by iteration."""
    feature_names: tuple[str, ...] | None
    method: str
    rotation: str | None
    standardize: bool
    _regression_weights: Array = field(repr=False)
    _bartlett_weights: Array = field(repr=False)
    _model: LatentModel = field(repr=False)

    @property
    def structure(self) -> Array:
        """(..., p, m): the covariances of the variables with the factors."""
        return self.loadings @ self.factor_correlation

    def transform(self, X: Any, *, scores: str = "regression", out: Any = None) -> Array:
        """The "regression" or "bartlett" scores (..., n, m) of the rows of ``X`` (..., n, p)."""
        regression = check_choice("scores", scores, SCORE_METHODS) == "regression"
        weights = self._regression_weights if regression else self._bartlett_weights
        return self._model.project(X, weights, out)

    def score_samples(self, X: Any, *, out: Any = None) -> Array:
        """The log-density (..., n) of the rows of ``X`` (..., n, p) under the fitted Gaussian."""
        return self._model.log_density(X, out)

    def summary(self, *, digits: int = 3, cutoff: float = 0, sort: bool = False) -> str:
        """The tables of loadings, variance explained and factor correlations, and the test.

        Loadings smaller than ``cutoff`` are left blank. ``sort`` groups the variables by the factor
        on which they load most.
        """
        digits, cutoff = check_count("digits", digits), check_number("cutoff", cutoff)
        return _tables.summarize_each(
            tuple(self.n_iter.shape), lambda index: self._sections(index, digits, cutoff, sort)
        )

    def _sections(
        self, index: tuple[int, ...], digits: int, cutoff: float, sort: bool
    ) -> list[str]:
        def own(x: Array) -> np.ndarray:
            return to_host(x[(*index, ...)])

        loadings, heywood = own(self.loadings), own(self.heywood)
        (p, m), sizes = loadings.shape, np.abs(loadings)
        names, heads = (
            _tables.variable_names(self.feature_names, p),
            [f"F{k + 1}" for k in range(m)],
        )
        split = np.c_[own(self.communalities), own(self.uniquenesses)]
        cells = np.c_[
            np.where(sizes < cutoff, "", _tables.loading_cells(loadings, digits)),
            _tables.loading_cells(split, digits),
            np.where(heywood, "*", ""),
        ]
        order = np.lexsort((-sizes.max(axis=1), sizes.argmax(axis=1))) if sort else np.arange(p)
        variances = [
            ("Variance", _tables.figures(own(self.explained_variance), digits)),
            *_tables.share_rows(own(self.explained_variance_ratio), digits),
        ]
        matrix = "correlation" if self.standardize else "covariance"
        rotation = f"{self.rotation} rotation" if self.rotation else "unrotated"
        sections = [
            f"Factor analysis of the {matrix} matrix by {_TITLES[self.method]}, {rotation}",
            _tables.table(
                [*heads, "Communality", "Uniqueness", ""], [(names[j], cells[j]) for j in order]
            ),
            _tables.table(heads, variances),
        ]
        if self.rotation in OBLIQUE:
            cells = _tables.loading_cells(own(self.factor_correlation), digits)
            sections.append(
                "Factor correlations\n" + _tables.table(heads, zip(heads, cells, strict=True))
            )
        if self.p_value is not None:
            sections.append(
                f"Test of {m} factor{'s' * (m > 1)}: chi-square {own(self.chi2):.2f} on {self.dof} "
                f"degrees of freedom, p = {own(self.p_value):.3g}"
            )
        if heywood.any():
            sections.append("* Heywood case: the uniqueness is at its floor.")
        if not own(self.converged):
            sections.append("The fit did not converge.")
        return sections
