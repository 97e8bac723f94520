"""Find the centres from fewer rows than the result covers."""

import numpy as np

from mvarray._options import check_count
from mvarray.cluster._kmeans.algorithms.base import KMeansRun
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.algorithms.two_level import refinement_groups
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import sample_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, join

_TWO_LEVEL_ROWS_PER_CLUSTER = 128
_MOST_REFILLS = 3


def training_rows(
    rows: Rows, starts: Starts, algorithm: str, train_size: int | None, seed: int
) -> Rows:
    if algorithm == "two-level":
        if rows.batch_shape or starts.method != "k-means++":
            raise ValueError(
                "algorithm='two-level' takes one problem and makes its own start. "
                "Pass a 2-D X, and leave out init and init_labels."
            )
        # It gathers one group of rows at a time, in any order.
        fitting = settings.working_bytes() // (8 * rows.n_columns)
        at_once = rows.n_rows // refinement_groups(starts.n_clusters)
        if train_size is None and (rows.resident() is None or at_once > fitting):
            train_size = max(fitting, _TWO_LEVEL_ROWS_PER_CLUSTER * starts.n_clusters)
    if train_size is None:
        return rows
    if starts.labels is not None:
        raise ValueError("init_labels describes every row, so it cannot go with train_size.")
    size = check_count("train_size", train_size, least=starts.n_clusters)
    return sample_rows(rows, size, np.random.default_rng(seed))


def assign_every_row(
    rows: Rows, geometry: Geometry, run: KMeansRun, *, same_rows: bool
) -> tuple[KMeansRun, Array]:
    """``run`` and its inertia (b,) once every row has its nearest centre of all."""
    lloyd = Lloyd.of(rows, geometry, run.centers.shape[1])
    state = lloyd.start(Start(run.centers))
    for _ in range(_MOST_REFILLS):
        if state.has_empty_cluster.any():
            state = lloyd.step(state._replace(running=state.has_empty_cluster))
    inertia = state.summary.inertia
    history = join([run.history[:, :-1], inertia[:, None]], axis=1) if same_rows else run.history
    run = run._replace(centers=state.centers, totals=state.summary.totals, history=history)
    return run, inertia
