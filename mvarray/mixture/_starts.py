"""The partitions that fits start from."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mvarray._options import check_choice, check_count
from mvarray._random import host_generator
from mvarray._types import RandomState
from mvarray.cluster._kmeans import seeding
from mvarray.cluster._kmeans.geometry import METRICS, Geometry
from mvarray.cluster._kmeans.lloyd import lloyd
from mvarray.cluster._kmeans.partition import shift_tolerance
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._checks.values import check_labels
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling
from mvarray_backends.arrays import Array

INITS = ("kmeans", "k-means++", "random_from_data", "random")
_KMEANS_MAX_ITER = 300
_KMEANS_TOL = 1e-4


def partitions(
    rows: Rows,
    k: int,
    init: Any,
    init_labels: Any,
    n_init: Any,
    random_state: RandomState,
    metric: str = "euclidean",
) -> Iterable[Labelling]:
    """A partition for each restart. Options are checked now, and each is found when asked for."""
    init, n_init = check_choice("init", init, INITS), check_count("n_init", n_init)
    check_choice("The family's metric", metric, METRICS)
    rng = host_generator(random_state)
    if init_labels is None:
        return (_partition(rows, k, init, metric, rng) for _ in range(n_init))
    labels = check_labels(init_labels, "init_labels", rows.like, k)
    return [_listed(broadcast_to_batch(labels, "init_labels", rows.batch_shape, (rows.n_rows,)))]


def _listed(labels: Array) -> Labelling:
    return lambda block: labels[:, block.span]


def _partition(rows: Rows, k: int, init: str, metric: str, rng: np.random.Generator) -> Labelling:
    if init == "random":
        return _listed(seeding.random_partition(rows, k, rng))
    geometry = Geometry.of(rows, metric)
    seed = seeding.random_centers if init == "random_from_data" else seeding.plusplus_centers
    centers = seed(rows, geometry, k, rng)
    if init == "kmeans":  # not through kmeans(), whose warnings name options that a mixture lacks
        centers = lloyd(
            rows,
            geometry,
            centers,
            max_iter=_KMEANS_MAX_ITER,
            tolerance=shift_tolerance(rows, geometry, _KMEANS_TOL),
            on_step=lambda _: None,
        ).centers
    rows.forget()
    return lambda block: geometry.nearest(block, centers)[0]
