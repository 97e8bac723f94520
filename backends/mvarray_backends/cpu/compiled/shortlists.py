"""Each row against the centres on its own list."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.products import squared_gap


@kernel
def assign_listed(
    X: np.ndarray,
    centers: np.ndarray,
    lists: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
    runners_up: np.ndarray,
) -> None:
    n_columns = X.shape[1]
    for row in range(len(X)):
        best = second = X.dtype.type(np.inf)
        label = np.intp(lists[row, 0])
        for place in range(lists.shape[1]):
            center = np.intp(lists[row, place])
            square = squared_gap(X, row * n_columns, centers, center * n_columns, n_columns)
            label = center if square < best else label
            best, second = min(best, square), min(second, max(best, square))
        labels[row], squares[row], runners_up[row] = label, best, second
