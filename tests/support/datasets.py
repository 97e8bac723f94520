"""Small data sets. R's reference values use iris as it is and wine standardised."""

import numpy as np
from sklearn.datasets import load_iris, load_wine


def iris():
    return load_iris(return_X_y=True)


def standardized_wine():
    X, classes = load_wine(return_X_y=True)
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1), classes


def blobs(n_rows, n_columns, n_clusters, *, spread=10.0, seed=0):
    """Unit-variance clusters whose centres have the deviation ``spread``, and the true labels."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(size=(n_clusters, n_columns)) * spread
    labels = rng.permutation(n_rows) % n_clusters
    return centers[labels] + rng.normal(size=(n_rows, n_columns)), labels
