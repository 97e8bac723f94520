"""Nearest points of few columns, by a k-d tree. The result is that of all direct differences."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu import kdtree
from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.ranks import (
    MOST_KEPT,
    MOST_POINTS,
    RULES,
    Finish,
    finish_of,
    vector_arrays,
)
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.neighbors import Search
from mvarray_backends.tiles import spans

# In vectors: building takes as long as a scan for so many rows, and a search as one of so many
# points. Both grow with each column, as boxes rule out less.
_LEAST_ROWS, _ROWS_GROWTH = 32, 1.2
_LEAST_POINTS, _POINTS_GROWTH = 24, 1.3
_LONG_LIST = 128  # a scan is slow to keep more, so fewer rows repay a tree
_LEAST_RANKS_IN_LINE = 256  # to move so many vectors for each point takes as long as building
_SAMPLED_POINTS = 16
_STEPS_OF_A_PARTITION = 20  # for each point
_SHARING_ROWS = 8
_MOST_TASK_STEPS = 2**27
_PASSES_OF_A_SORT = 32


class Job(NamedTuple):
    """One problem of ``keep_nearest``."""

    X: np.ndarray
    values: np.ndarray
    indices: np.ndarray
    lowest_points: np.ndarray  # (1, cells)
    first_index: int
    own_point: int  # the point that the first row is, if that is within reach
    rule: int
    finish: Finish


def pays(search: Search, values: np.ndarray) -> bool:
    (_, n_rows, count), (_, n_points, n_columns) = values.shape, search.Y.shape
    if search.kind not in RULES or n_columns > kdtree.MOST_COLUMNS:
        return False
    width, weighted_rows = lane_count(values.dtype), n_rows * max(1, count / _LONG_LIST) ** 2
    if n_points < _LEAST_POINTS * width * _POINTS_GROWTH**n_columns:
        return False
    if count > MOST_KEPT:
        # The rows of a panel share the cost of inserting only as far as they share neighbours.
        inserted = min(_SHARING_ROWS * count, count + _SHARING_ROWS * n_points / n_rows)
        if inserted * count > _STEPS_OF_A_PARTITION * n_points:
            return False
    if weighted_rows >= _LEAST_ROWS * width * _ROWS_GROWTH**n_columns:
        return True
    return -(-n_rows // width) * count >= _LEAST_RANKS_IN_LINE and _are_in_line(search.Y[0])


def _are_in_line(points: np.ndarray) -> bool:
    """Whether they move steadily away from the first. A scan would then insert half of them."""
    some = points[:: len(points) // _SAMPLED_POINTS].astype(np.float64)
    gaps = np.abs(some - some[0]).max(axis=1)
    return bool((gaps[1:] >= gaps[:-1]).all())


def merge(search: Search, values: np.ndarray, indices: np.ndarray) -> bool:
    """Merge the points into the contiguous ``values`` and ``indices``, or decline."""
    (n_problems, n_rows, _), n_points = search.X.shape, search.Y.shape[1]
    # The work is that of the full search, which goes mostly to selecting.
    work = n_problems * n_rows * n_points * (4 + min(values.shape[2], _PASSES_OF_A_SORT))
    if (kernels := compiled("kdtree_neighbors", values.dtype, work, least_work=0)) is None:
        return False
    for points in spans(n_points, MOST_POINTS):
        part = search.part(slice(0, n_rows), points)
        for problem in range(n_problems):
            _merge_one(kernels, part, problem, values[problem], indices[problem])
    return True


def _merge_one(
    kernels: ModuleType, search: Search, problem: int, values: np.ndarray, indices: np.ndarray
) -> None:
    dtype, count = values.dtype, values.shape[1]
    X, Y = read_only(search.X[problem], dtype), read_only(search.Y[problem], dtype)
    rows, rows_at_one = _by_direction(len(X), search.directionless_rows, problem)
    points, points_at_one = _by_direction(len(Y), search.directionless_points, problem)
    tree = kdtree.build(Y, points)
    is_among = search.own_index == search.first_index and np.array_equal(rows, points)
    rows = tree.order if is_among else kdtree.spatial_order(X, rows)
    names = kdtree.by_place([tree.order], dtype)
    job = Job(
        X,
        values,
        indices,
        kdtree.by_cell(names, np.fmin, lane_count(dtype)),
        search.first_index,
        -len(X) if search.own_index is None else search.own_index - search.first_index,
        RULES[search.kind],
        finish_of(search.kind, dtype),
    )

    def run(task: tuple[np.ndarray, np.ndarray, int]) -> None:
        scratch = tuple(vector_arrays([X.shape[1], count, count, kernels.POINTS_AT_ONCE], dtype))
        kernels.keep_nearest(tree, job, *task, kdtree.new_path(tree), scratch)

    # Of the points at 1, only the first can be kept, and one of those may be the row itself.
    searches = (
        (rows, points_at_one[: count + 1], tree.root if len(points) else -1),
        (rows_at_one, np.arange(min(len(Y), count + 1)), -1),
    )
    most_rows = max(lane_count(dtype), _MOST_TASK_STEPS // count**2)  # long lists are slow to keep
    tasks = [
        (some[span][part], at_one, root)
        for some, at_one, root in searches
        for span in kdtree.query_spans(len(some))
        for part in spans(span.stop - span.start, most_rows)
    ]
    run_tasks(run, tasks)


def _by_direction(
    count: int, directionless: np.ndarray | None, problem: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a direction, and the others."""
    if directionless is None:
        return np.arange(count), np.arange(0)
    return np.flatnonzero(~directionless[problem]), np.flatnonzero(directionless[problem])
