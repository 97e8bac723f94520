"""What the algorithms share: their outcome, and the rule that the least inertia wins."""

from dataclasses import dataclass
from typing import NamedTuple

from mvarray._fitting.method import Method, State
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, epsilon


@stored_as("k-means fit")
class KMeansRun(NamedTuple):
    """One run, in working units."""

    centers: Array  # (b, k, p)
    totals: Array  # (b, k): each cluster's weight
    history: Array  # (b, iterations): the inertia after each
    n_iter: Array  # (b,)
    converged: Array  # (b,)

    def with_history(self, history: Array) -> "KMeansRun":
        return self._replace(history=history)


@dataclass(frozen=True)
class KMeansMethod(Method[State, KMeansRun]):
    title = "k-means"
    unconverged = "k-means did not converge in max_iter={} iterations"
    rows: Rows
    geometry: Geometry

    def improves(self, new: KMeansRun, best: KMeansRun) -> Array:
        """The earlier run wins a tie up to rounding."""
        return new.history[:, -1] < best.history[:, -1] * (1 - 4 * epsilon(best.centers))
