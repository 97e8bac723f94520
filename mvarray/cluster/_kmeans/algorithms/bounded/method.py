"""Lloyd's algorithm in which the assignment meets bounds on the sizes.

That assignment is a transportation problem, whose dual gives each centre a price: a row joins the
centre of least squared distance plus price. It is solved over a short list of centres for each
row. A row's label stays on its list, so the bounds can always be met and the inertia never rises.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mvarray._fitting.driver import best_run
from mvarray._fitting.method import Method
from mvarray.cluster._kmeans.algorithms.approximate.stages import Effort, Stages
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.bounded.allotment import allot_centers
from mvarray.cluster._kmeans.algorithms.bounded.candidates import (
    Candidates,
    find_lists,
    measure,
    put_on_lists,
)
from mvarray.cluster._kmeans.algorithms.bounded.flow import improve_labels
from mvarray.cluster._kmeans.algorithms.bounded.prices import Probe, adjust_prices
from mvarray.cluster._kmeans.algorithms.bounded.repair import force_sizes
from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.cluster._kmeans.statistics import partition_sums
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import sample_rows
from mvarray.data._storage.records import stored_as
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, item_bytes, namespace, widest_float
from mvarray_backends.portable.segments import cluster_means


class Plan(NamedTuple):
    """The fixed amount of work of an approximate fit."""

    rehearsals: int  # iterations on a sample, which meet the bounds only roughly
    steps: int  # each searches all centres once
    iterations: int  # of one step


_PLANS: dict[Effort, Plan] = {"low": Plan(3, 1, 2), "medium": Plan(4, 2, 2), "high": Plan(8, 5, 3)}
_SAMPLED_ROWS_PER_CENTER, _LEAST_SAMPLED_ROWS = 32, 2**15
_TRIAL_ROWS = 1024
_MOST_RENEWALS = 16
_MOST_CROWDING = 3  # times the upper bound


@stored_as("bounded state")
class BoundedState(NamedTuple):
    centers: Array  # (1, k, p)
    prices: np.ndarray  # (k,), on the host like the labels
    labels: np.ndarray | None  # (n,), from the first step on
    history: list[float]
    is_running: bool

    @property
    def n_steps(self) -> int:
        return len(self.history)


@stored_as("bounded fit")
class BoundedRun(NamedTuple):
    fit: KMeansRun
    labels: Array  # (1, n)

    @property
    def history(self) -> Array:
        return self.fit.history

    @property
    def n_iter(self) -> Array:
        return self.fit.n_iter

    @property
    def converged(self) -> Array:
        return self.fit.converged

    def with_history(self, history: Array) -> "BoundedRun":
        return self._replace(fit=self.fit.with_history(history))


@dataclass(frozen=True)
class Bounded(Method[BoundedState, BoundedRun]):
    title, unconverged = "bounded k-means", KMeansMethod.unconverged
    rows: Rows
    geometry: Geometry
    sizes: Sizes
    tolerance: float
    """The sum of the centres' squared shifts at which an exact fit has converged."""
    plan: Plan | None
    """None for an exact fit."""
    unbounded: KMeansMethod[Any]
    improves_start: bool
    """Whether ``unbounded`` runs first. A start that the caller gave is taken as it is."""
    probe: Probe
    max_iter: int
    seed: int

    @classmethod
    def of(
        cls,
        unbounded: KMeansMethod[Any],
        sizes: Sizes,
        starts: Starts,
        effort: Effort,
        max_iter: int,
        seed: int,
    ) -> "Bounded":
        """An exact fit after Lloyd's algorithm, and an approximate one after the stages."""
        rows, geometry, plan, tolerance = unbounded.rows, unbounded.geometry, None, 0.0
        if isinstance(unbounded, Lloyd):
            tolerance = float(unbounded.tolerance[0])
        elif isinstance(unbounded, Stages):  # the bounded steps replace those on all rows
            on_samples = unbounded.sizes[: len(unbounded.recipe.samples)]
            unbounded, plan = replace(unbounded, sizes=on_samples), _PLANS[effort]
        is_drawn = starts.method is not None
        probe = Probe.of(rows, geometry, starts.n_clusters, seed)
        return cls(
            rows, geometry, sizes, tolerance, plan, unbounded, is_drawn, probe, max_iter, seed
        )

    def start(self, start: Start) -> BoundedState:
        rows, centers, k = self.rows, start.centers, start.centers.shape[1]
        rng, prices = np.random.default_rng(self.seed), np.zeros(k)
        if self.improves_start:
            centers = best_run(self.unbounded, lambda: start, max_iter=self.max_iter).centers
            rows.forget()
        fitting = settings.working_bytes() // (2 * rows.n_columns * item_bytes(centers))
        size = max(_SAMPLED_ROWS_PER_CENTER * k, min(_LEAST_SAMPLED_ROWS, fitting))
        sample = sample_rows(rows, size, rng)
        sizes = self.sizes.of_sample(sample.n_rows, rows.n_rows)
        if self.improves_start:
            centers = allot_centers(sample.whole(), self.geometry, centers, sizes, rng)
        if self.plan is not None:
            centers, prices = self._rehearse(sample, sizes, centers, self.plan.rehearsals)
        return BoundedState(centers, prices, None, [], True)

    def step(self, state: BoundedState) -> BoundedState:
        return self._exact_step(state) if self.plan is None else self._planned(state, self.plan)

    def finish(self, state: BoundedState) -> BoundedRun:
        assert state.labels is not None
        like, wide = state.centers, widest_float(state.centers)
        counts = np.bincount(state.labels, minlength=len(state.prices))
        fit = KMeansRun(
            state.centers,
            from_host(counts[None], like, wide),
            from_host([state.history], like, wide),
            from_host([state.n_steps], like),
            from_host([not state.is_running], like),
        )
        return BoundedRun(fit, from_host(state.labels[None].astype(np.intp), like))

    def improves(self, new: BoundedRun, best: BoundedRun) -> Array:
        return self.unbounded.improves(new.fit, best.fit)

    def planned_work(self, max_iter: int) -> list[int] | None:
        return None if self.plan is None else [1] * min(self.plan.steps, max_iter)

    def _exact_step(self, state: BoundedState) -> BoundedState:
        before, prices, labels = state.centers, state.prices, state.labels
        if labels is None:
            labels, prices = self._assign_exactly(before, None, prices)[:2]
        centers = self._means(self.rows, before, labels)
        shift = float(namespace(centers).sum((centers - before) ** 2))
        lists = find_lists(self.rows, self.geometry, before, prices, None)
        new, prices, candidates = self._assign(centers, lists, labels, prices)
        is_close = shift <= self.tolerance
        if is_close or np.array_equal(new, labels) or state.n_steps + 1 == self.max_iter:
            new, prices, candidates = self._assign_exactly(centers, new, prices)
        inertia = candidates.total(candidates.places(new))
        is_running = not (is_close or np.array_equal(new, labels))
        return BoundedState(centers, prices, new, [*state.history, inertia], is_running)

    def _planned(self, state: BoundedState, plan: Plan) -> BoundedState:
        centers, prices, labels = state.centers, state.prices, state.labels
        lists = find_lists(self.rows, self.geometry, centers, prices, self._trial(self.rows))
        if labels is not None:
            put_on_lists(lists, labels)
        for _ in range(plan.iterations):
            centers, prices = self._move_centers(self.rows, centers, lists, prices, self.sizes)
        labels, prices, candidates = self._assign(centers, lists, labels, prices)
        history = [*state.history, candidates.total(candidates.places(labels))]
        return BoundedState(centers, prices, labels, history, len(history) < plan.steps)

    def _assign(
        self,
        centers: Array,
        lists: np.ndarray,
        labels: np.ndarray | None,
        prices: np.ndarray,
        *,
        exactly: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, Candidates]:
        """Labels from ``lists`` that meet the bounds, then their prices and the measured lists."""
        if labels is not None:
            put_on_lists(lists, labels)
        candidates = measure(self.rows, self.geometry, centers, lists)
        if labels is None or not exactly:
            prices = adjust_prices(candidates, prices, self.sizes)
        if labels is None:
            labels = self._first_labels(candidates, centers, prices)
            if put_on_lists(lists, labels):
                del candidates  # makes room
                candidates = measure(self.rows, self.geometry, centers, lists)
        labels, duals = improve_labels(candidates, labels, prices, self.sizes, exactly=exactly)
        if self.plan is None:  # a row from far away distorts them, which takes steps to mend
            prices = duals
        if not exactly:
            prices = self.probe.held_up(prices, candidates, centers)
        return labels, prices, candidates

    def _assign_exactly(
        self, centers: Array, labels: np.ndarray | None, prices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Candidates]:
        """Renew the lists at the new prices, until that finds nothing better."""
        candidates = None
        for _ in range(_MOST_RENEWALS):
            lists = find_lists(self.rows, self.geometry, centers, prices, None)
            if candidates is not None:  # or prices would swing back to where they were
                candidates.hand_down(prices, lists)
            before: tuple[Any, ...] = labels, prices
            labels, prices, candidates = self._assign(centers, lists, labels, prices, exactly=True)
            if lists.shape[1] == len(prices) or all(map(np.array_equal, before, (labels, prices))):
                break
        assert labels is not None
        assert candidates is not None
        return labels, prices, candidates

    def _first_labels(
        self, candidates: Candidates, centers: Array, prices: np.ndarray
    ) -> np.ndarray:
        labels = candidates.cheapest(prices)
        margins = candidates.margins(prices, candidates.places(labels))
        return force_sizes(labels, margins, centers, self.sizes)

    def _rehearse(
        self, sample: Rows, sizes: Sizes, centers: Array, count: int
    ) -> tuple[Array, np.ndarray]:
        """Find rough prices on a sample, so that the first lists of all rows are of use."""
        geometry, k = self.geometry, centers.shape[1]
        prices, trial = np.zeros(k), self._trial(sample)
        probe = Probe.of(sample, geometry, k, self.seed)
        for _ in range(count):
            lists = find_lists(sample, geometry, centers, prices, trial)
            if self.improves_start:
                centers, prices = self._move_centers(sample, centers, lists, prices, sizes)
            candidates = measure(sample, geometry, centers, lists)
            prices = probe.held_up(adjust_prices(candidates, prices, sizes), candidates, centers)
        return centers, prices

    def _move_centers(
        self, rows: Rows, centers: Array, lists: np.ndarray, prices: np.ndarray, sizes: Sizes
    ) -> tuple[Array, np.ndarray]:
        """One iteration in which prices alone hold the sizes near their bounds."""
        candidates = measure(rows, self.geometry, centers, lists)
        prices = adjust_prices(candidates, prices, sizes)
        labels = candidates.cheapest(prices)
        # No price parts equal rows. They would drag each centre that they visit onto themselves.
        is_swamped = np.bincount(labels, minlength=len(prices)) > _MOST_CROWDING * sizes.most
        stays = from_host(is_swamped[None, :, None], centers)
        return namespace(centers).where(stays, centers, self._means(rows, centers, labels)), prices

    def _trial(self, rows: Rows) -> Block:
        return sample_rows(rows, _TRIAL_ROWS, np.random.default_rng(self.seed)).whole()

    def _means(self, rows: Rows, centers: Array, labels: np.ndarray) -> Array:
        own = from_host(labels[None].astype(np.intp), centers)
        means = cluster_means(centers, *partition_sums(rows, self.geometry, own, centers))
        return self.geometry.project(means, centers)
