"""Lay out the centres for one pass of the Yinyang search. ``cpu/yinyang.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import pack_point
from mvarray_backends.cpu.compiled.simd import lanes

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
        for slot in range(first_mover + plan.n_mover_panels[b] * width):
            _pack_slot(plan, b, slot)


@step
def _pack_slot(plan: Any, b: int, slot: int) -> None:
    center = plan.center_of_slot[b, slot]
    at = max(center, 0) * plan.centers.shape[2]
    norm = pack_point(plan.centers[b], at, plan.origins[b], plan.panels[b], slot)
    plan.center_terms[b, slot] = norm * (1 - plan.slack) if center >= 0 else np.inf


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
    _, n_groups, n_rows = bounds.lower.shape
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
                opened += bounds.lower[b, group, row] - plan.group_drift[b, group] <= own
        cost = slots + opened * cost_of_opening
        if cost < best_cost:
            best_count, best_cost = count, cost
    return best_count
