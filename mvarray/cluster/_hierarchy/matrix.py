"""Clusters with a matrix of costs, which Lance and Williams's formula updates at each merge."""

import numpy as np

from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray_backends.arrays import Array, from_host, item_bytes, to_host_together
from mvarray_backends.portable.agglomeration import append_merged, compact_costs, least_costs
from mvarray_backends.portable.matrix_tiles import put
from mvarray_backends.portable.merging import MatrixStore
from mvarray_backends.tiles import tiles

# Spare slots cost memory and lengthen every search. Too few mean compacting often.
_SPARE_ONE_IN, _LATER_SPARE_ONE_IN = 8, 3
_FREE_SPARES = 100  # so many cost a small matrix less than the compactions that they spare


def spare_slots(count: int) -> int:
    """Rows and columns beyond ``count`` that the matrix starts with."""
    spare = max(count // _SPARE_ONE_IN, min(count // 2, _FREE_SPARES))
    return _odd(count + spare + 1) - count


def _odd(width: int) -> int:
    # With a width that is a multiple of a large power of two, a column overflows the cache.
    return width | 1


def _ward_costs(squares: Array, shares: Array) -> Array:
    """Ward's costs, in place of the squared distances between rows of weight 1 / (2 × share)."""
    n = shares.shape[0]
    for span in tiles(n, 3 * n * item_bytes(squares), squares):
        costs = squares[span, :n] / (shares[span, None] + shares)
        squares = put(squares, (span, slice(0, n)), costs)
    return squares


class MatrixClusters(Clusters):
    """It takes over ``costs``, whose first ``count`` rows and columns are filled."""

    def __init__(self, costs: Array, count: int, method: str, weights: np.ndarray | None) -> None:
        super().__init__(count, costs.shape[0], costs, method, weights)
        if method == "ward" and weights is not None:
            costs = _ward_costs(costs, from_host(0.5 / weights, costs))
        self._costs = costs
        # The kernels want labels in the type of the costs, and infinite where retired.
        self._keys = self.labels.astype(f"f{item_bytes(costs)}")

    def nearest(
        self, labels: np.ndarray | slice, *, older_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, keys = self._send(self.slots[labels], self._keys[: self.n_used])
        costs, partners = to_host_together(*least_costs(self._costs, rows, keys, older_only))
        return costs, np.minimum(partners, len(self.slots) - 1).astype(np.intp)

    def store(self) -> MatrixStore:
        self._catch_up()
        return MatrixStore(self._costs, self._keys)

    def _describe_unions(
        self, larger: np.ndarray, smaller: np.ndarray, new: slice
    ) -> tuple[np.ndarray, ...]:
        self._keys[larger] = self._keys[smaller] = np.inf
        self._keys[new] = self.labels[new]
        return larger, smaller, self.sizes[: new.stop]

    def _append(self, new: slice, *vectors: Array) -> None:
        first, second, sizes = vectors
        self._costs = append_merged(self._costs, first, second, sizes, self.method)

    def _keep(self, kept: np.ndarray) -> None:
        self.capacity = min(self.capacity, _odd(len(kept) + len(kept) // _LATER_SPARE_ONE_IN + 16))
        self._keys[: len(kept)] = self.labels[: len(kept)]
        self._costs = compact_costs(self._costs, self._send(kept)[0], self.capacity)
