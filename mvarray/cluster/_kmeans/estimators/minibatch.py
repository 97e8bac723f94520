"""The ``MiniBatchKMeans`` estimator."""

import math
from typing import Literal, Self

import numpy as np

from mvarray._fitting.driver import best_run
from mvarray._fitting.progress import Progress
from mvarray._options import check_choice, check_count, check_number
from mvarray._public import public_class
from mvarray._random import host_generator
from mvarray._reporting import progress_bar, warn, warn_convergence
from mvarray._types import Data, Device, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd, LloydWithoutRefills, shift_tolerance
from mvarray.cluster._kmeans.algorithms.minibatch import (
    Plateau,
    RunningMeans,
    absorb,
    random_batches,
    reseed_starved,
)
from mvarray.cluster._kmeans.estimators.base import CentersModel
from mvarray.cluster._kmeans.fitting import warn_of_unused_centers
from mvarray.cluster._kmeans.geometry import METRICS, Geometry, KMeansMetric
from mvarray.cluster._kmeans.narration import Narrator, print_line, wants_lines
from mvarray.cluster._kmeans.space import Space
from mvarray.cluster._kmeans.starts.merged import merged_centers
from mvarray.cluster._kmeans.starts.options import Init, Start, check_starts
from mvarray.cluster._kmeans.starts.seeding import telling_sample
from mvarray.cluster._kmeans.statistics import inertia_and_weight, summarize
from mvarray.cluster._kmeans.training import assign_every_row, have_twins
from mvarray.data._checks.convert import move_options
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.compact import compacted
from mvarray.data._rows.complete import NoCompleteRowError
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed, sample_rows
from mvarray_backends.arrays import Array, full, to_host, widest_float

_ROWS_PER_CENTER_BETWEEN_RESEEDS = 10


@public_class
class MiniBatchKMeans(CentersModel):
    """k-means from small random batches, with scikit-learn's interface, on any array library.

    Parameters
    ----------
    n_clusters : int, default 8
        k, from 1 to n.
    init : str, array or callable, default "k-means++"
        As in ``KMeans``.
    max_iter : int, default 100
        The most passes over the data.
    batch_size : int, default 1024
        The rows of one step. With no more rows than that, ``fit`` is Lloyd's algorithm.
    verbose : bool or int, default False
        True shows a progress bar. A positive integer also prints each step.
    compute_labels : bool, default True
        Whether to end with ``labels_`` and the exact ``inertia_``. If not, ``fit`` estimates
        ``inertia_`` from three batches.
    random_state : int, Generator or RandomState, optional
        The source of the start and the batches.
    tol : float, default 0
        Stop when a step's squared shift is at most this share of the columns' mean variance.
    max_no_improvement : int or None, default 10
        Stop when the smoothed inertia has not fallen for this many steps.
    init_size : int, optional
        Rows to choose the start from. The default is three batches. With fewer than
        ``n_clusters`` it is three times that.
    n_init : int or "auto", default "auto"
        Starts to choose the best of. ``"auto"`` is 1 for k-means++ or given centres, else 3.
    reassignment_ratio : float, default 0.01
        A centre with under this share of the largest count moves to a poorly served row, if that
        is expected to lower the inertia.
    metric : {"euclidean", "cosine"}, default "euclidean"
        Under ``"cosine"``, rows and centres are scaled to unit length. A row of zeros gets label 0
        and counts for nothing.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise"}, default "raise"
        What to do about NaN. ``"drop"`` fits the complete rows, and labels the others −1. Under
        ``"pairwise"`` a row's cost sums over its observed coordinates, and a centre's coordinate
        is the mean of those observed. That needs the Euclidean metric.
    standardize : bool, default False
        Divide each column by its standard deviation, which ``partial_fit`` takes from its first
        batch. Centres and given starts stay in the data's own units, while the inertia and
        distances are in standard units.

    Attributes
    ----------
    cluster_centers_ : array (k, p)
        Each is the running mean of the rows that were assigned to it.
    labels_ : array (n,)
        Each row's nearest centre, or −1 if it was dropped or has nothing observed.
    scale_ : array (p,) or None
        With ``standardize=True``, what each column is divided by.
    inertia_ : float
        The weighted sum of squared distances from every row to its centre.
    n_iter_, n_steps_ : int
        Passes and batches.
    converged_ : bool
        False if ``max_iter`` ended the fit.
    n_features_in_ : int
        p.
    feature_names_in_ : array (p,)
        The column names, if the data had any.

    References
    ----------
    Sculley, D. (2010). Web-scale k-means clustering. WWW.

    Examples
    --------
    >>> import mvarray
    >>> model = mvarray.MiniBatchKMeans(2, init=[[0.0], [10.0]])
    >>> for batch in ([[0.0], [10.0]], [[2.0], [14.0]]):
    ...     model = model.partial_fit(batch)
    >>> model.cluster_centers_.tolist()
    [[1.0], [12.0]]
    """

    _observed: Array = None  # for older pickles

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Init = "k-means++",
        max_iter: int = 100,
        batch_size: int = 1024,
        verbose: bool | int = 0,
        compute_labels: bool = True,
        random_state: RandomState = None,
        tol: float = 0.0,
        max_no_improvement: int | None = 10,
        init_size: int | None = None,
        n_init: int | Literal["auto"] = "auto",
        reassignment_ratio: float = 0.01,
        metric: KMeansMetric = "euclidean",
        device: Device | None = None,
        missing: MissingPairwise = "raise",
        standardize: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.verbose = verbose
        self.compute_labels = compute_labels
        self.random_state = random_state
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.init_size = init_size
        self.n_init = n_init
        self.reassignment_ratio = reassignment_ratio
        self.metric = metric
        self.device = device
        self.missing = missing
        self.standardize = standardize

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Find the clusters.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        MiniBatchKMeans
            This estimator.
        """
        self._check_options()
        with self._fitting(X, sample_weight) as given:
            given, rng = compacted(given), host_generator(self.random_state)
            space, geometry, state = self._start(given, rng)
            rows = space.rows
            if rows.n_rows <= self.batch_size:
                state = self._fit_whole(sample_rows(rows, rows.n_rows, rng), geometry, state)
            else:
                state = self._fit_batches(rows, geometry, state, rng)
            if not self.converged_:
                warn_convergence(
                    f"Mini-batch k-means was still improving after max_iter={self.max_iter} "
                    "passes. Raise max_iter or tol."
                )
            self._finish(given, space.to_data(geometry, state.centers), state)
            sizes = to_host(state.counts if self._sizes is None else self._sizes)
            if not sizes.all() and (self.reassignment_ratio > 0 or have_twins(state.centers)):
                centers, summary = assign_every_row(rows, geometry, state.centers)
                warn_of_unused_centers(summary.totals, np.ones(1, bool), ())
                observed = summary.sums.counts if geometry.has_gaps else None
                state = RunningMeans(centers, summary.totals, observed)
                self._finish(given, space.to_data(geometry, centers), state)
            if not self.compute_labels:
                sample = sample_rows(rows, 3 * self.batch_size, rng)
                inertia = inertia_and_weight(sample, geometry, state.centers)[0]
                of_sample = float(geometry.reported_inertia(inertia, rows.like)[0])
                self.inertia_ = of_sample * rows.n_rows / sample.n_rows
            rows.forget()
        return self

    def partial_fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Take one step on a batch. The first batch needs ``n_clusters`` rows.

        Under ``missing="drop"``, a batch with no complete row is passed over.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        MiniBatchKMeans
            This estimator.
        """
        self._check_options()
        continues = hasattr(self, "cluster_centers_")
        try:
            with self._fitting(X, sample_weight, reset=not continues) as given:
                self._add(given, continues)
        except NoCompleteRowError:
            if continues and self.compute_labels:
                self.labels_, self.inertia_ = self.predict(X), 0.0
                self._sizes, self._is_partial = self._counts[0, ...], True
        return self

    def _add(self, given: Rows, continues: bool) -> None:
        if continues:
            self._check_same_place("partial_fit", given, self.cluster_centers_)
            fitted = self._assign(given, given.like.dtype)
            space, geometry = Space(fitted.rows, self.metric, fitted.standard), fitted.geometry
            state = RunningMeans(fitted.centers, *given.from_home((self._counts, self._observed)))
        else:
            space, geometry, state = self._start(given, host_generator(self.random_state))
        for block in space.rows.blocks():
            state, _, _ = self._step(block, geometry, state, is_stream=True)
        self._finish(given, space.to_data(geometry, state.centers), state)
        self._sizes, self._overall, self._is_partial = self._counts[0, ...], None, True

    def _check_options(self) -> None:
        check_choice("metric", self.metric, METRICS)
        check_count("max_iter", self.max_iter)
        check_count("batch_size", self.batch_size)
        check_number("tol", self.tol)
        check_number("reassignment_ratio", self.reassignment_ratio)
        if self.max_no_improvement is not None:
            check_count("max_no_improvement", self.max_no_improvement, least=0)
        if self.init_size is not None:
            check_count("init_size", self.init_size)

    def _start(self, given: Rows, rng: np.random.Generator) -> tuple[Space, Geometry, RunningMeans]:
        (init,) = move_options(given.like, init=self.init)
        starts = check_starts(given, self.n_clusters, init, self.n_init, random_restarts=3)
        space = Space.of(given, self.metric, self.missing, self.standardize)
        rows, starts = space.rows, space.starts(starts)
        geometry, size = space.geometry(starts), self.init_size or 3 * self.batch_size
        if self.init_size is not None and size < self.n_clusters:
            warn(
                f"init_size={size} should be larger than n_clusters={self.n_clusters}, so "
                f"{3 * self.n_clusters} rows are drawn. Raise init_size, or leave it out.",
                RuntimeWarning,
            )
        size = size if size >= self.n_clusters else 3 * self.n_clusters
        if starts.method == "k-means++" and size < rows.n_rows:
            block, _ = telling_sample(rows, geometry, self.n_clusters, size, rng, by_cluster=True)
            sample: Rows = ArrayRows(block, (), rows.largest)
        else:
            sample = sample_rows(rows, size, rng)
        centers, *others = (
            merged_centers(sample, geometry, self.n_clusters, rng)
            if starts.method == "k-means++"
            else starts.draw(sample, geometry, rng).centers
            for _ in range(starts.count)
        )
        if others:
            centers = min(
                centers, *others, key=lambda x: float(inertia_and_weight(sample, geometry, x)[0][0])
            )
        self._seed, self.n_steps_, self._unchecked_rows = draw_seed(rng), 0, 0
        self._origin, self.scale_ = _of_one_problem(given, space.standard) or (None, None)
        self._overall = _of_one_problem(given, space.overall())
        counts = full((1, self.n_clusters), 0, centers, widest_float(centers))
        return space, geometry, RunningMeans(centers, counts)

    def _fit_whole(self, rows: Rows, geometry: Geometry, state: RunningMeans) -> RunningMeans:
        """Running means of one batch, met again and again, would creep to where Lloyd's jump."""
        method = Lloyd if self.reassignment_ratio > 0 else LloydWithoutRefills
        lloyd, start = method.of(rows, geometry, self.n_clusters, self.tol), Start(state.centers)
        progress = Progress()
        progress.observer = Narrator(lloyd) if wants_lines(self.verbose) else None
        run = best_run(
            lloyd, lambda: start, max_iter=self.max_iter, progress=progress, verbose=self.verbose
        )
        self.n_iter_ = self.n_steps_ = int(run.n_iter[0])
        self.converged_, observed = bool(run.converged[0]), None
        if geometry.has_gaps:
            observed = summarize(rows.whole(), geometry, run.centers, remember=False).sums.counts
        return RunningMeans(run.centers, run.totals, observed)

    def _fit_batches(
        self, rows: Rows, geometry: Geometry, state: RunningMeans, rng: np.random.Generator
    ) -> RunningMeans:
        tolerance, size = float(shift_tolerance(rows, geometry, self.tol)[0]), self.batch_size
        most_steps = self.max_iter * rows.n_rows // size
        plateau = Plateau(min(1.0, 2 * size / (rows.n_rows + 1)), self.max_no_improvement)
        self.converged_, batches = False, random_batches(rows, size, rng)
        with progress_bar(bool(self.verbose), "mini-batch k-means", most_steps) as advance:
            while self.n_steps_ < most_steps and not self.converged_:
                state, mean_square, shift = self._step(next(batches), geometry, state)
                # The first step measures the start, which says nothing of progress.
                self.converged_ = self.n_steps_ > 1 and bool(
                    plateau.reached(mean_square) or (self.tol > 0 and shift <= tolerance)
                )
                if wants_lines(self.verbose):
                    mean = float(mean_square) / (scale := float(geometry.scale[0])) / scale
                    print_line(f"Minibatch step {self.n_steps_}/{most_steps}: mean inertia {mean}")
                advance()
        if wants_lines(self.verbose) and self.converged_:
            has_settled = self.tol > 0 and shift <= tolerance
            reason = "small centers change" if has_settled else "lack of improvement in inertia"
            print_line(f"Converged ({reason}) at step {self.n_steps_}/{most_steps}")
        self.n_iter_ = math.ceil(self.n_steps_ * size / rows.n_rows)
        return state

    def _step(
        self, batch: Block, geometry: Geometry, state: RunningMeans, *, is_stream: bool = False
    ) -> tuple[RunningMeans, float, float]:
        state, mean_square, shift = absorb(batch, geometry, state)
        self.n_steps_ += 1
        # Counts are compared only once there have been enough rows to feed every centre.
        self._unchecked_rows += batch.values.shape[1]
        due: float = _ROWS_PER_CENTER_BETWEEN_RESEEDS * self.n_clusters
        if not is_stream:  # these rows do not drift, so each check has less to find than the last
            due = max(due, math.sqrt(due * self.n_steps_ * self.batch_size))
        if self._unchecked_rows >= due:
            seed, ratio = [self._seed, self.n_steps_], self.reassignment_ratio
            state = reseed_starved(batch, geometry, state, ratio, seed, 0 if is_stream else 1)
            self._unchecked_rows = 0
        return state, mean_square, shift

    def _finish(self, given: Rows, centers: Array, state: RunningMeans) -> None:
        self.cluster_centers_ = given.to_home(centers[0, ...])
        self._counts, self._observed = given.to_home((state.counts, state.observed))
        self._sizes, self._is_partial = None, False
        if self.compute_labels:
            labels, inertia, sizes = self._assign(given).outcome()
            self.labels_, self.inertia_ = given.omitted.put_back(labels, -1), float(inertia[0])
            self._sizes = given.to_home(sizes[0, ...])
        elif hasattr(self, "labels_"):
            del self.labels_


def _of_one_problem(rows: Rows, pair: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    return None if pair is None else rows.to_home((pair[0][0, ...], pair[1][0, ...]))
