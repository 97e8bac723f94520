"""The result of ``kmeans``."""

from dataclasses import InitVar, dataclass
from typing import Any, get_args

from mvarray._batches import flatten_batch
from mvarray._public import result_class
from mvarray._types import Data, Weights
from mvarray.cluster._kmeans.assignment import Assignment
from mvarray.cluster._kmeans.geometry import KMeansMetric
from mvarray.cluster._kmeans.summary import kept_summary
from mvarray.cluster._profiles import ClusterSummary
from mvarray.data._checks.gaps import Gaps, MissingPairwise
from mvarray.data._sources import rows_for_fit
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import Array

_BESIDE_THE_FIELDS = (
    "_metric",
    "_feature_names",
    "scale",
    "_origin",
    "_missing",
    "_sizes",
    "_overall",
)


@result_class
@dataclass(frozen=True, eq=False)
class KMeansResult:
    """The best run of ``kmeans``. Its arrays have the batch axes of ``X`` in front.

    Attributes
    ----------
    centers : array (..., k, p)
        In the data's own units. They have length 1 under the cosine metric, over any ``scale``.
    labels : array (..., n)
        Each row's nearest centre, unless the sizes are bounded. It is None with
        ``compute_labels=False``. A row that was dropped, or has nothing observed, has −1.
    inertia : array (...)
        The weighted sum of squared distances from every row to its centre.
    n_iter : array (...)
        The iterations of the run.
    converged : array (...)
        False if ``max_iter`` ended it.
    history : array (..., iterations)
        The inertia after each iteration. A problem that stops early repeats its last value.
    scale : array (..., p) or None
        With ``standardize=True``, what each column was divided by.

    Examples
    --------
    >>> import mvarray
    >>> result = mvarray.kmeans([[0.0], [2.0], [10.0], [12.0]], 2, init=[[0.0], [10.0]])
    >>> result.centers.tolist(), float(result.inertia)
    ([[1.0], [11.0]], 4.0)
    >>> result.predict([[9.0], [3.0]]).tolist()
    [1, 0]
    """

    centers: Array
    labels: Array
    inertia: Array
    n_iter: Array
    converged: Array
    history: Array
    # Not fields, so that ``astuple`` and ``asdict`` give arrays alone. Older pickles take the
    # defaults, and centres of length 1 give the same labels by both metrics.
    _metric: InitVar[KMeansMetric] = "euclidean"
    _feature_names: InitVar[tuple[str, ...] | None] = None
    scale: InitVar[Array] = None
    _origin: InitVar[Array] = None
    _missing: InitVar[MissingPairwise] = "raise"
    _sizes: InitVar[Array] = None
    _overall: InitVar[tuple[Array, Array] | None] = None

    def __post_init__(self, *values: Any) -> None:
        for name, value in zip(_BESIDE_THE_FIELDS, values, strict=True):
            if value is not getattr(self, name):
                object.__setattr__(self, name, value)

    def predict(self, X: Data) -> Array:
        """Label new rows.

        Parameters
        ----------
        X : array (..., m, p), sparse matrix, file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.

        Returns
        -------
        array (..., m)
            Each row's nearest centre. The first of equals wins. Gaps are treated as in the fit.
        """
        return assignment_of(self, X).labels()

    def summary(
        self, X: Data | None = None, sample_weight: Weights | None = None
    ) -> ClusterSummary:
        """The clusters' sizes and profiles, in the data's own units.

        Parameters
        ----------
        X : array (..., m, p), sparse matrix, file or source of blocks, optional
            Measure these rows, in the clusters that ``predict`` gives them. Without them, the
            profiles are the centres, and there are no deviations within the clusters.
        sample_weight : array (m,) or (..., m), optional
            How many times each row of ``X`` counts.

        Returns
        -------
        ClusterSummary
            It prints as a table.
        """
        if X is not None:
            return assignment_of(self, X, sample_weight).summary()
        own: Any = self
        kept = own._sizes, own._overall, own._metric, own._feature_names
        return kept_summary(self.centers, self.labels, *kept, sample_weight)


def assignment_of(
    fit: Any, X: Data, sample_weight: Weights | None = None, *, sparse: bool = True
) -> Assignment:
    """That of new rows by the ``KMeansResult`` ``fit``."""
    centers, gaps = fit.centers, Gaps(fit._missing, get_args(MissingPairwise))
    batch_shape, standard = tuple(centers.shape[:-2]), None
    rows = rows_for_fit(
        X, centers, batch_shape, fit._feature_names, sample_weight, sparse=sparse, gaps=gaps
    )
    rows.check_shape(batch_shape, centers.shape[-1])
    if fit.scale is not None:
        standard = Standard(flatten_batch(fit._origin, 1), flatten_batch(fit.scale, 1))
    return Assignment(
        rows, flatten_batch(centers), fit._metric, standard=standard, missing=fit._missing
    )
