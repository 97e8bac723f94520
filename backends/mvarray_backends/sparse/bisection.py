"""Two centres for each group of sparse rows."""

from types import ModuleType

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.groups import Groups
from mvarray_backends.sparse.differences import squares_to_points
from mvarray_backends.sparse.packed import kernels_for, task_spans
from mvarray_backends.sparse.values import SparseValues, stored_width

_LEAST_PIECE_ENTRIES = 2**17


def side_statistics(
    X: SparseValues, groups: Groups, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not isinstance(pieces := groups.sides, _Pieces):
        if (kernels := _kernels(X, centers)) is None:
            return NotImplemented
        pieces = groups.sides = _Pieces(kernels, X, groups)
    return pieces.update(read_only(centers))


def member_squares(X: SparseValues, groups: Groups, points: np.ndarray) -> np.ndarray:
    if (kernels := _kernels(X, points)) is None:
        return NotImplemented
    owners = np.arange(len(points)).repeat(groups.sizes)
    return _squares(kernels, X, groups.members, owners, points[:, 0])


def descend(
    X: SparseValues, pairs: np.ndarray, children: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if (kernels := _kernels(X, pairs)) is None:
        return NotImplemented
    rows, lasts = X.packed(), np.empty(X.shape[1], np.intp)
    pairs, levels = read_only(pairs), np.empty(len(pairs))
    kernels.set_levels(pairs, levels)
    tree = pairs, levels, read_only(children, np.intp)
    run_tasks(
        lambda span: kernels.descend(*rows.arrays(span), *tree, lasts[span]),
        task_spans(len(lasts), len(rows.data) * len(children).bit_length() // 4),
    )
    squares = _squares(kernels, X, np.arange(len(lasts)), lasts, pairs.reshape(-1, X.shape[2]))
    return ~children.ravel()[lasts][None], squares.astype(X.dtype)[None]


def _kernels(X: SparseValues, centers: np.ndarray) -> ModuleType | None:
    if X.dtype != centers.dtype:
        return None
    return kernels_for("sparse_bisection", X.dtype, X.shape[2], X.matrix.nnz + centers.size)


def _squares(
    kernels: ModuleType,
    X: SparseValues,
    members: np.ndarray,
    owners: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    squares, lengths = np.empty(len(members)), np.einsum("kp,kp->k", points, points, dtype=float)
    kernels.measure(*X.packed().arrays(), members, owners, read_only(points), lengths, squares)
    if len(near := (squares < 0).nonzero()[0]):
        used, places = np.unique(owners[near], return_inverse=True)
        rows = X.matrix[members[near]].astype(np.float64, copy=False)
        wide = points[used].astype(np.float64, copy=False)
        squares[near] = squares_to_points(rows, wide, np.arange(len(near)), places)
    return squares


class _Pieces:
    """The groups in pieces whose entries repay sums of their own."""

    def __init__(self, kernels: ModuleType, X: SparseValues, groups: Groups) -> None:
        entries = max(_LEAST_PIECE_ENTRIES, 16 * X.shape[2])
        self._owners, self._cuts = groups.cut(max(1, 2 * entries // stored_width(X)))
        weights = np.empty(0) if groups.weights is None else groups.weights
        self._kernels, self._rows = kernels, (*X.packed().arrays(), groups.members, weights)
        self._sides = np.full(len(groups.members), 2, np.uint8)
        self._sums = np.empty((len(self._owners), 2, X.shape[2]))
        self._tallies = np.empty((len(self._owners), 3, 2))
        self._last: np.ndarray | None = None
        work = (len(self._sides) * stored_width(X) + len(self._owners) * X.shape[2]) // 4
        self._tasks = [
            (span, np.zeros((2, X.shape[2]))) for span in task_spans(len(self._owners), work)
        ]

    def on_host(self) -> np.ndarray:
        return self._sides

    def update(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        owners, sums, tallies, last = self._owners, self._sums, self._tallies, self._last
        moved = np.ones(len(centers), bool) if last is None else (centers != last).any(axis=(1, 2))
        given, self._last = (centers, moved, self._sides), centers

        def add(task: tuple[slice, np.ndarray]) -> None:
            span, present = task
            pieces = owners[span], self._cuts[span.start :]
            self._kernels.add_sides(
                *self._rows, *pieces, *given, present, sums[span], tallies[span]
            )

        run_tasks(add, self._tasks)
        if len(owners) > len(centers):
            firsts = owners.searchsorted(np.arange(1, len(centers)))
            sums, tallies = (
                np.array([own.sum(axis=0) for own in np.split(x, firsts)]) for x in (sums, tallies)
            )
        return sums, tallies[:, 0], tallies[:, 1], tallies[:, 2, 0] + tallies[:, 2, 1]
