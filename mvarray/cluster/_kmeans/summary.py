"""The summary of a fit from what it keeps, with no pass over the data."""

from mvarray.cluster._profiles import ClusterSummary, cluster_sizes, count_unassigned, pooled
from mvarray.stats._columns import Columns
from mvarray_backends.arrays import Array, cast, library, namespace


def kept_summary(
    centers: Array,
    labels: Array | None,
    sizes: Array | None,
    overall: tuple[Array, Array] | None,
    metric: str,
    names: tuple[str, ...] | None,
    sample_weight: object,
) -> ClusterSummary:
    """All have the caller's batch axes. Older models have ``labels`` but no ``sizes``."""
    if sample_weight is not None:
        raise ValueError("sample_weight describes the rows of X. Pass both, or neither.")
    xp, (means, deviations) = namespace(centers), overall or (None, None)
    if labels is not None and library(labels) == "dask":
        labels = labels.compute()
    if means is None and sizes is not None and metric != "cosine":
        counts = xp.broadcast_to(cast(sizes, centers.dtype)[..., None], centers.shape)
        means = pooled(Columns(counts, centers, xp.zeros_like(centers))).means
    if sizes is None and labels is not None:
        sizes = cluster_sizes(labels, centers.shape[-2])
    n_unassigned = None if labels is None else count_unassigned(labels)
    return ClusterSummary(sizes, centers, None, means, deviations, n_unassigned, names)
