"""The distance matrix between two sets of rows, as SciPy spells it."""

from mvarray._types import ArrayLike, Data, Shaped
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.distance._empty import empty_distances, is_empty
from mvarray.distance._metrics import MetricLike, choose_metric, distance_gaps
from mvarray.distance._pairwise import whole_matrix
from mvarray.distance._slips import check_second_rows
from mvarray_backends.arrays import Array


def cdist(
    XA: Data,
    XB: Data,
    metric: MetricLike = "euclidean",
    *,
    out: Shaped | None = None,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    **kwargs: object,
) -> Array:
    """The distance from each row of ``XA`` to each row of ``XB``, with SciPy's arguments.

    Parameters
    ----------
    XA : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``XA`` and ``XB`` may be SciPy sparse matrices. Any axis may be empty.
        Most errors call them X and Y.
    XB : array (..., m, p), file or source of blocks
        The rows to measure to. Its batch axes broadcast against those of ``XA``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``.
    out : array (..., n, m), optional
        A C-contiguous array to fill, where the data are. It is float64, which gives that accuracy
        for any data, or else of the result's usual type.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from both sets of rows.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis", by default estimated from the same rows.
    w : array (p,) or (..., p), optional
        The weights of the columns, as for ``pairwise_distances``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN, as for ``pairwise_distances``.
    **kwargs : object
        Further arguments of a callable ``metric``.

    Returns
    -------
    array (..., n, m)
        It is ``out`` if that is given, and otherwise float32 for float32 data. Under PyTorch it
        carries gradients.

    Examples
    --------
    >>> import mvarray
    >>> XA, XB = [[0.0, 0.0], [3.0, 4.0]], [[3.0, 0.0], [0.0, 4.0], [0.0, 0.0]]
    >>> mvarray.cdist(XA, XB).round(6).tolist()
    [[3.0, 4.0, 0.0], [4.0, 3.0, 5.0]]
    >>> mvarray.cdist(XA, XB, "cityblock", w=[10, 1]).tolist()
    [[30.0, 4.0, 0.0], [4.0, 30.0, 34.0]]
    """
    if XB is None:
        raise ValueError("XB must be a 2-dimensional array. For one set of rows, use pdist.")
    check_second_rows(XB)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwargs, gaps=distance_gaps(missing))
    if is_empty(XA) or is_empty(XB):
        return empty_distances(XA, XB, choice, out)
    return whole_matrix(XA, XB, choice, out)
