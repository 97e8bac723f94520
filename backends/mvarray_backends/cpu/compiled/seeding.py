"""Steps of greedy k-means++. ``portable/seeding.py`` defines them."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, load_wide, minimum, sum_of

_WIDTH = 8  # of a float64 vector


@kernel
def choose(
    table: np.ndarray,
    weights: np.ndarray,
    pool: np.ndarray,
    thresholds: np.ndarray,
    steps: np.ndarray,
    tie_factor: float,
    closest: np.ndarray,
    winners: np.ndarray,
    trials: np.ndarray,
    inertias: np.ndarray,
) -> None:
    """Fill ``winners`` and lower ``closest``. Empty ``weights`` mean all ones."""
    for b in range(len(table)):
        place, own = 0, closest[b]
        for turn in range(winners.shape[1]):
            count = 0
            while count < len(trials) and place < steps[b] * len(trials):
                trials[count] = place
                count += thresholds[b, place] <= own[pool[b, place]]
                place += 1
            winners[b, turn] = -1
            if count < len(trials):
                continue
            least, best = np.inf, 0
            for trial in range(count):
                inertias[trial] = _inertia(table[b, trials[trial]], own, weights[b], inertias)
                least = min(least, inertias[trial])
            while inertias[best] > least * tie_factor:
                best += 1
            winners[b, turn], squares = trials[best], table[b, trials[best]]
            for row in range(len(own)):
                own[row] = min(own[row], squares[row])


@step
def _inertia(
    squares: np.ndarray, closest: np.ndarray, weights: np.ndarray, wide: np.ndarray
) -> float:
    """A compensated sum, as equal inertias must come out equal within a few roundings."""
    total = lost = filled(wide, 0)
    row, rest, n_rows = 0, 0.0, len(closest)
    while row + _WIDTH <= n_rows:
        part, stop = lost, min(row + 8 * _WIDTH, n_rows)
        while row + _WIDTH <= stop:
            shares = load_wide(weights, row) if len(weights) else filled(wide, 1)
            part = fma(minimum(load_wide(squares, row), load_wide(closest, row)), shares, part)
            row += _WIDTH
        total, lost = total + part, part - (total + part - total)
    while row < n_rows:
        share = np.float64(element(weights, row)) if len(weights) else 1.0
        rest += share * min(element(squares, row), element(closest, row))
        row += 1
    return sum_of(total) + (sum_of(lost) + rest)
