"""Order points so that each run of a given size lies close together."""

import numpy as np

_POWER_STEPS = 4


def order_by_proximity(points: np.ndarray, run_length: int) -> np.ndarray:
    """Halve ``points`` (k, p) again and again across their widest direction."""
    order = np.arange(len(points))
    pending = [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        n_runs = -(-(stop - start) // run_length)
        if n_runs > 1:
            members = order[start:stop]
            order[start:stop] = members[np.argsort(_along_widest_direction(points[members]))]
            middle = start + n_runs // 2 * run_length
            pending += [(start, middle), (middle, stop)]
    return order


def _along_widest_direction(points: np.ndarray) -> np.ndarray:
    # einsum, because a BLAS call would leave its threads competing with ours.
    spread = points - points.mean(axis=0)
    direction = spread[0]
    for _ in range(_POWER_STEPS):
        positions = np.einsum("kp,p->k", spread, _rescaled(direction))
        direction = np.einsum("kp,k->p", spread, _rescaled(positions))
    return positions


def _rescaled(vector: np.ndarray) -> np.ndarray:
    return vector / max(np.abs(vector).max(), np.finfo(vector.dtype).tiny)
