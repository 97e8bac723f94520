"""Lloyd's algorithm without the columns that sparse rows leave empty, as hashed words do.

No centre ever leaves zero there, so the steps need not go through them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvarray.cluster._kmeans.algorithms.base import KMeansRun
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd, LloydState, shift_tolerance
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.data._rows.array import ArrayRows, sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.sparse.csr import only_columns
from mvarray_backends.sparse.values import SparseValues

_LEAST_SPARED = 2**14  # coordinates of the centres


def lloyd_on_used_columns(
    rows: Rows, geometry: Geometry, starts: Starts, tol: float, is_stored: bool
) -> Lloyd:
    """It is the plain ``Lloyd`` for dense rows, and where too few columns are empty."""
    k, block = starts.n_clusters, sparse_block(rows)
    if block is None or (used := _used_columns(block.values, starts)) is None:
        return Lloyd.of(rows, geometry, k, tol)
    values = SparseValues(only_columns(block.values.matrix, used))
    narrow = ArrayRows(Block(values, block.weights), (), rows.largest)
    # The empty columns count in the mean variance.
    tolerance = shift_tolerance(narrow, geometry, tol * len(used) / rows.n_columns)
    return _NarrowLloyd(narrow, geometry, k, tolerance, used, rows.n_columns, is_stored)


def _used_columns(values: SparseValues, starts: Starts) -> np.ndarray | None:
    """Those of the rows and of a given start, or None if the others do not repay renumbering."""
    n_columns, matrix = values.shape[2], values.matrix
    most = n_columns - max(n_columns // 8, (_LEAST_SPARED + matrix.nnz) // starts.n_clusters, 1)
    if most < 1:
        return None
    is_used = np.zeros(n_columns, bool) if starts.centers is None else starts.centers[0].any(axis=0)
    is_used[matrix.indices] = is_used[0] = True  # rows need at least one column
    used = np.flatnonzero(is_used)
    return used if len(used) <= most else None


@dataclass(frozen=True)
class _NarrowLloyd(Lloyd):
    """Its ``rows`` have only the ``used`` columns, while its starts and runs have all."""

    used: np.ndarray
    n_columns: int
    is_stored: bool
    """If so its states have all columns too, as a checkpoint also serves the dense rows."""

    def start(self, start: Start) -> LloydState:
        return self._as_kept(super().start(Start(self._narrowed(start.centers))))

    def step(self, state: LloydState) -> LloydState:
        return self._as_kept(super().step(_changed(state, self._narrowed)))

    def finish(self, state: LloydState) -> KMeansRun:
        return super().finish(state)._replace(centers=self._widened(state.centers))

    def _as_kept(self, state: LloydState) -> LloydState:
        return _changed(state, self._widened) if self.is_stored else state

    def _narrowed(self, points: np.ndarray) -> np.ndarray:
        return points.take(self.used, axis=2) if points.shape[2] == self.n_columns else points

    def _widened(self, points: np.ndarray) -> np.ndarray:
        if points.shape[2] == self.n_columns:
            return points
        wide = np.zeros((*points.shape[:2], self.n_columns), points.dtype)
        for whole, part in zip(wide[0], points[0], strict=True):  # faster than all at once
            whole[self.used] = part
        return wide


def _changed(state: LloydState, change: Callable[[np.ndarray], np.ndarray]) -> LloydState:
    summary = state.summary._replace(sums=change(state.summary.sums))
    return state._replace(centers=change(state.centers), summary=summary)
