"""The ``kmeans`` function: options, restarts and the result."""

from dataclasses import dataclass
from typing import Any

from mvarray._options import check_choice, check_count, check_number
from mvarray._random import RandomState, host_generator
from mvarray._reporting import name_problems, progress_bar, warn_convergence
from mvarray.cluster._kmeans.geometry import METRICS, Geometry
from mvarray.cluster._kmeans.lloyd import lloyd
from mvarray.cluster._kmeans.partition import shift_tolerance
from mvarray.cluster._kmeans.relocation import relocate
from mvarray.cluster._kmeans.starts import check_starts
from mvarray.cluster._kmeans.summary import Fit
from mvarray.data._rows import Rows, as_rows
from mvarray_backends.arrays import Array, namespace, to_host

ALGORITHMS = ("lloyd", "elkan", "macqueen", "hartigan")


@dataclass(frozen=True)
class KMeansResult:
    """The best run of ``kmeans``. Every field is an array with the batch axes of ``X`` in front.

    Attributes
    ----------
    centers : (..., k, p)
    labels : (..., n)
        Each row's nearest centre.
    inertia : (...)
        The weighted sum of squared distances from every row to its centre.
    n_iter : (...)
    converged : (...)
    history : (..., iterations)
        The inertia after each iteration. A problem that stops early repeats its last value.
    """

    centers: Array
    labels: Array
    inertia: Array
    n_iter: Array
    converged: Array
    history: Array


def kmeans(
    X: Any,
    n_clusters: int,
    *,
    init: Any = "k-means++",
    init_labels: Any = None,
    min_distance: float | None = None,
    n_init: int | str = "auto",
    algorithm: str = "lloyd",
    metric: str = "euclidean",
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_weight: Any = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
) -> KMeansResult:
    """Split rows into clusters that have the least sum of squared distances to their centres.

    Parameters
    ----------
    X : (..., n, p)
        Leading axes hold independent problems.
    n_clusters : int
    init : str, array or callable
        ``"k-means++"``, ``"random"`` rows, ``"random-partition"``, ``"spaced"`` rows, centres
        (k, p) or (..., k, p), or ``init(X, n_clusters, random_state)`` that returns centres.
    init_labels : (n,) or (..., n)
        Start from this partition instead.
    min_distance : float
        How far apart the rows of ``"spaced"`` lie. By default it is chosen from the data.
    n_init : int or "auto"
        How many runs to keep the best of. ``"auto"`` is 1 for k-means++ or a given start, else 10.
    algorithm : "lloyd", "macqueen" or "hartigan"
        ``"elkan"`` means ``"lloyd"``, which prunes by itself.
    metric : "euclidean" or "cosine"
        Under ``"cosine"``, rows and centres are scaled to unit length. A row of zeros gets label 0
        and counts for nothing.
    max_iter : int
    tol : float
        Lloyd's algorithm also stops when the centres' squared shifts sum to at most ``tol`` times
        the mean variance of the columns. The other two stop only when no row moves.
    sample_weight : (n,) or (..., n)
    random_state : int, Generator or RandomState
    verbose : bool
        Show a progress bar.
    """
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_choice("metric", metric, METRICS)
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rng = host_generator(random_state)
    rows = as_rows(X, sample_weight)
    starts = check_starts(
        rows, n_clusters, init, n_init, init_labels=init_labels, min_distance=min_distance
    )
    geometry = Geometry.of(rows, metric, starts.centers)
    relocates = algorithm in ("macqueen", "hartigan")
    tolerance = shift_tolerance(rows, geometry, 0 if relocates else tol)

    best = None
    with progress_bar(bool(verbose), "k-means", starts.count * max_iter) as advance:
        for _ in range(starts.count):
            rows.forget()
            centers, labels = starts.draw(rows, geometry, rng)
            if relocates:
                shifts = algorithm == "hartigan"
                fit = relocate(
                    rows,
                    geometry,
                    centers,
                    labels,
                    count_shift=shifts,
                    max_iter=max_iter,
                    on_sweep=advance,
                )
            else:
                fit = lloyd(
                    rows,
                    geometry,
                    centers,
                    max_iter=max_iter,
                    tolerance=tolerance,
                    on_step=lambda _: advance(),
                )
            best = fit if best is None else _better(best, fit)
    assert best is not None
    return _result(rows, geometry, best, max_iter)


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


def _result(rows: Rows, geometry: Geometry, fit: Fit, max_iter: int) -> KMeansResult:
    labels = rows.collect(lambda block: geometry.nearest(block, fit.centers, again=True)[0])
    rows.forget()
    history = geometry.leave_inertia(fit.history[:, : int(to_host(fit.n_iter).max())], rows.like)
    unconverged = ~to_host(fit.converged)
    if unconverged.any():
        warn_convergence(
            f"k-means did not converge in max_iter={max_iter} iterations"
            f"{name_problems(unconverged, rows.batch_shape)}. Raise max_iter or tol."
        )
    n_used, n_clusters = to_host(fit.totals > 0).sum(axis=1), fit.centers.shape[1]
    if (short := (n_used < n_clusters) & ~unconverged).any():
        warn_convergence(
            f"Number of distinct clusters ({n_used[short][0]}) found smaller than n_clusters "
            f"({n_clusters}){name_problems(short, rows.batch_shape)}: X has too few distinct "
            "rows. Ask for fewer clusters."
        )
    return KMeansResult(
        centers=rows.restore(geometry.leave(fit.centers)),
        labels=labels,
        inertia=rows.restore(history[:, -1]),
        n_iter=rows.restore(fit.n_iter),
        converged=rows.restore(fit.converged),
        history=rows.restore(history),
    )
