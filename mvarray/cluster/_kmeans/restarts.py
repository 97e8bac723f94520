"""Run an algorithm from each start, and keep every problem's best run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mvarray._reporting import progress_bar
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.lloyd import lloyd
from mvarray.cluster._kmeans.partition import shift_tolerance
from mvarray.cluster._kmeans.relocation import relocate
from mvarray.cluster._kmeans.starts import Starts
from mvarray.cluster._kmeans.summary import Fit
from mvarray.cluster._kmeans.two_level import two_level
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.checkpoint import Checkpoint
from mvarray_backends.arrays import Array, namespace

ALGORITHMS = ("lloyd", "elkan", "macqueen", "hartigan", "two-level")


@dataclass(frozen=True)
class Restarts:
    rows: Rows
    geometry: Geometry
    starts: Starts
    algorithm: str
    max_iter: int
    tol: float

    def best(self, checkpoint: Checkpoint, verbose: bool) -> Fit:
        uses_tol = self.algorithm in ("lloyd", "elkan")
        tolerance = shift_tolerance(self.rows, self.geometry, self.tol if uses_tol else 0)
        with progress_bar(verbose, "k-means", self.starts.count * self.max_iter) as advance:

            def on_step(state: Any) -> None:
                checkpoint.record(state)
                advance()

            while checkpoint.run < self.starts.count:
                self.rows.forget()
                fit = self._run(checkpoint, tolerance, on_step)
                checkpoint.finish_run(
                    fit if checkpoint.best is None else _better(checkpoint.best, fit)
                )
        return checkpoint.best

    def _run(self, checkpoint: Checkpoint, tolerance: Array, on_step: Callable[[Any], None]) -> Fit:
        rows, geometry, state = self.rows, self.geometry, checkpoint.state
        shared = {"max_iter": self.max_iter, "on_step": on_step, "state": state}
        if self.algorithm == "two-level":
            return two_level(rows, geometry, self.starts.n_clusters, checkpoint.rng, **shared)
        centers, labels = (
            self.starts.draw(rows, geometry, checkpoint.rng)
            if state is None
            else (state.centers, None)
        )
        if self.algorithm in ("macqueen", "hartigan"):
            count_shift = self.algorithm == "hartigan"
            return relocate(rows, geometry, centers, labels, count_shift=count_shift, **shared)
        return lloyd(rows, geometry, centers, tolerance=tolerance, **shared)


def _better(best: Fit, new: Fit) -> Fit:
    """For each problem the run of lower inertia. The earlier one wins a tie up to rounding."""
    xp = namespace(best.centers)
    length = max(best.history.shape[1], new.history.shape[1])
    slack = 4 * float(xp.finfo(best.centers.dtype).eps)
    wins = new.history[:, -1] < best.history[:, -1] * (1 - slack)

    def padded(fit: Fit) -> Fit:
        tail = [fit.history[:, -1:]] * (length - fit.history.shape[1])
        return fit._replace(history=xp.concat([fit.history, *tail], axis=1))

    def pick(old: Array, fresh: Array) -> Array:
        return xp.where(xp.reshape(wins, (-1,) + (1,) * (old.ndim - 1)), fresh, old)

    return Fit(*map(pick, padded(best), padded(new)))
