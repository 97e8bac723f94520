"""The relocation sweep, in float64. ``portable/relocation.py`` defines the costs."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import squared_gap


@kernel
def sweep(
    X: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    clusters: Any,
    count_shift: bool,
    spherical: bool,
    slack: float,
) -> None:
    """Relocate the rows of ``X`` (n, p), updating ``labels`` and ``clusters`` in place."""
    origins, sums, totals, means, mean_squares = clusters
    n_columns = X.shape[1]
    for i in range(len(X)):
        home, weight = labels[i], weights[i]
        if weight <= 0 or totals[home] - weight <= slack * totals[home]:
            continue
        own = _squared_length(X[i]) if spherical else 0.0
        target, least, staying = home, np.inf, 0.0
        for j in range(len(means)):
            shift = (-weight if j == home else weight) if count_shift else 0.0
            square = squared_gap(X, i * n_columns, means, j * n_columns, n_columns)
            if totals[j] <= 0:
                cost = 0.0
            elif spherical:
                cost = _spherical_cost(own, mean_squares[j], square, totals[j], shift)
            else:
                cost = square * totals[j] / (totals[j] + shift)
            if j == home:
                staying = cost
            if cost < least:
                target, least = j, cost
        if staying - least > slack * (1.0 if spherical else staying):
            labels[i] = target
            for j, change in ((home, -weight), (target, weight)):
                totals[j] += change
                for column in range(n_columns):
                    sums[j, column] += change * (X[i, column] - origins[j, column])
                    means[j, column] = origins[j, column] + sums[j, column] / totals[j]
                mean_squares[j] = _squared_length(means[j])


@step
def _squared_length(point: np.ndarray) -> float:
    total = 0.0
    for value in point:
        total += value * value
    return total


@step
def _spherical_cost(own: float, mean: float, gap: float, total: float, shift: float) -> float:
    """From the squared lengths of the row, of the cluster's mean and of their difference."""
    theirs = total * total * mean
    growth = total * (own + mean - gap) + shift * own
    lengths = np.sqrt(abs(theirs + shift * growth)) + np.sqrt(theirs)
    return np.sqrt(own) - growth / (lengths if lengths > 0 else 1.0)
