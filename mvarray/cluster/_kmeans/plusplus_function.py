"""The ``kmeans_plusplus`` function: the default start of k-means, by itself."""

from typing import get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_count
from mvarray._random import host_generator
from mvarray._types import ArrayLike, Data, Device, RandomState, Weights
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import check_n_clusters
from mvarray.cluster._kmeans.starts.seeding import plusplus_rows
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.data._sources import as_rows
from mvarray_backends.arrays import Array, from_host
from mvarray_backends.sparse.values import dense
from mvarray_backends.tiles import read_rows


def kmeans_plusplus(
    X: Data,
    n_clusters: int,
    *,
    sample_weight: Weights | None = None,
    x_squared_norms: ArrayLike | None = None,
    random_state: RandomState = None,
    n_local_trials: int | None = None,
    device: Device | None = None,
    missing: MissingDrop = "raise",
) -> tuple[Array, Array]:
    """Choose rows that lie far apart, as ``kmeans`` does to start from.

    Each step draws a few rows by their squared distance from those chosen so far, and keeps the
    one that lowers the inertia most. Above 65,536 rows, or as many as fill half of the working
    memory, they come from a weighted sample, unless k is at most 12 and ``X`` is one array.

    Parameters
    ----------
    X : array (..., n, p)
        Leading axes hold independent problems. One problem may also be a ``.npy`` path, a list
        of shards, a source of blocks, a Dask array or a SciPy sparse matrix.
    n_clusters : int
        k, from 1 to n.
    sample_weight : array (n,) or (..., n), optional
        How many times each row counts. A row of weight 0 is never chosen.
    x_squared_norms : array (n,) or (..., n), optional
        Only its length is checked: distances from such norms would cancel far from the origin.
    random_state : int, Generator or RandomState, optional
        The source of the draws. A seed gives the same ones on every backend.
    n_local_trials : int, optional
        How many rows a step draws, up to 100,000. With 1 this is the plain k-means++. By default
        it is 2 + ln k, and above 256 centres many steps share their draws.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop"}, default "raise"
        What to do about NaN. ``"drop"`` chooses among the complete rows.

    Returns
    -------
    centers : array (..., k, p)
        The chosen rows, as floats. If there are too few distinct ones, some repeat.
    indices : integer array (..., k)
        Their places in ``X``.

    References
    ----------
    Arthur, D. and Vassilvitskii, S. (2007). k-means++: the advantages of careful seeding. SODA.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [0.0], [5.0], [9.0]]
    >>> centers, indices = mvarray.kmeans_plusplus(X, 3, sample_weight=[0, 1, 1, 1])
    >>> sorted(centers.tolist()), sorted(indices.tolist())
    ([[0.0], [5.0], [9.0]], [1, 2, 3])
    """
    if n_local_trials is not None:
        n_local_trials = check_count("n_local_trials", n_local_trials, most=MOST_REPEATS)
    gaps = check_missing(missing, get_args(MissingDrop))
    rows = as_rows(X, sample_weight, device=device, sparse=True, gaps=gaps)
    k, n_given = check_n_clusters(rows, n_clusters), rows.omitted.n_given(rows.n_rows)
    if x_squared_norms is not None:
        shape = tuple(getattr(x_squared_norms, "shape", None) or np.shape(x_squared_norms))
        if shape not in ((n_given,), (*rows.batch_shape, n_given), (n_given, 1)):
            raise ValueError(
                f"The length of x_squared_norms {shape} should be equal to the length of "
                f"n_samples, {n_given}. It is not needed: leave it out."
            )
    geometry, rng = Geometry.of(rows, "euclidean"), host_generator(random_state)
    block, indices = plusplus_rows(rows, geometry, k, rng, n_local_trials)
    if n_given > rows.n_rows:
        indices = rows.omitted.select(np.arange(n_given))[indices]
    centers = dense(read_rows(block.values, slice(None)))
    return rows.to_home(rows.restore(centers)), rows.restore(from_host(indices, rows.home))
