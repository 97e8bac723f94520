"""Nearest points of few columns, by a k-d tree. The result is that of all direct differences."""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu import kdtree
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.neighbors import Search

RULES = {
    **dict.fromkeys(PRODUCT_KINDS, kdtree.SUM_OF_SQUARES),
    "manhattan": kdtree.SUM,
    "chebyshev": kdtree.LARGEST,
}
# In vectors: building takes as long as a scan for so many rows, and a search as one of so many
# points. Boxes rule out less with each further column.
_LEAST_ROWS, _LEAST_POINTS, _GROWTH_PER_COLUMN = 48, 40, 1.3
_LONG_LIST = 128  # a scan is slow to keep more, so fewer rows repay a tree
_PASSES_OF_A_SORT = 32
_CACHED_BYTES = 2**20  # among more points, it pays to search for close rows in turn


class Finish(NamedTuple):
    """How a total becomes a distance, and the range of its floats."""

    is_rooted: bool
    is_cosine: bool
    least: np.floating
    largest: np.floating


@cache
def finish_of(kind: str, dtype: np.dtype) -> Finish:
    limits = np.finfo(dtype)
    return Finish(kind == "euclidean", kind == "cosine", limits.tiny, limits.max)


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
    (_, n_rows, n_columns), width = search.X.shape, lane_count(values.dtype)
    return (
        search.kind in RULES
        and n_columns <= kdtree.MOST_COLUMNS
        and n_rows * max(1, values.shape[2] / _LONG_LIST) ** 2 >= _LEAST_ROWS * width
        and search.Y.shape[1] >= _LEAST_POINTS * width * _GROWTH_PER_COLUMN**n_columns
    )


def merge(search: Search, values: np.ndarray, indices: np.ndarray) -> bool:
    """Merge the points into the contiguous ``values`` and ``indices``, or decline."""
    (n_problems, n_rows, _), n_points = search.X.shape, search.Y.shape[1]
    # The work is that of the full search, which goes mostly to selecting.
    work = n_problems * n_rows * n_points * (4 + min(values.shape[2], _PASSES_OF_A_SORT))
    if (kernels := compiled("kdtree_neighbors", values.dtype, work)) is None:
        return False
    for problem in range(n_problems):
        _merge_one(kernels, search, problem, values[problem], indices[problem])
    return True


def _merge_one(
    kernels: ModuleType, search: Search, problem: int, values: np.ndarray, indices: np.ndarray
) -> None:
    dtype, count = values.dtype, values.shape[1]
    X, Y = read_only(search.X[problem], dtype), read_only(search.Y[problem], dtype)
    rows, rows_at_one = _by_direction(len(X), search.directionless_rows, problem)
    points, points_at_one = _by_direction(len(Y), search.directionless_points, problem)
    tree = kdtree.build(Y, points)
    if search.own_index == search.first_index and np.array_equal(rows, points):
        rows = tree.order
    elif Y.nbytes > _CACHED_BYTES:
        rows = kdtree.spatial_order(X, rows)
    names = kdtree.by_place([tree.order], np.dtype(np.float64))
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
        heap = aligned_empty((count,), dtype), aligned_empty((count,), indices.dtype)
        kernels.keep_nearest(tree, job, *task, kdtree.new_path(tree), heap)

    # Of the points at 1, only the first can be kept, and one of those may be the row itself.
    searches = (
        (rows, points_at_one[: count + 1], tree.root if len(points) else -1),
        (rows_at_one, np.arange(min(len(Y), count + 1)), -1),
    )
    tasks = [
        (some[span], at_one, root)
        for some, at_one, root in searches
        for span in kdtree.query_spans(len(some))
    ]
    run_tasks(run, tasks)


def _by_direction(
    count: int, directionless: np.ndarray | None, problem: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a direction, and the others."""
    if directionless is None:
        return np.arange(count), np.arange(0)
    return np.flatnonzero(~directionless[problem]), np.flatnonzero(directionless[problem])
