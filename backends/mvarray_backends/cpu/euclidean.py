"""Squared distances on the compiled panel products."""

import numpy as np

from mvarray_backends.cpu.distances import distance_matrix


def squared_distances(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return distance_matrix(X, Y, "sqeuclidean")
