"""Move centres from where clusters are too small to where they are too large.

Prices pass rows only between neighbours, so they would take many iterations to do the same.
"""

import numpy as np

from mvarray.cluster._hierarchy.linkage import linkage
from mvarray.cluster._hierarchy.tree import Tree
from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import Array, from_host, to_host
from mvarray_backends.portable.indexing import take_rows

_NUDGE = 1 / 16
_BISECTIONS = 50
_TRACE = 1e-12  # keeps the claims on spare centres from all being zero


def allot_centers(
    sample: Block, geometry: Geometry, centers: Array, sizes: Sizes, rng: np.random.Generator
) -> Array:
    """Drop some centres and split others. The ``sizes`` are those for the ``sample``."""
    labels = to_host(geometry.nearest(sample, centers)[0])[0]
    _, k, p = centers.shape
    if (weights := geometry.weights(sample)) is not None:  # a zero row fills any place
        labels = np.where(to_host(weights)[0] > 0, labels, k)
    counts = np.bincount(labels, minlength=k)[:k]
    lacking, n_zero_rows = np.maximum(sizes.least - counts, 0).sum(), len(labels) - counts.sum()
    if lacking <= n_zero_rows and counts.max() <= sizes.most:
        return centers
    # A square array might be taken for distances.
    tree = Tree(linkage(np.pad(to_host(centers)[0], [(0, 0), (0, int(k == p))]), "ward"))
    path = np.argsort(tree.layout().positions)
    groups = _groups(tree, counts, sizes.most)[path]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    shares = _shares(counts, sizes)[path]
    # A group first gets the centres that its rows need, or they would have to travel far.
    held, due = np.add.reduceat(counts[path], starts), np.add.reduceat(shares, starts)
    needed = np.minimum(-(-held // sizes.most), held // max(1, sizes.least))
    spare = _spread(np.maximum(due - needed, _TRACE * held), k - needed.sum())
    given = needed + np.bincount(spare, minlength=len(starts))
    shares *= np.repeat(given / np.where(held > 0, due, 1), np.diff(starts, append=k))
    parents = path[_spread(shares, k)]
    firsts = np.cumsum(counts) - counts
    members = np.argsort(labels, kind="stable")[firsts[parents] + rng.integers(counts[parents])]
    nudges = _NUDGE * (np.bincount(parents)[parents] > 1)
    own = take_rows(centers, from_host(parents[None], centers))
    towards = geometry.points(sample.take(members[None])) - own
    return geometry.project(own + from_host(nudges[None, :, None], centers) * towards, own)


def _groups(tree: Tree, counts: np.ndarray, most: int) -> np.ndarray:
    """Each centre's group (k,) in the finest cut at which k centres can hold every group's rows."""
    held, needed, n_merges = counts.tolist(), (-(-counts // most)).sum(), 0
    while needed > len(counts):
        left, right = (held[node] for node in tree.children[n_merges])
        held.append(left + right)
        needed += -(-held[-1] // most) + -left // most + -right // most
        n_merges += 1
    return tree.cluster_nodes(np.arange(len(tree.children)) < n_merges)


def _spread(claims: np.ndarray, count: int) -> np.ndarray:
    """``count`` indices, such that every run of ``claims`` gets its part of them to within one."""
    ends = np.cumsum(claims)
    return np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / max(1, count))


def _shares(counts: np.ndarray, sizes: Sizes) -> np.ndarray:
    """How many centres (k,) each cluster's rows need, if sizes that are free all change alike."""
    low, high = 1 / counts.sum(), float(counts.sum())
    for _ in range(_BISECTIONS):
        growth = np.sqrt(low * high)
        shares = counts / np.clip(growth * np.maximum(counts, 1), sizes.least, sizes.most)
        low, high = (growth, high) if shares.sum() > len(counts) else (low, growth)
    return shares
