"""The Yinyang search, for many or long centres.

It uses the group filter of Ding et al. (2015). Nearby centres form groups, and each row keeps a
lower bound on its distance to the centres of every group, its own centre aside. When the centres
move, a bound falls by its group's largest drift, and a group is scanned only for the rows whose own
centre is not within the bound. It departs from the paper in these ways:

- A row keeps its exact distance in place of an upper bound. There is no global or local filter.
- Groups come from halving the centres, not from k-means, and are as many as the memory allows.
- One centre that moves far would open its whole group for every row. So the farthest movers are
  taken out of the drift and scanned for all rows, as many as a sample of the rows shows to be
  cheapest. Few far movers suit embeddings, where most centres come to rest; none suit images,
  where all move a little.
- Rows are taken in the order of their last centres' groups, so that the few rows in the cache
  open the same few groups.
- A scan is a matrix product that allows for rounding, and any centre that could win is then
  measured directly. The labels are therefore those of a full search, bit for bit.

Guessed labels give first bounds from the gaps between centres, by the inequality behind Lemma 1 of
Elkan (2003). Where rows are long and memory allows, ``elkan`` takes over, with a bound a pair.

Y. Ding, Y. Zhao, X. Shen, M. Musuvathi and T. Mytkowicz (2015). Yinyang k-means: a drop-in
replacement of the classic k-means with consistent speedup. ICML.

C. Elkan (2003). Using the triangle inequality to accelerate k-means. ICML.
"""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu import elkan, quantized, whole_products
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk, read_only
from mvarray_backends.cpu.grouping import order_by_proximity
from mvarray_backends.cpu.indexing import take_rows
from mvarray_backends.cpu.loader import compiled, load
from mvarray_backends.cpu.pruning import Search, center_drift, pass_chunks, search_work
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.search_state import ElkanBounds, SearchState, YinyangBounds

# A scan of this many columns in all outweighs its bookkeeping, and fits the first-level cache.
_SCAN_COLUMNS = 256
_MOST_SCAN_PANELS = 32
_PANELS_AT_ONCE = 4
_TILE_BYTES, _LEAST_TILE_ROWS, _MOST_TILE_ROWS = 384 * 2**10, 48, 384
_TASK_WORK = 2**31
_SAMPLE_ROWS = 64
_LEAST_ROWS_TO_GROUP = 2048  # sorting the centres into groups costs about a pass over this many


class _Plan(NamedTuple):
    """The centres of one pass. Slots hold them group by group, then the far movers again."""

    centers: np.ndarray  # (b, k, p)
    origins: np.ndarray  # (b, p)
    drift: np.ndarray  # (b, k)
    group_drift: np.ndarray  # (b, groups)
    group_of_center: np.ndarray  # (b, k)
    center_of_slot: np.ndarray  # (b, slots), -1 for padding
    center_terms: np.ndarray  # (b, slots)
    panels: np.ndarray  # (b, slots / lanes, p, lanes)
    n_panels: int
    n_mover_panels: np.ndarray  # (b,)
    group_panels: int
    scan_panels: int
    slack: float


class _Scratch(NamedTuple):
    rows: np.ndarray
    row_terms: np.ndarray
    todo: np.ndarray
    scores: np.ndarray
    order: np.ndarray  # of the chunk's rows
    lists: np.ndarray  # (groups, tile rows)
    counts: np.ndarray  # (groups,)


def prepare(
    X: np.ndarray, centers: np.ndarray, row_scale: np.ndarray | None, state: SearchState | None
) -> Search[YinyangBounds] | Search[ElkanBounds] | None:
    """The next pass, or None if it is to use portable code."""
    work = X.size * centers.shape[1]
    centers, state = read_only(centers), state or SearchState(share=0)
    if state.share == 0 and (done := _without_bounds(X, centers, row_scale, state.bounds)):
        return Search(lambda _: None, [], done)
    if (kernels := compiled("yinyang", centers.dtype, work, least_work=0)) is None:
        return None
    plan = partial(_plan_search, kernels, load("yinyang_plan"), centers)
    # Out of the state until the pass is complete, so that an interrupted one is not trusted.
    old, guess, state.bounds, state.guess = state.bounds, state.guess, None, None
    # A good guess saves the first pass, which only the bounds of groups can make use of.
    is_free = guess is None and not isinstance(old, YinyangBounds)
    if is_free and (by_pairs := elkan.prepare(X, centers, row_scale, old, state.share)):
        return by_pairs
    if not (isinstance(old, YinyangBounds) and old.is_warm) or old.centers.shape != centers.shape:
        old = _blank_bounds(X.shape[1], centers, state.share)
    drift = center_drift(old.centers, centers) if old.is_warm else np.zeros_like(centers[..., 0])
    if guess is not None and not old.is_warm:
        among_centers = plan(centers, None, _resized(old, centers.shape[1]), drift)
        run_tasks(among_centers.assign, among_centers.chunks)
        old = _from_guess(X, row_scale, guess, old, among_centers.bounds)
        drift = np.full_like(drift, np.finfo(drift.dtype).tiny)  # has each row measured anew
    if not whole_products.suits(centers) or (old.is_warm and _could_skip_half(old, drift)):
        return plan(X, row_scale, old, drift)
    done, group_size = _next_bounds(old, centers), old.group_panels * lane_count(centers.dtype)
    whole_products.search(X, row_scale, done, old.order[0], group_size)
    return Search(lambda _: None, [], done)


def _next_bounds(old: YinyangBounds, centers: np.ndarray) -> YinyangBounds:
    """A pass updates the lower bounds in place, but the last results may still be in use."""
    labels, squares = np.empty_like(old.labels), np.empty_like(old.squares)
    return old._replace(is_warm=True, centers=centers, labels=labels, squares=squares)


def _could_skip_half(old: YinyangBounds, drift: np.ndarray) -> bool:
    """Whether half of the bounds outlast the median move, in a sample of the rows."""
    sample = slice(None, None, max(1, old.squares.shape[1] // _SAMPLE_ROWS))
    reach = np.sqrt(old.squares[0, sample]) + np.sort(drift[0])[drift.shape[1] // 2]
    holds = old.lower[0, sample] > reach[:, None]
    return bool(2 * np.count_nonzero(holds) >= holds.size)


def _without_bounds(
    X: np.ndarray, centers: np.ndarray, row_scale: np.ndarray | None, last: object
) -> YinyangBounds | None:
    """A whole pass by bytes, where no later one needs bounds. None if bytes do not suit."""
    if isinstance(last, YinyangBounds) and np.array_equal(last.centers, centers):
        return last
    squares = np.full((*X.shape[:2], 1), np.inf, centers.dtype)
    labels = np.zeros(squares.shape, np.intp)
    best = quantized.Nearest(squares[0], labels[0], 0, -X.shape[1], False, False)
    if not quantized.search(X, centers, row_scale, best):
        return None
    nothing = np.empty((1, 0, 0))
    return YinyangBounds(False, centers, nothing, 0, labels[..., 0], squares[..., 0], nothing)


def _plan_search(
    kernels: ModuleType,
    planner: ModuleType,
    centers: np.ndarray,
    X: np.ndarray,
    row_scale: np.ndarray | None,
    old: YinyangBounds,
    drift: np.ndarray,
) -> Search[YinyangBounds]:
    dtype, n_columns = centers.dtype, centers.shape[2]
    new = _next_bounds(old, centers)
    plan = _empty_plan(centers, old, drift)
    rising = -drift
    planner.plan_pass(plan, old, rising.argsort(axis=1).argsort(axis=1), -np.sort(rising, axis=1))

    row_bytes = n_columns * dtype.itemsize
    tile_rows = min(max(_TILE_BYTES // row_bytes, _LEAST_TILE_ROWS), _MOST_TILE_ROWS)
    n_slots = max(1, _PANELS_AT_ONCE // plan.scan_panels) * plan.scan_panels * lane_count(dtype)
    n_groups = old.lower.shape[2]

    def assign(chunk: Chunk) -> None:
        rows = read_chunk(X, chunk, dtype, row_scale)
        height = min(tile_rows, rows.shape[1])
        scratch = _Scratch(
            aligned_empty((height, n_columns), dtype),
            np.empty(height, dtype),
            np.empty(height + kernels.ROWS_AT_ONCE, np.uintp),
            aligned_empty((kernels.ROWS_AT_ONCE, n_slots), dtype),
            np.empty(rows.shape[1], np.uintp),
            np.empty((n_groups, height), np.uint16),
            np.empty(n_groups, np.intp),
        )
        kernels.assign_rows(rows, chunk.problems.start, chunk.rows.start, plan, old, new, scratch)

    # Even a few rows are worth sharing out, in an even number of parts.
    count = X.shape[0] * X.shape[1]
    part = max(_LEAST_TILE_ROWS, -(-count // (2 if count <= 2 * _MOST_TILE_ROWS else 4)))
    most_rows = min(part, max(tile_rows, _TASK_WORK // centers[0].size))
    tasks = pass_chunks(X.shape, dtype, search_work(centers), most_rows=most_rows)
    return Search(assign, tasks, new)


def _from_guess(
    X: np.ndarray,
    row_scale: np.ndarray | None,
    guess: np.ndarray,
    blank: YinyangBounds,
    apart: YinyangBounds,
) -> YinyangBounds:
    """Bounds by the triangle inequality, from guessed labels and the centres' own bounds."""
    centers, shrink = blank.centers, 1 - rounding_slack(X)
    # A centre that has an earlier twin lost to it, so its bounds leave out the twin, not itself.
    apart.lower[:] *= (apart.labels == np.arange(centers.shape[1]))[..., None] * shrink

    def bound(chunk: Chunk) -> None:
        labels = guess[chunk]
        gaps = read_chunk(X, chunk, centers.dtype, row_scale) - take_rows(
            centers[chunk.problems], labels
        )
        blank.squares[chunk] = squares = np.einsum("bnp,bnp->bn", gaps, gaps)
        between = take_rows(apart.lower[chunk.problems], labels)
        blank.lower[chunk] = between - np.sqrt(squares)[..., None] / shrink

    run_tasks(bound, chunks(X.shape, 8 * (X.shape[2] + blank.lower.shape[2])))
    return blank._replace(is_warm=True, labels=guess.astype(np.intp, order="C"))


def _resized(bounds: YinyangBounds, n_rows: int) -> YinyangBounds:
    """Blank bounds with the same groups, for another number of rows."""
    n_problems, _, n_groups = bounds.lower.shape
    return bounds._replace(
        is_warm=False,
        labels=np.empty((n_problems, n_rows), np.intp),
        squares=np.empty((n_problems, n_rows), bounds.centers.dtype),
        lower=np.empty((n_problems, n_rows, n_groups), bounds.centers.dtype),
    )


def _panel_counts(centers: np.ndarray) -> tuple[int, int]:
    """How many panels hold the centres, and how many one scan takes."""
    n_centers, n_columns = centers.shape[1:]
    n_panels = -(-n_centers // lane_count(centers.dtype))
    return n_panels, min(-(-_SCAN_COLUMNS // n_columns), _MOST_SCAN_PANELS, n_panels)


def _blank_bounds(n_rows: int, centers: np.ndarray, share: float) -> YinyangBounds:
    n_problems, n_centers, _ = centers.shape
    n_panels, scan_panels = _panel_counts(centers)
    budget = int(share * settings.working_bytes() / 2)
    most_groups = max(1, budget // (n_problems * n_rows * centers.itemsize))
    group_panels = -(-n_panels // (most_groups * scan_panels)) * scan_panels
    n_groups = -(-n_panels // group_panels)
    order = np.arange(n_centers)[None].repeat(n_problems, axis=0)
    if n_groups > 1 and (n_rows > _LEAST_ROWS_TO_GROUP or settings.current().always_compile):
        for b in range(n_problems):
            order[b] = order_by_proximity(centers[b], group_panels * lane_count(centers.dtype))
    nothing = np.empty((n_problems, 0, n_groups))
    return _resized(
        YinyangBounds(False, centers, order, group_panels, nothing, nothing, nothing), n_rows
    )


def _empty_plan(centers: np.ndarray, old: YinyangBounds, drift: np.ndarray) -> _Plan:
    n_problems, _, n_columns = centers.shape
    dtype, width, slack = centers.dtype, lane_count(centers.dtype), rounding_slack(centers)
    n_panels, scan_panels = _panel_counts(centers)
    room = 2 * n_panels if old.is_warm else n_panels
    return _Plan(
        centers=centers,
        origins=read_only(central_row(centers)[:, 0]),
        drift=drift,
        group_drift=np.zeros((n_problems, old.lower.shape[2]), dtype),
        group_of_center=old.order.argsort(axis=1) // (old.group_panels * width),
        center_of_slot=np.empty((n_problems, room * width), np.intp),
        center_terms=np.empty((n_problems, room * width), dtype),
        panels=aligned_empty((n_problems, room, n_columns, width), dtype),
        n_panels=n_panels,
        n_mover_panels=np.empty(n_problems, np.intp),
        group_panels=old.group_panels,
        scan_panels=scan_panels,
        slack=slack,
    )
