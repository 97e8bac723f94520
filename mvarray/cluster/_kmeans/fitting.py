"""A fit from its checked options: the method, its runs, and the last pass over all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mvarray._fitting.driver import warn_if_unconverged
from mvarray._fitting.method import Method
from mvarray._fitting.progress import Progress
from mvarray._reporting import name_problems, warn_convergence
from mvarray.cluster._kmeans.algorithms.approximate.stages import Effort, Stages, exact_is_cheap
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.algorithms.relocation import Relocation
from mvarray.cluster._kmeans.algorithms.two_level import TwoLevel
from mvarray.cluster._kmeans.algorithms.used_columns import lloyd_on_used_columns
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.space import refusal_of_gaps
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.cluster._kmeans.statistics import Spread
from mvarray.cluster._kmeans.training import (
    assign_every_row,
    estimated_inertia,
    have_twins,
    training_rows,
)
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, join, to_host

Algorithm: TypeAlias = Literal["lloyd", "elkan", "macqueen", "hartigan", "two-level", "auto"]
LLOYD = ("lloyd", "elkan")


@dataclass(frozen=True)
class Plan:
    starts: Starts
    algorithm: Algorithm
    max_iter: int
    tol: float
    train_size: int | None
    effort: Effort
    compute_labels: bool
    sizes: Sizes | None

    def suited_to(self, rows: Rows) -> "Plan":
        """With Lloyd's algorithm for ``"auto"`` where that is cheap, or all that can serve."""
        if rows.has_gaps and self.sizes is not None:
            raise refusal_of_gaps("size_min and size_max", "no bounds")
        if rows.has_gaps and self.algorithm not in (*LLOYD, "auto"):
            raise refusal_of_gaps(f"algorithm={self.algorithm!r}", "'lloyd'")
        if self.algorithm == "auto" and (
            rows.batch_shape
            or rows.has_gaps
            or exact_is_cheap(rows, self.starts.n_clusters, self.train_size)
        ):
            return replace(self, algorithm="lloyd")
        return self

    def as_options(self) -> dict[str, Any]:
        """For a checkpoint, under the names that the caller knows."""
        names = ["algorithm", "max_iter", "tol", "train_size"]
        names += ["effort", "compute_labels"] if self.algorithm == "auto" else []
        return {**self.starts.as_options(), **{name: getattr(self, name) for name in names}}


class Fit(NamedTuple):
    """In working units."""

    run: KMeansRun
    inertia: Array
    """(b,), of all rows."""
    sizes: Array | None
    """(b, k), if all rows were assigned."""
    labels: Array | None = None
    """(b, n), if they need not be the nearest centres."""
    spread: Spread | None = None
    """Of all rows, if the tolerance needed it."""


class Job:
    """What ``best_run`` needs, and the fit that its outcome gives."""

    def __init__(self, rows: Rows, geometry: Geometry, plan: Plan, progress: Progress) -> None:
        self._rows, self._geometry, self._plan, self._progress = rows, geometry, plan, progress
        starts, sizes = plan.starts, plan.sizes
        training = training_rows(rows, starts, plan.algorithm, plan.train_size, progress)
        exactly = plan.compute_labels and training is rows and sizes is None
        method, self.draw_start = _method(training, geometry, plan, exactly, progress)
        self._training, self.draw_starts = training, None
        self._spread = method.spread if training is rows and isinstance(method, Lloyd) else None
        self.method: Method[Any, Any] = method
        if sizes is not None:
            # It needs SciPy, whose import takes longer than a small fit.
            from mvarray.cluster._kmeans.algorithms.bounded.method import Bounded

            self.method = Bounded.of(
                method, sizes, starts, plan.effort, plan.max_iter, progress.seed
            )
        elif plan.algorithm in LLOYD:
            self.draw_starts = partial(starts.draw, training, geometry, progress.rng)

    def conclude(self, best: Any) -> Fit:
        if self._plan.sizes is None:
            fit = self._over_all_rows(best)
        else:
            run, labels = best
            fit = Fit(run, run.history[:, -1], run.totals, labels)
        if not np.isfinite(to_host(fit.run.centers)).all():
            raise ValueError("The weighted sums overflow. Divide sample_weight by a constant.")
        warn_if_unconverged(self.method, fit.run, self._plan.max_iter)
        warn_of_unused_centers(fit.run.totals, fit.run.converged, self._rows.batch_shape)
        return fit._replace(spread=self._spread)

    def _over_all_rows(self, run: KMeansRun) -> Fit:
        """``run``, which may have seen a sample or not all centres, with figures for all rows."""
        rows, training, geometry, plan = self._rows, self._training, self._geometry, self._plan
        is_whole = training is rows and plan.algorithm != "two-level"
        if is_whole and (plan.compute_labels or plan.algorithm != "auto"):
            return Fit(run, run.history[:, -1], run.totals)
        must_assign = plan.compute_labels or not to_host(run.totals).all()
        if not must_assign and have_twins(run.centers):
            centers, summary = assign_every_row(training, geometry, run.centers)
            run, is_whole = run._replace(centers=centers), False
            must_assign = not to_host(summary.totals).all()
        if must_assign:  # rows that the sample missed can fill its empty clusters
            centers, summary = assign_every_row(rows, geometry, run.centers)
            run, inertia = run._replace(centers=centers, totals=summary.totals), summary.inertia
        elif is_whole:
            inertia = run.history[:, -1]
        else:
            inertia = estimated_inertia(rows, geometry, run.centers, self._progress.seed)
        if training is rows:
            run = run.with_history(join([run.history[:, :-1], inertia[:, None]], axis=1))
        return Fit(run, inertia, run.totals if must_assign else None)


def _method(
    rows: Rows, geometry: Geometry, plan: Plan, exactly: bool, progress: Progress
) -> tuple[KMeansMethod[Any], Callable[[], Start | None]]:
    """The method, and what draws its starts."""
    starts, rng = plan.starts, progress.rng
    if plan.algorithm == "auto":
        stages = Stages.of(rows, geometry, starts, plan.effort, exactly, progress.seed, rng)
        return stages, stages.draw_start
    if plan.algorithm == "two-level":
        return TwoLevel(rows, geometry, starts.n_clusters, rng), lambda: None
    draw = partial(starts.draw, rows, geometry, rng)
    if plan.algorithm in ("macqueen", "hartigan"):
        return Relocation(rows, geometry, count_shift=plan.algorithm == "hartigan"), draw
    return lloyd_on_used_columns(rows, geometry, starts, plan.tol, progress.is_stored), draw


def warn_of_unused_centers(totals: Array, converged: Array, batch_shape: tuple[int, ...]) -> None:
    n_used, n_clusters = to_host(totals > 0).sum(axis=1), totals.shape[1]
    if (short := n_used < n_clusters).any() and (short := short & to_host(converged)).any():
        warn_convergence(
            f"Number of distinct clusters ({n_used[short][0]}) found smaller than n_clusters "
            f"({n_clusters}){name_problems(short, batch_shape)}. Possibly due to duplicate points "
            "in X. It has too few distinct rows: ask for fewer clusters."
        )
