"""The matrix that a decomposition starts from."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from mvarray.data._checks.gaps import Missing, check_missing
from mvarray.data._sources import as_rows
from mvarray.decomposition._sample import read_sample, with_covariances
from mvarray.stats._scaling import correlation_matrix

_, DROP, PAIRWISE, ML = (check_missing(way, get_args(Missing)) for way in get_args(Missing))


def survey(n_rows=120, n_columns=20):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 1)) + 0.7 * rng.normal(size=(n_rows, n_columns))
    X[rng.random(X.shape) < 0.3] = np.nan
    return pd.DataFrame(X)


def read(X, precomputed=False, **options):
    return read_sample(X, None, precomputed, None, **options)


def correlations(sample):
    return correlation_matrix(sample.scaling(standardize=True))


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"correlation": "spearman"}], ids=str
)
def test_pairwise_moments_are_those_of_pandas(backend, options):
    frame = survey(n_columns=4) * [1, 2, 3, 4]
    frame.iloc[:3] = np.nan
    sample = read(backend.array(frame), gaps=PAIRWISE, diagonal=True, **options)
    sample = with_covariances(sample, precise=True)
    expected = frame.cov()
    if options:
        R = frame.corr(options.get("correlation", "pearson"))
        expected = R * np.outer(frame.std(), frame.std())
    atol = backend.tolerance(1e-12, 1e-4)
    assert_allclose(backend.host(sample.moments.covariance(1))[0], expected, atol=atol)
    assert_allclose(backend.host(sample.moments.mean)[0], frame.mean(), atol=atol)
    assert sample.sizes.tolist() == [len(frame.dropna(how="all"))]


def test_the_other_choices():
    frame = survey(n_columns=4)
    assert read(frame, gaps=DROP).sizes.tolist() == [len(frame.dropna())]
    found = read(frame, gaps=ML).moments.covariance(1)[0]
    assert_array_equal(found, mvarray.covariance(frame, missing="ml"))
    with pytest.raises(ValueError, match="needs rows of data"):
        read(np.eye(2), True, correlation="polychoric")
    with pytest.raises(ValueError, match="NaN"):
        read(as_rows([[1, np.nan], [np.nan, 1]], gaps=PAIRWISE), True, gaps=PAIRWISE)


@pytest.mark.parametrize("precomputed", [False, True])
def test_a_slightly_indefinite_matrix_is_kept_or_smoothed(backend, precomputed):
    R = survey().corr().to_numpy()
    least = np.linalg.eigvalsh(R)[0]
    X = backend.array(R if precomputed else survey())
    options = {"gaps": PAIRWISE, "standardize": True}
    kept = read(X, precomputed, indefinite="keep", **options)
    assert kept.is_indefinite
    assert_allclose(backend.host(correlations(kept))[0], R, atol=backend.tolerance(1e-13, 1e-5))
    with pytest.warns(UserWarning, match=f"negative eigenvalue {least:.3g}. It was smoothed"):
        smoothed = read(X, precomputed, **options)
    found = backend.host(correlations(smoothed))[0]
    assert not smoothed.is_indefinite
    assert np.linalg.eigvalsh(found)[0] > 0
    assert np.abs(found - R).max() < -least
    variances = (backend.host(x.moments.variances_in_units) for x in (smoothed, kept))
    assert_allclose(*variances, rtol=backend.tolerance(1e-14, 1e-6))


def test_only_the_indefinite_problems_are_smoothed():
    R = survey().corr().to_numpy()
    with pytest.warns(UserWarning, match=r"problem \[1\]:"):
        found = read(np.stack([np.ones_like(R), R]), True).moments.spread
    assert_array_equal(found[0], 1)


@pytest.mark.parametrize(
    "R",
    [
        [[1, 1.01], [1.01, 1]],
        [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]],
        np.diag([-1] + [1] * 40),
        [[0, 0.1], [0.1, 1]],
    ],
)
def test_a_grossly_wrong_matrix_is_refused(R):
    with pytest.raises(ValueError, match="not a covariance or correlation matrix"):
        read(R, True, indefinite="keep")


def test_pairs_that_contradict_each_other_are_refused():
    t, gap = np.arange(5.0), np.full(5, np.nan)
    X = np.r_[np.c_[t, t, gap], np.c_[t, gap, t], np.c_[gap, t, -t]]
    with pytest.raises(ValueError, match=r"pairwise matrix of X .* negative eigenvalue -1\."):
        read(X, gaps=PAIRWISE, standardize=True)
