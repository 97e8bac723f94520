"""The partitions that fits start from."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from mvarray._fitting.driver import best_run
from mvarray._fitting.options import check_init_labels
from mvarray._options import check_choice
from mvarray._types import ArrayLike
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.geometry import METRICS, Geometry
from mvarray.cluster._kmeans.space import Space
from mvarray.cluster._kmeans.starts.options import Starts
from mvarray.cluster._kmeans.starts.seeding import random_partition
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling
from mvarray_backends.arrays import Array, full, index_dtype

MixtureInit: TypeAlias = Literal["kmeans", "k-means++", "random_from_data", "random"]
INITS = get_args(MixtureInit)
_KMEANS_MAX_ITER = 300
_KMEANS_TOL = 1e-4


def partitioner(
    rows: Rows,
    k: int,
    init: MixtureInit,
    init_labels: ArrayLike | None,
    metric: str = "euclidean",
) -> Callable[[np.random.Generator], Labelling]:
    """Check the options, and give the function that draws one restart's partition."""
    check_choice("init", init, INITS)
    check_choice("The family's metric", metric, METRICS)
    if init_labels is not None:
        given = listed(check_init_labels(init_labels, rows, k))
        return lambda _: given
    if k == 1:
        return lambda _: _all_together
    if init == "random":
        return lambda rng: listed(random_partition(rows, k, rng))
    return partial(_around_centers, rows, k, init, metric)


def listed(labels: Array) -> Labelling:
    return lambda block: labels[:, block.span]


def find_centers(
    rows: Rows, k: int, init: MixtureInit, metric: str, rng: np.random.Generator, tries: int = 1
) -> tuple[Geometry, Array]:
    """Centres in the geometry's working units. k-means keeps the best of ``tries``."""
    starts = Starts(k, 1, "random" if init == "random_from_data" else "k-means++")
    if rows.has_gaps:
        geometry = Space.of(rows, "euclidean", "pairwise", False).geometry(starts)
    else:
        geometry = Geometry.of(rows, metric)
    draw = partial(starts.draw, rows, geometry, rng)
    if init == "kmeans":  # not through kmeans(), whose warnings name options that a mixture lacks
        lloyd = Lloyd.of(rows, geometry, k, _KMEANS_TOL)
        run = best_run(lloyd, draw, max_iter=_KMEANS_MAX_ITER, n_init=tries, draw_starts=draw)
        centers = run.centers
    else:
        centers = draw().centers
    rows.forget()
    return geometry, centers


def _around_centers(
    rows: Rows, k: int, init: MixtureInit, metric: str, rng: np.random.Generator
) -> Labelling:
    geometry, centers = find_centers(rows, k, init, metric, rng)
    return lambda block: geometry.nearest(block, centers)[0]


def _all_together(block: Block) -> Array:
    return full(block.values.shape[:2], 0, block.values, index_dtype(block.values))
