"""The result of ``pca``."""

from dataclasses import dataclass, field
from typing import Any

from mvarray._options import check_count
from mvarray._public import result_class
from mvarray.data._storage.records import stored_as
from mvarray.decomposition import _tables
from mvarray.decomposition._latent import LatentModel
from mvarray_backends.arrays import Array, namespace, to_host


@stored_as("PCA result")
@result_class
@dataclass(frozen=True, eq=False)
class PCAResult:
    """k principal components of p variables.

    Where the problems of a batch keep different counts, k is the largest and zeros pad the rest.
    """

    components: Array
    """(..., k, p): orthonormal rows, each with its largest entry positive."""
    explained_variance: Array
    """(..., k): the eigenvalues, falling."""
    explained_variance_ratio: Array
    """(..., k): their shares of the total variance."""
    mean: Array
    """(..., p), and zeros for a precomputed matrix."""
    scale: Array
    """(..., p): the columns' standard deviations if standardised, and otherwise ones."""
    standard_deviations: Array
    """(..., k): of the scores."""
    noise_variance: Array
    """(...): the mean of the min(n, p) − k eigenvalues left out."""
    resolved: Array
    """(..., k): whether the variance rises above rounding error. Whitening zeroes the others."""
    n_components: Array
    """(...): the count that each problem kept."""
    n_samples: Array | None
    """(...): the number of rows or the sum of their weights, if known."""
    feature_names: tuple[str, ...] | None
    standardize: bool
    whiten: bool
    _model: LatentModel = field(repr=False)

    @property
    def loadings(self) -> Array:
        """(..., p, k): the components in columns, each times its standard deviation."""
        return self.components.mT * self.standard_deviations[..., None, :]

    def transform(self, X: Any, *, out: Any = None) -> Array:
        """The scores (..., n, k) of the rows of ``X`` (..., n, p)."""
        xp = namespace(self.components)
        weights = self.components.mT / self.scale[..., None]
        if self.whiten:
            resolved = self.resolved[..., None, :]
            deviations = xp.where(resolved, self.standard_deviations[..., None, :], 1.0)
            weights = xp.where(resolved, weights / deviations, 0.0)
        return self._model.project(X, weights, out)

    def inverse_transform(self, X: Any) -> Array:
        """The points (..., n, p) whose scores are ``X`` (..., n, k)."""
        patterns = self.loadings.mT if self.whiten else self.components
        return self._model.reconstruct(X, patterns * self.scale[..., None, :])

    def score_samples(self, X: Any, *, out: Any = None) -> Array:
        """The log-density (..., n) of the rows of ``X`` (..., n, p) under probabilistic PCA."""
        return self._model.log_density(X, out)

    def summary(self, *, digits: int = 3) -> str:
        """Tables of the variance that each component explains, and of the loadings."""
        digits = check_count("digits", digits)
        counts, all_loadings, deviations, ratios = map(
            to_host,
            (
                self.n_components,
                self.loadings,
                self.standard_deviations,
                self.explained_variance_ratio,
            ),
        )
        names = _tables.variable_names(self.feature_names, self.mean.shape[-1])

        def sections(index: tuple[int, ...]) -> list[str]:
            k = int(counts[index])
            heads = [f"PC{j + 1}" for j in range(k)]
            importance = [
                ("Standard deviation", _tables.figures(deviations[index][:k], digits)),
                *_tables.share_rows(ratios[index][:k], digits),
            ]
            cells = _tables.loading_cells(all_loadings[index][:, :k], digits)
            matrix = "correlation" if self.standardize else "covariance"
            return [
                f"Principal components of the {matrix} matrix",
                _tables.table(heads, importance),
                "Loadings\n" + _tables.table(heads, zip(names, cells, strict=True)),
            ]

        return _tables.summarize_each(counts.shape, sections)
