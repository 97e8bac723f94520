"""The result of ``pca``."""

from dataclasses import dataclass, field

from mvarray._options import check_count
from mvarray._public import result_class
from mvarray._reporting import name_problems, warn
from mvarray._types import Data, Out
from mvarray.data._storage.records import stored_as
from mvarray.decomposition import _tables
from mvarray.decomposition._latent import LatentModel
from mvarray_backends.arrays import Array, cast, epsilon, namespace, to_host


@stored_as("PCA result")
@result_class
@dataclass(frozen=True, eq=False)
class PCAResult:
    """The result of ``pca``: k principal components of p variables.

    Where the problems of a batch keep different counts, k is the largest and zeros pad the rest.

    Attributes
    ----------
    components : array of shape (..., k, p)
        Orthonormal rows, each with its largest entry positive.
    explained_variance : array of shape (..., k)
        The eigenvalues, falling.
    explained_variance_ratio : array of shape (..., k)
        Their shares of the total variance.
    mean : array of shape (..., p)
        The columns' means, and zeros for a precomputed matrix.
    scale : array of shape (..., p)
        The columns' standard deviations if standardised, and otherwise ones.
    standard_deviations : array of shape (..., k)
        The roots of the eigenvalues.
    noise_variance : array of shape (...)
        The mean of the p − k eigenvalues left out, zeros included.
    resolved : boolean array of shape (..., k)
        Whether the variance rises above rounding error. Whitening zeroes the other scores.
    n_components : integer array of shape (...)
        The count that each problem kept.
    n_samples : array of shape (...), or None
        The number of rows or the sum of their weights, if known.
    feature_names : tuple of str, or None
        The names of the columns, if ``X`` was a frame.
    standardize : bool
        Whether the correlation matrix was analysed.
    whiten : bool
        Whether ``transform`` gives scores of variance 1.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> result = mvarray.pca(X, 2)
    >>> scores = result.transform(X[:1])
    >>> scores.round(2).tolist()
    [[-2.68, 0.32]]
    >>> result.inverse_transform(scores).round(1).tolist()
    [[5.1, 3.5, 1.4, 0.2]]
    """

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    standard_deviations: Array
    noise_variance: Array
    resolved: Array
    n_components: Array
    n_samples: Array | None
    feature_names: tuple[str, ...] | None
    standardize: bool
    whiten: bool
    _model: LatentModel = field(repr=False)
    _is_smoothed: bool = field(default=False, repr=False)

    @property
    def loadings(self) -> Array:
        """(..., p, k): the components in columns, each times its standard deviation."""
        return self.components.mT * self.standard_deviations[..., None, :]

    def transform(self, X: Data, *, out: Out | None = None) -> Array:
        """Project rows on the components.

        Parameters
        ----------
        X : array of shape (..., n, p)
            Rows with the columns of the fit. Rows (n, p) go to every problem of a batch.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (..., n, k)
            The scores. With ``whiten``, those of components that are not ``resolved`` are 0.
            A row with gaps has the scores of its ``impute``, or NaN under ``missing="drop"``.
        """
        xp = namespace(self.components)
        weights = self.components.mT
        if self.standardize:
            weights = weights / self.scale[..., None]
        if self.whiten:
            resolved = self.resolved[..., None, :]
            deviations = xp.where(resolved, self.standard_deviations[..., None, :], 1.0)
            weights = xp.where(resolved, weights / deviations, 0.0)
        return self._model.project(X, weights, out)

    def inverse_transform(self, X: Data) -> Array:
        """Map scores back to the space of the data.

        Parameters
        ----------
        X : array of shape (..., n, k)
            Scores, as from ``transform``.

        Returns
        -------
        array of shape (..., n, p)
            The points in the span of the components, about the mean, that have those scores.
        """
        patterns = self.loadings.mT if self.whiten else self.components
        return self._model.reconstruct(X, patterns * self.scale[..., None, :])

    def score_samples(self, X: Data, *, out: Out | None = None) -> Array:
        """The log-density of each row under probabilistic PCA.

        A model that has no variance in some direction is singular, and draws a warning. Its
        variances are held at their rounding error, so the result is finite but arbitrary.

        Parameters
        ----------
        X : array of shape (..., n, p)
            Rows with the columns of the fit. Rows (n, p) go to every problem of a batch.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (..., n)
            Natural logarithms, of the density in the units of the data. For a row with gaps it is
            that of the observed values, and 0 if there are none, or NaN under ``missing="drop"``.

        References
        ----------
        Tipping, M. E. and Bishop, C. M. (1999). Probabilistic principal component analysis. Journal
        of the Royal Statistical Society, Series B 61, 611–622.
        """
        densities = self._model.log_density(X, out)
        self._warn_if_singular("densities")
        return densities

    def impute(self, X: Data, *, out: Out | None = None) -> Array:
        """Fill each gap with its expected value under probabilistic PCA, whatever ``missing`` was.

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
        return self._model.impute(X, out)

    def summary(self, *, digits: int = 3) -> str:
        """Tables of the variance that each component explains, and of the loadings.

        Parameters
        ----------
        digits : int, default 3
            Decimal places.

        Returns
        -------
        str
            Plain text, which shows as itself at a prompt.
        """
        digits = check_count("digits", digits)
        counts, all_loadings = to_host(self.n_components), to_host(self.loadings)
        deviations = to_host(self.standard_deviations)
        ratios = to_host(self.explained_variance_ratio)
        names = _tables.variable_names(self.feature_names, self.mean.shape[-1])
        matrix = "correlation" if self.standardize else "covariance"

        def sections(index: tuple[int, ...]) -> list[str]:
            k = int(counts[index])
            title = f"Principal components of the {matrix} matrix"
            if k == 0:
                (noise,) = _tables.figures([to_host(self.noise_variance)[index]], digits)
                return [title, f"None are kept. The variance in every direction is {noise}."]
            heads = [f"PC{j + 1}" for j in range(k)]
            importance = [
                ("Standard deviation", _tables.figures(deviations[index][:k], digits)),
                *_tables.share_rows(ratios[index][:k], digits),
            ]
            cells = _tables.loading_cells(all_loadings[index][:, :k], digits)
            return [
                title,
                _tables.table(heads, importance),
                "Loadings\n" + _tables.table(heads, zip(names, cells, strict=True)),
            ]

        return _tables.summarize_each(counts.shape, sections)

    def _warn_if_singular(self, what: str) -> None:
        if self._is_smoothed:  # then the variances are held well above rounding error
            return
        xp, eps = namespace(self.mean), epsilon(self.mean)
        is_held_up = xp.sqrt(self.noise_variance) < (1 - 16 * eps) * self._model.noise[..., 0]
        # The shares tell a noise of 0 from one whose square is too small for its type.
        is_held_up = is_held_up & (xp.sum(self.explained_variance_ratio, axis=-1) > 1 - eps**0.5)
        ranks = xp.sum(cast(self.resolved, self.n_components.dtype), axis=-1)
        if (singular := to_host(is_held_up | (ranks < self.n_components))).any():
            rank = to_host(ranks)[singular].flat[0]
            warn(
                f"The PCA model is singular{name_problems(singular, singular.shape)}: it has "
                f"variance in only {rank} of {self.mean.shape[-1]} directions, so rounding error "
                f"decides its {what}. Fit fewer components than the rank of the data, or drop "
                "constant and dependent columns."
            )
