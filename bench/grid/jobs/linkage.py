"""Each linkage that SciPy has."""

from functools import partial

import fastcluster
import numpy as np
from scipy.cluster import hierarchy

import mvarray
from bench.grid.cells import Contender, Job, all_pairs, has_few_columns
from bench.grid.inputs import dense
from bench.jobs.linkage import quitefastmst_edges
from mvarray._doctor.speed.answers import BY_HEIGHTS

_WITHOUT_MATRIX = ("single", "ward", "centroid", "median")


def heights(inputs, tree):
    """The mean merge, plus a mean of the rows' first merges that depends on their order."""
    n = len(inputs[0])
    if isinstance(tree, tuple):
        lengths, ends = tree[:2]  # of a spanning tree
    elif hierarchy.is_valid_linkage(tree):
        lengths, ends = tree[:, 2], tree[:, :2].astype(int)
    else:
        return np.nan
    first = np.full(2 * n, np.inf)
    np.minimum.at(first, ends, lengths[:, None])
    return lengths.mean(dtype=np.float64) + np.average(first[:n], weights=np.arange(n))


def linkage(method):
    def with_matrix(function):
        return Contender(partial(function, method=method), n_bytes=lambda cell: 8 * cell.n**2)

    peers = {
        "SciPy": with_matrix(hierarchy.linkage),
        "fastcluster": with_matrix(fastcluster.linkage),
    }
    if method in _WITHOUT_MATRIX:
        peers["fastcluster vector"] = Contender(partial(fastcluster.linkage_vector, method=method))
    if method == "single":
        peers["quitefastmst"] = Contender(quitefastmst_edges, takes=has_few_columns)
    return Job(
        f"linkage-{method}",
        f"{method} linkage",
        lambda cell: (dense(cell),),
        Contender(partial(mvarray.linkage, method=method)),
        peers,
        BY_HEIGHTS._replace(answer=heights),
        work=all_pairs,
    )


JOBS = [linkage(method) for method in (*_WITHOUT_MATRIX, "complete", "average", "weighted")]
