"""Where a falling curve flattens."""

import numpy as np


def depths_below_chord(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each point lies below the straight line between the first and the last."""
    return np.interp(counts, counts[[0, -1]], values[[0, -1]]) - values


def knee(counts: np.ndarray, values: np.ndarray) -> int:
    """The index of the inner point deepest below the chord, or 0 if the curve does not fall."""
    if len(values) < 2 or values[0] <= values[1:].min():
        return 0
    return 1 if len(values) == 2 else 1 + int(np.argmax(depths_below_chord(counts, values)[1:-1]))
