"""Lay out the centres for one pass of the Yinyang search. ``cpu/yinyang.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import squared_gap
from mvarray_backends.cpu.compiled.simd import element, filled, lanes, load, store
from mvarray_backends.cpu.compiled.transposition import rows_to_lanes

_SAMPLE_ROWS = 128
_TRIALS = 8


@kernel
def plan_pass(plan: Any, bounds: Any, drift_rank: np.ndarray, sorted_drift: np.ndarray) -> None:
    """Fill ``plan``: the groups' panels and drifts, then the panels of the far movers.

    ``drift_rank`` (b, k) is each centre's place in ``sorted_drift``, which falls.
    """
    n_problems, n_centers, _ = plan.centers.shape
    width = lanes(plan.panels)
    first_mover = plan.n_panels * width
    for b in range(n_problems):
        n_movers = 0
        if bounds.is_warm:
            n_movers = _cheapest_mover_count(plan, bounds, b, drift_rank[b], sorted_drift[b])
            _set_group_drifts(plan, b, drift_rank[b], n_movers)
        plan.n_mover_panels[b] = (n_movers + width - 1) // width
        plan.center_of_slot[b, :] = -1
        mover_slot = first_mover
        for slot in range(n_centers):
            center = bounds.order[b, slot]
            plan.center_of_slot[b, slot] = center
            if drift_rank[b, center] < n_movers:
                plan.center_of_slot[b, mover_slot] = center
                mover_slot += 1
        for panel in range(plan.n_panels + plan.n_mover_panels[b]):
            _pack_panel(plan, b, panel)


@step
def _pack_panel(plan: Any, b: int, panel: int) -> None:
    """Lay out −2 × (centre − origin) column by column, beside the shrunken squared lengths."""
    centers, origin, columns = plan.centers[b], plan.origins[b], plan.panels[b, panel]
    (n_columns, width), count = columns.shape, 0
    slots, terms = plan.center_of_slot[b, panel * width :], plan.center_terms[b, panel * width :]
    for i in range(width):
        if slots[i] >= 0:
            square = squared_gap(centers, slots[i] * n_columns, origin, 0, n_columns)
            terms[i], count = square * (1 - plan.slack), count + 1
        else:
            terms[i], slots[i] = np.inf, 0  # until the padding has been read
    rows_to_lanes(centers, slots, columns)
    for i in range(count, width):
        slots[i] = -1
    for column in range(n_columns):
        moved = load(columns, column * width) - filled(columns, element(origin, column))
        store(columns, column * width, moved * filled(columns, -2))


@step
def _set_group_drifts(plan: Any, b: int, drift_rank: np.ndarray, n_movers: int) -> None:
    """Each group's largest drift among the centres that are not far movers."""
    plan.group_drift[b, :] = 0
    for center in range(len(drift_rank)):
        if drift_rank[center] >= n_movers:
            group = plan.group_of_center[b, center]
            plan.group_drift[b, group] = max(plan.group_drift[b, group], plan.drift[b, center])


@step
def _cheapest_mover_count(
    plan: Any, bounds: Any, b: int, drift_rank: np.ndarray, sorted_drift: np.ndarray
) -> int:
    """Weigh the movers that every row must meet against the groups that their drift would open."""
    _, n_rows, n_groups = bounds.lower.shape
    n_centers, width = len(sorted_drift), lanes(plan.panels)
    n_moved = 0
    while n_moved < n_centers and sorted_drift[n_moved] > 0:
        n_moved += 1
    stride = max(1, n_rows // _SAMPLE_ROWS)
    cost_of_opening = n_centers / n_groups / ((n_rows + stride - 1) // stride)
    best_count, best_cost = 0, np.inf
    for trial in range(_TRIALS + 1):
        slots = (n_moved * trial // _TRIALS + width - 1) // width * width
        count = min(slots, n_centers)
        _set_group_drifts(plan, b, drift_rank, count)
        opened = 0
        for row in range(0, n_rows, stride):
            own = np.sqrt(bounds.squares[b, row])
            for group in range(n_groups):
                opened += bounds.lower[b, row, group] - plan.group_drift[b, group] <= own
        cost = slots + opened * cost_of_opening
        if cost < best_cost:
            best_count, best_cost = count, cost
    return best_count
