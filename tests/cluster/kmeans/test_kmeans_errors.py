import numpy as np
import pytest

import mvarray

ROWS = np.arange(12.0).reshape(6, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_clusters": 7}, ValueError, "n_samples=6 should be >= n_clusters=7. Ask for fewer"),
        ({"n_clusters": 0}, ValueError, "n_clusters must be at least 1"),
        ({"n_clusters": 2.0}, TypeError, "n_clusters must be an integer"),
        ({"init": "best"}, ValueError, "init must be one of 'k-means"),
        ({"init": [[0, 0, 0], [1, 1, 1]]}, ValueError, r"init must have shape \(2, 2\)"),
        ({"init": [[0, 0], [1, np.nan]]}, ValueError, "init contains NaN.*row 1, column 1"),
        ({"init_labels": [0, 1]}, ValueError, r"init_labels must have shape \(6,\)"),
        ({"init_labels": [0, 1, 2, 0, 0, 0]}, ValueError, r"from 0 to 1, but is 2 at \[2\]"),
        ({"init_labels": [0.5] * 6}, TypeError, "init_labels must hold integers"),
        ({"init_labels": [0] * 6, "init": "random"}, ValueError, "Pass only one"),
        ({"min_distance": 1}, ValueError, "only to init='spaced'"),
        ({"n_init": "many"}, ValueError, "n_init must be one of"),
        ({"algorithm": "fast"}, ValueError, "algorithm must be one of"),
        ({"metric": "manhattan"}, ValueError, "metric must be one of"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"tol": -1}, ValueError, "tol must be a finite number"),
        ({"random_state": "seed"}, TypeError, "random_state must be an integer"),
        ({"sample_weight": [1, 2]}, ValueError, r"sample_weight must have shape \(6,\)"),
        ({"sample_weight": [1, 1, -1, 1, 1, 1]}, ValueError, "-1.0 at row 2"),
        ({"sample_weight": [0] * 6}, ValueError, "All sample_weight values are zero"),
    ],
)
def test_bad_options(backend, options, error, message):
    with pytest.raises(error, match=message):
        mvarray.kmeans(backend.array(ROWS), **{"n_clusters": 2, **options})


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_located(backend, value, word):
    X = np.zeros((2, 3, 6, 2))
    X[1, 2, 4, 1] = value
    with pytest.raises(ValueError, match=rf"{word}.* row 4, column 1 of problem \[1, 2\]. Drop"):
        mvarray.kmeans(backend.array(X), 2)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((0, 3), "0 sample"), ((3, 0), "0 feature"), ((0, 3, 2), "0 problem"), ((5,), "Reshape")],
)
def test_wrong_shapes(backend, shape, message):
    with pytest.raises(ValueError, match=message):
        mvarray.kmeans(backend.array(np.zeros(shape)), 1)


def test_mixed_libraries_are_both_named():
    import torch

    with pytest.raises(ValueError, match="init is an array of numpy on cpu, but X is of torch"):
        mvarray.kmeans(torch.from_numpy(ROWS), 2, init=ROWS[:2])
    with pytest.raises(ValueError, match=r"torch on cpu, but the model is of numpy"):
        mvarray.KMeans(2).fit(ROWS).predict(torch.from_numpy(ROWS))
