"""Move centres from where clusters are too small to where they are too large.

Prices pass rows only between neighbours, so they would take many iterations to do the same.
"""

import numpy as np
from scipy.spatial import KDTree

from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import Array, from_host, to_host
from mvarray_backends.portable.indexing import take_rows

_NUDGE = 1 / 16
_BISECTIONS = 50


def allot_centers(
    sample: Block, geometry: Geometry, centers: Array, sizes: Sizes, rng: np.random.Generator
) -> Array:
    """Drop some centres and split others. The ``sizes`` are those for the ``sample``."""
    labels = to_host(geometry.nearest(sample, centers)[0])[0]
    counts = np.bincount(labels, minlength=centers.shape[1])
    if sizes.least <= counts.min() and counts.max() <= sizes.most:
        return centers
    # Rounding along a path through near centres gives each region its due.
    path = KDTree(to_host(centers)[0], leafsize=1).indices
    dues = np.cumsum(_shares(counts, sizes)[path])
    parents = path[np.searchsorted(dues, (np.arange(len(path)) + 0.5) * dues[-1] / len(path))]
    firsts = np.cumsum(counts) - counts
    members = np.argsort(labels, kind="stable")[firsts[parents] + rng.integers(counts[parents])]
    nudges = _NUDGE * (np.bincount(parents)[parents] > 1)
    own = take_rows(centers, from_host(parents[None], centers))
    towards = geometry.points(sample.take(members[None])) - own
    return geometry.project(own + from_host(nudges[None, :, None], centers) * towards, own)


def _shares(counts: np.ndarray, sizes: Sizes) -> np.ndarray:
    """How many centres (k,) each cluster's rows need, if sizes that are free all change alike."""
    low, high = 1 / counts.sum(), float(counts.sum())
    for _ in range(_BISECTIONS):
        growth = np.sqrt(low * high)
        shares = counts / np.clip(growth * np.maximum(counts, 1), sizes.least, sizes.most)
        low, high = (growth, high) if shares.sum() > len(counts) else (low, growth)
    return shares
