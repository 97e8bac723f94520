"""Two centres for each group, by kernels that read the rows where they lie."""

from types import ModuleType

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_chunk, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.pruning import pass_chunks
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.groups import Groups
from mvarray_backends.tiles import spans

_WIDE = np.dtype(np.float64)
_ROW_COST = 16  # of visiting a row at all, in columns
_LEAST_CODED_COLUMNS = 48
_PIECE_WORK = 2**19
_LEAST_PIECE_ROWS = 256
_LEAST_THREADED_WORK = 2**20
_LEAST_TASKS, _MOST_TASK_WORK = 8, 2**26


def side_statistics(
    X: np.ndarray, groups: Groups, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not isinstance(pieces := groups.sides, _Pieces):
        if (kernels := _kernels(X, len(groups.members), centers)) is None:
            return NotImplemented
        pieces = groups.sides = _Pieces(kernels, X, groups)
    return pieces.update(read_only(centers))


def member_squares(X: np.ndarray, groups: Groups, points: np.ndarray) -> np.ndarray:
    if (kernels := _kernels(X, len(groups.members), points)) is None:
        return NotImplemented
    rows, (owners, edges) = read_only(X[0]), groups.cut(_piece_rows(X))
    given = rows, groups.members, owners, edges, read_only(points)
    squares = np.empty(len(groups.members))
    tasks = _tasks(edges, len(squares) * (X.shape[2] + _ROW_COST))
    run_tasks(lambda task: kernels.measure(*task, *given, squares), tasks)
    return squares


def descend(
    X: np.ndarray, pairs: np.ndarray, children: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    dtype, depth = pairs.dtype, len(children).bit_length()
    if (kernels := compiled("bisection", dtype, X.size * depth, least_work=0)) is None:
        return NotImplemented
    pairs, normals, levels = read_only(pairs), np.empty_like(pairs[:, 0]), np.empty(len(pairs))
    kernels.set_planes(pairs, normals, levels)
    tree = pairs, normals, levels, read_only(children, np.intp)
    leaves, squares = np.empty(X.shape[:2], np.intp), np.empty(X.shape[:2], dtype)
    run_tasks(
        lambda chunk: kernels.descend(
            read_chunk(X, chunk, dtype)[0], *tree, leaves[0, chunk.rows], squares[0, chunk.rows]
        ),
        pass_chunks(X.shape, dtype, 4 * depth * (X.shape[2] + _ROW_COST)),
    )
    return leaves, squares


def _kernels(X: np.ndarray, n_members: int, centers: np.ndarray) -> ModuleType | None:
    if X.dtype != centers.dtype:
        return None
    return compiled("bisection", X.dtype, n_members * (X.shape[2] + _ROW_COST), least_work=0)


def _piece_rows(X: np.ndarray) -> int:
    return max(_LEAST_PIECE_ROWS, _PIECE_WORK // (X.shape[2] + _ROW_COST))


def _tasks(edges: np.ndarray, work: int) -> list[tuple[int, int]]:
    """Ranges of pieces. No result depends on them, as each piece has sums of its own."""
    count = len(edges) - 1
    if work < _LEAST_THREADED_WORK:
        return [(0, count)]
    size = count // max(_LEAST_TASKS, work // _MOST_TASK_WORK)
    return [(span.start, span.stop) for span in spans(count, size)]


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if shape[-1] < _LEAST_CODED_COLUMNS:  # short rows do not repay the alignment
        return np.zeros(shape, dtype)
    zeros = aligned_empty(shape, dtype)
    zeros.fill(0)
    return zeros


class _Pieces:
    """The groups in pieces of a bounded size, and what ``compiled/bisection.py`` keeps of each."""

    def __init__(self, kernels: ModuleType, X: np.ndarray, groups: Groups) -> None:
        self._kernels, self._longest = kernels, min(_piece_rows(X), len(groups.members))
        owners, self._edges = groups.cut(self._longest)
        count, n_members, n_columns = len(owners), len(groups.members), X.shape[2]
        weights = np.empty(0) if groups.weights is None else groups.weights
        self._rows = read_only(X[0])
        self._given = self._rows, groups.members, weights, owners, self._edges
        self._owners = owners
        self._sides = np.full(n_members, kernels.NO_SIDE, np.uint8)
        self._sums, self._tallies = _zeros((count, 2, n_columns), _WIDE), np.zeros((4, count, 2))
        self._padded = -(-n_columns // lane_count(X.dtype)) * lane_count(X.dtype)
        is_coded = n_columns >= _LEAST_CODED_COLUMNS and (
            n_members * self._padded <= settings.working_bytes() // 2
        )
        self._kept = (
            self._sides,
            np.zeros((3, n_members), X.dtype),
            np.empty((n_members if is_coded else 0, self._padded), np.int8),
            np.zeros((count, n_columns), X.dtype),
            np.zeros((count, n_columns + 2)),
            self._sums,
            self._tallies,
        )
        self._slack = (n_columns + 8) * float(np.finfo(X.dtype).eps)
        self._last: np.ndarray | None = None
        self._n_visited = n_members

    def on_host(self) -> np.ndarray:
        return self._sides

    def update(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        n_columns, changes = centers.shape[2], np.zeros(len(self._sums))
        moves = centers, centers if self._last is None else self._last, self._last is None

        def update(task: tuple[int, int]) -> int:
            scratch = _zeros((2, self._padded), centers.dtype), np.empty(self._longest, np.intp)
            return self._kernels.update(
                *task, *self._given, *moves, self._slack, *self._kept, changes, *scratch
            )

        tasks = _tasks(self._edges, self._n_visited * (n_columns + _ROW_COST))
        self._n_visited, self._last = sum(run_tasks(update, tasks)), centers
        if len(changes) == len(centers):
            return self._sums, self._tallies[0], self._tallies[1], changes
        sums, tallies = np.zeros(centers.shape), np.zeros((2, len(centers), 2))
        self._kernels.add_pieces(self._owners, self._sums, self._tallies, sums, tallies)
        return sums, tallies[0], tallies[1], np.bincount(self._owners, changes)
