"""The result of ``kmeans``."""

from dataclasses import dataclass

from mvarray._batches import flatten_batch
from mvarray._public import result_class
from mvarray._types import Data
from mvarray.cluster._kmeans.assignment import Assignment
from mvarray.cluster._kmeans.geometry import KMeansMetric
from mvarray.data._sources import rows_for_fit
from mvarray_backends.arrays import Array


@result_class
@dataclass(frozen=True, eq=False)
class KMeansResult:
    """The best run of ``kmeans``. Its arrays have the batch axes of ``X`` in front.

    Attributes
    ----------
    centers : array (..., k, p)
        Of length 1 under the cosine metric.
    labels : array (..., n)
        Each row's nearest centre.
    inertia : array (...)
        The weighted sum of squared distances from every row to its centre.
    n_iter : array (...)
        The iterations of the run.
    converged : array (...)
        False if ``max_iter`` ended it.
    history : array (..., iterations)
        The inertia after each iteration. A problem that stops early repeats its last value.
    metric : str
        That of the fit.
    feature_names : tuple of p strings, or None
        The columns of a frame.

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
    # Older pickles have neither. Centres of length 1 give the same labels by both metrics.
    metric: KMeansMetric = "euclidean"
    feature_names: tuple[str, ...] | None = None

    def predict(self, X: Data) -> Array:
        """Label new rows.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.

        Returns
        -------
        array (..., m)
            Each row's nearest centre. The first of equals wins.
        """
        batch_shape, n_columns = tuple(self.centers.shape[:-2]), self.centers.shape[-1]
        rows = rows_for_fit(X, self.centers, batch_shape, self.feature_names)
        rows.check_shape(batch_shape, n_columns)
        return Assignment(rows, flatten_batch(self.centers), self.metric).labels()
