"""The result of ``factor_analysis``."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice, check_count, check_number
from mvarray._public import result_class
from mvarray._text import counted
from mvarray._types import Data, Out
from mvarray.data._storage.records import stored_as
from mvarray.decomposition import _tables
from mvarray.decomposition._factors.correlations import as_analysed
from mvarray.decomposition._factors.goodness import Statistics
from mvarray.decomposition._latent import LatentModel
from mvarray.decomposition._rotation.function import OBLIQUE
from mvarray_backends.arrays import Array, from_host, to_host

ScoreMethod: TypeAlias = Literal["regression", "bartlett"]
_TITLES = {
    "ml": "maximum likelihood",
    "minres": "minimum residuals",
    "iterated": "iterated principal factors",
    "principal": "principal components",
}
_KINDS = {"pearson": "", "spearman": "Spearman ", "polychoric": "polychoric "}


class _FormedOnFirstUse:
    """Stands for a field that may be given a function that returns its value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Array:
        if instance is None:
            return self
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: object, value: Array) -> None:
        vars(instance)[self._name] = value


@stored_as("factor analysis result")
@result_class
@dataclass(frozen=True, eq=False)
class FactorAnalysisResult:
    """The result of ``factor_analysis``: m factors of p variables.

    Loadings and variances are in the units of the matrix that was analysed.

    Attributes
    ----------
    loadings : array of shape (..., p, m)
        The pattern matrix, with the order and signs of ``rotate``.
    communalities : array of shape (..., p)
        The variance that the factors explain.
    uniquenesses : array of shape (..., p)
        The variance that they leave.
    factor_correlation : array of shape (..., m, m)
        The identity, unless the rotation is oblique.
    heywood : boolean array of shape (..., p)
        Whether the uniqueness is at its floor, or for ``"principal"`` below it.
    chi2 : array of shape (...), or None
        The likelihood-ratio statistic, with Bartlett's correction unless ``missing="ml"`` met gaps.
        None without ``"ml"`` and a known sample size that is large enough for the correction.
    dof : int
        The degrees of freedom, ((p − m)² − p − m) / 2.
    p_value : array of shape (...), or None
        Of the hypothesis that m factors suffice. None without ``chi2`` or any ``dof``.
    explained_variance : array of shape (..., m)
        By factor. These sum to the communalities' total, under oblique rotations too.
    explained_variance_ratio : array of shape (..., m)
        The same, as shares of the total variance.
    residuals : array of shape (..., p, p), or None
        The matrix that was analysed, minus the model's. With many columns it is formed when first
        read, and is None, with a warning, if it cannot fit in memory.
    mean : array of shape (..., p)
        The columns' means, and zeros for a precomputed matrix.
    scale : array of shape (..., p)
        The columns' standard deviations if standardised, and otherwise ones.
    n_samples : array of shape (...), or None
        The number of rows or the sum of their weights, if known.
    n_iter : integer array of shape (...)
        The iterations of the extraction.
    converged : boolean array of shape (...)
        Whether both the extraction and the rotation converged.
    history : array of shape (..., iterations), or None
        For ``"ml"``, a row's mean log-likelihood with no correction, after each iteration.
    feature_names : tuple of str, or None
        The names of the columns, if ``X`` was a frame.
    method : str
        The method of extraction.
    rotation : str or None
        The method of rotation.
    standardize : bool
        Whether the correlation matrix was analysed.
    correlation : str
        The kind of correlation.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_wine
    >>> X = load_wine().data
    >>> result = mvarray.factor_analysis(X, 3, standardize=True)
    >>> round(float(result.chi2)), result.dof
    (159, 42)
    >>> result.transform(X, scores="bartlett").shape
    (178, 3)
    """

    loadings: Array
    communalities: Array
    uniquenesses: Array
    factor_correlation: Array
    heywood: Array
    chi2: Array | None
    dof: int
    p_value: Array | None
    explained_variance: Array
    explained_variance_ratio: Array
    residuals: Array = field(repr=False)
    mean: Array
    scale: Array
    n_samples: Array | None
    n_iter: Array
    converged: Array
    history: Array | None
    feature_names: tuple[str, ...] | None
    method: str
    rotation: str | None
    standardize: bool
    _regression_weights: Array = field(repr=False)
    _bartlett_weights: Array = field(repr=False)
    _model: LatentModel = field(repr=False)
    correlation: str = "pearson"
    _statistics: Array | None = field(default=None, repr=False)
    """(..., 2): the χ² of the factors, by any method, and that of independence."""

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the residuals themselves, never the rows that they come from."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @property
    def structure(self) -> Array:
        """(..., p, m): the covariances of the variables with the factors."""
        return self.loadings @ self.factor_correlation

    @property
    def rmsea(self) -> Array | None:
        """(...): the root mean square error of approximation (Steiger and Lind 1980).

        Like the other indices, it is None without a known sample size, degrees of freedom and a
        matrix of full rank, and NaN for a problem of a batch that lacks them.
        """
        return self._index(Statistics.rmsea)

    @property
    def rmsea_interval(self) -> Array | None:
        """(..., 2): the ends of the 90% confidence interval of ``rmsea``."""
        return self._index(Statistics.rmsea_interval)

    @property
    def tli(self) -> Array | None:
        """(...): Tucker and Lewis's (1973) index: 0 for independence, and near 1 for a good fit."""
        return self._index(Statistics.tli)

    @property
    def bic(self) -> Array | None:
        """(...): χ² − dof · log n, the BIC less that of the saturated model. Lower is better."""
        return self._index(Statistics.bic)

    def _index(self, compute: Callable[[Statistics], np.ndarray]) -> Array | None:
        statistics = self._statistics_on_host()
        return None if statistics is None else from_host(compute(statistics), self.loadings)

    def _statistics_on_host(self, index: tuple[int, ...] = ()) -> Statistics | None:
        if self._statistics is None or self.dof <= 0:
            return None
        both, sizes = (
            to_host(x).astype(np.float64)[index] for x in (self._statistics, self.n_samples)
        )
        return Statistics(both[..., 0], both[..., 1], sizes, self.dof, self.loadings.shape[-2])

    def transform(
        self, X: Data, *, scores: ScoreMethod = "regression", out: Out | None = None
    ) -> Array:
        """Estimate the factors of each row.

        Parameters
        ----------
        X : array of shape (..., n, p)
            Rows with the columns of the fit. Rows (n, p) go to every problem of a batch. For one
            problem, also a SciPy sparse matrix.
        scores : {"regression", "bartlett"}, default "regression"
            The scores of least squared error, or Bartlett's unbiased ones.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (..., n, m)
            The factor scores. Under ``missing="drop"`` a row with gaps gets NaN. Otherwise its
            regression scores are those of its ``impute``, and Bartlett's are those of its observed
            columns, or NaN if these are too few.

        References
        ----------
        Bartlett, M. S. (1937). The statistical conception of mental factors. British Journal of
        Psychology 28, 97–104.
        """
        regression = check_choice("scores", scores, get_args(ScoreMethod)) == "regression"
        weights = self._regression_weights if regression else self._bartlett_weights
        X = as_analysed(X, self.correlation)
        return self._model.project(X, weights, out, unbiased=not regression)

    def score_samples(self, X: Data, *, out: Out | None = None) -> Array:
        """The log-density of each row under the fitted Gaussian.

        Parameters
        ----------
        X : array of shape (..., n, p)
            Rows with the columns of the fit. Rows (n, p) go to every problem of a batch. For one
            problem, also a SciPy sparse matrix.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (..., n)
            Natural logarithms, of the density in the units of the data. For a row with gaps it is
            that of the observed values, and 0 if there are none, or NaN under ``missing="drop"``.
        """
        return self._model.log_density(as_analysed(X, self.correlation), out)

    def impute(self, X: Data, *, out: Out | None = None) -> Array:
        """Fill each gap with its expected value under the factor model, whatever ``missing`` was.

        Parameters
        ----------
        X : array of shape (..., n, p)
            Rows with the columns of the fit. Rows (n, p) go to every problem of a batch.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (..., n, p)
            The observed values as they were, and the others' means given those. A frame gives a
            frame with the same labels.
        """
        return self._model.impute(as_analysed(X, self.correlation), out)

    def summary(self, *, digits: int = 3, cutoff: float = 0, sort: bool = False) -> str:
        """The tables of loadings, variance explained and factor correlations, and the fit.

        Parameters
        ----------
        digits : int, default 3
            Decimal places.
        cutoff : float, default 0
            Loadings smaller than this in magnitude are left blank.
        sort : bool, default False
            Group the variables by the factor on which they load most.

        Returns
        -------
        str
            Plain text, which shows as itself at a prompt.
        """
        digits, cutoff = check_count("digits", digits), check_number("cutoff", cutoff)
        return _tables.summarize_each(
            tuple(self.n_iter.shape), lambda index: self._sections(index, digits, cutoff, sort)
        )

    def _sections(
        self, index: tuple[int, ...], digits: int, cutoff: float, sort: bool
    ) -> list[str]:
        def of_problem(x: Array) -> np.ndarray:
            return to_host(x[(*index, ...)])

        loadings, heywood = of_problem(self.loadings), of_problem(self.heywood)
        (p, m), sizes = loadings.shape, np.abs(loadings)
        names = _tables.variable_names(self.feature_names, p)
        heads = [f"F{k + 1}" for k in range(m)]
        split = np.c_[of_problem(self.communalities), of_problem(self.uniquenesses)]
        cells = np.c_[
            np.where(sizes < cutoff, "", _tables.loading_cells(loadings, digits)),
            _tables.loading_cells(split, digits),
            np.where(heywood, "*", ""),
        ]
        order: np.ndarray = np.arange(p)
        if sort and m > 0:
            order = np.lexsort((-sizes.max(axis=1), sizes.argmax(axis=1)))
        variances = [
            ("Variance", _tables.figures(of_problem(self.explained_variance), digits)),
            *_tables.share_rows(of_problem(self.explained_variance_ratio), digits),
        ]
        matrix = "correlation" if self.standardize else "covariance"
        matrix = _KINDS[self.correlation] + matrix
        rotation = f"{self.rotation} rotation" if self.rotation else "unrotated"
        sections = [
            f"Factor analysis of the {matrix} matrix by {_TITLES[self.method]}, {rotation}",
            _tables.table(
                [*heads, "Communality", "Uniqueness", ""], [(names[j], cells[j]) for j in order]
            ),
        ]
        if m > 0:
            sections.append(_tables.table(heads, variances))
        if m > 0 and self.rotation in OBLIQUE:
            cells = _tables.loading_cells(of_problem(self.factor_correlation), digits)
            sections.append(
                "Factor correlations\n" + _tables.table(heads, zip(heads, cells, strict=True))
            )
        if self.p_value is not None and not np.isnan(of_problem(self.p_value)):
            sections.append(
                f"Test of {counted(m, 'factor')}: chi-square {of_problem(self.chi2):.2f} on "
                f"{self.dof} degrees of freedom, p = {of_problem(self.p_value):.3g}"
            )
        if (fit := self._statistics_on_host(index)) is not None and not np.isnan(fit.chi2):
            low, high = fit.rmsea_interval()
            sections.append(
                f"RMSEA {fit.rmsea():.{digits}f} (90% interval {low:.{digits}f} to "
                f"{high:.{digits}f}), TLI {fit.tli():z.{digits}f}, BIC {fit.bic():z.2f}"
            )
        if heywood.any():
            sections.append("* Heywood case: the uniqueness is at its floor.")
        if not of_problem(self.converged):
            sections.append("The fit did not converge.")
        return sections


# In the class body it would count as a default.
FactorAnalysisResult.residuals = _FormedOnFirstUse("residuals")
