"""Tables with gaps, and their distances worked out pair by pair."""

import json

import numpy as np
import pandas as pd
from scipy.spatial import distance

from tests.support.programs import ROOT

R_GAPS = json.loads((ROOT / "tests/distance/r_gaps.json").read_text())


def airquality():
    return pd.read_csv(ROOT / "examples/data/airquality.csv").iloc[:, :4]


def blanked(X, share, seed=0):
    X = np.array(X)
    X[np.random.default_rng(seed).random(X.shape) < share] = np.nan
    return X


def is_complete(X):
    return ~np.isnan(X).any(axis=-1)


def shared_distances(X, Y, metric="euclidean", **options):
    """SciPy's distance on the coordinates that each pair shares, scaled as R's ``dist`` does."""
    power = {"euclidean": 2, "sqeuclidean": 1, "cityblock": 1}.get(metric, options.get("p", np.inf))
    found = np.full((len(X), len(Y)), np.nan)
    for i, j in np.ndindex(found.shape):
        shared = ~np.isnan(X[i] + Y[j])
        if shared.sum() > (metric == "correlation"):
            pair = np.array([X[i, shared], Y[j, shared]], float)
            scale = (len(shared) / shared.sum()) ** (1 / power)
            found[i, j] = scale * distance.pdist(pair, metric, **options)[0]
    return found
