"""Means, covariances and correlations of rows with gaps."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import mvarray
from mvarray.data._checks.gaps import Gaps
from mvarray.data._sources import as_rows
from mvarray.stats._incomplete import em
from mvarray_backends.arrays import to_host
from tests.support.backends import SIMULATED_CUDA, Backend
from tests.support.programs import ROOT

R_VALUES = json.loads(Path(__file__).with_name("r_incomplete.json").read_text())
SUMMARIES = mvarray.mean, mvarray.covariance, mvarray.correlation
NAN = np.nan


def with_gaps(*shape, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape) + rng.normal(size=(*shape[:-1], 1)) + np.arange(shape[-1])
    return np.where(rng.random(shape) < share, NAN, X)


def by_pandas(X):
    frame = pd.DataFrame(X, dtype=float)
    return [x.to_numpy() for x in (frame.mean(), frame.cov(), frame.corr())]


def textbook_step(X, mean, S):
    """One step of EM, row by row."""
    filled, added = X[~np.isnan(X).all(axis=1)], np.zeros_like(S)
    for row in filled:
        gaps = np.isnan(row)
        slopes = np.linalg.solve(S[~gaps][:, ~gaps], S[~gaps][:, gaps]).T
        row[gaps] = mean[gaps] + slopes @ (row - mean)[~gaps]
        added[np.ix_(gaps, gaps)] += S[gaps][:, gaps] - slopes @ S[~gaps][:, gaps]
    return filled.mean(axis=0), np.cov(filled.T, ddof=0) + added / len(filled)


def ml(X, weights=None):
    """The means and the covariances from one fit."""
    rows = as_rows(X, weights, gaps=Gaps("ml"))
    found = em.ml_moments(rows)
    return [to_host(rows.restore(x)) for x in (found.mean, found.covariance())]


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
def test_weighted_batches_match_pandas_on_repeated_rows(backend, missing):
    X, weights = with_gaps(2, 60, 4), np.random.default_rng(1).integers(0, 3, (2, 60))
    X[:, 0], X[:, 1], weights[:, 1] = NAN, 1e30, 0
    options = {"sample_weight": backend.array(weights), "missing": missing}
    found = [backend.host(f(backend.array(X), **options)) for f in SUMMARIES]
    for i in range(2):
        rows = np.repeat(X[i], weights[i], axis=0)
        rows = rows[~np.isnan(rows).any(axis=1)] if missing == "drop" else rows
        for own, expected in zip(found, by_pandas(rows), strict=True):
            assert_allclose(own[i], expected, atol=backend.tolerance(1e-13, 1e-5))
    assert_array_equal(found[1], found[1].mT)
    assert_array_equal(found[2], found[2].mT)
    assert (np.linalg.diagonal(found[2]) == 1).all()


def test_pairwise_float32_far_from_the_origin(backend):
    X = (with_gaps(20_000, 3) + 1e4).astype(np.float32)
    for summary, expected in zip(SUMMARIES, by_pandas(X), strict=True):
        found = backend.host(summary(backend.array(X), missing="pairwise"))
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=backend.tolerance(2e-7, 1e-5))


def test_a_pair_far_from_its_columns_means_keeps_its_digits(backend):
    X = with_gaps(80, 3)
    X[np.isnan(X[:, 1]), 0] += 1e10 if backend.has_float64 else 1e4
    for summary, expected in zip(SUMMARIES[1:], by_pandas(X)[1:], strict=True):
        found = backend.host(summary(backend.array(X), missing="pairwise"))
        assert_allclose(found[0, 1], expected[0, 1], rtol=backend.tolerance(1e-12, 1e-5))
        assert_array_equal(found, found.T)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("missing", ["pairwise", "ml"])
def test_units_of_any_size(missing, dtype):
    X, limits = with_gaps(50, 3), np.finfo(dtype)
    units = np.array([1e3 * float(limits.tiny), 1, float(limits.max) / 20])
    found = mvarray.correlation((X * units).astype(dtype), missing=missing)
    expected = mvarray.correlation(X, missing=missing)
    assert_allclose(found, expected, atol=1e-8 + 16 * limits.eps)


def assert_matches_lavaan(backend, name):
    table, expected = pd.read_csv(ROOT / f"examples/data/{name}.csv"), R_VALUES[name]
    X = backend.array(table.iloc[:, [*range(1, 11), 27]] if name == "bfi" else table, float)
    mean, S = ml(X)
    sizes, atol = np.sqrt(np.diag(expected["covariance"])), backend.tolerance(1e-8, 2e-5)
    assert_allclose((mean - expected["mean"]) / sizes, 0, atol=atol)
    assert_allclose((S - expected["covariance"]) / np.outer(sizes, sizes), 0, atol=atol)
    assert_array_equal(S, S.T)


def test_maximum_likelihood_of_airquality(backend):
    assert_matches_lavaan(backend, "airquality")


def test_maximum_likelihood_of_bfi():
    assert_matches_lavaan(Backend("numpy", "numpy"), "bfi")


def test_maximum_likelihood_of_weighted_batches_is_a_fixed_point_of_em(backend):
    X, weights = with_gaps(2, 150, 3, share=0.15), np.random.default_rng(1).integers(0, 3, (2, 150))
    X[:, 0], X[:, 1], weights[:, 1] = NAN, 1e30, 0
    mean, S = ml(backend.array(X), backend.array(weights))
    for i in range(2):
        stepped = textbook_step(np.repeat(X[i], weights[i], axis=0), mean[i], S[i].astype(float))
        for own, expected in zip((mean[i], S[i]), stepped, strict=True):
            assert_allclose(own, expected, atol=backend.tolerance(1e-8, 2e-5))


def test_slow_em_reaches_the_closed_form_for_one_incomplete_column():
    """A step of EM covers less than a thousandth of the way here."""
    X = with_gaps(2000, 2, share=0)
    seen = X[:, 0] > 2
    slope, intercept = np.polyfit(*X[seen].T, 1)
    noise, variance = np.var(X[seen, 1] - slope * X[seen, 0]), X[:, 0].var()
    X[~seen, 1] = NAN
    mean = mvarray.mean(X + 1e4, missing="ml")
    S = mvarray.covariance(X + 1e4, missing="ml", correction=0)
    assert_allclose(mean[1] - 1e4, intercept + slope * X[:, 0].mean(), atol=1e-8)
    assert_allclose(S[1], [slope * variance, noise + slope**2 * variance], atol=1e-8)
    assert_allclose(mvarray.covariance(X, missing="ml"), S * 2000 / 1999, atol=1e-8)
    R = mvarray.correlation(X, missing="ml")
    assert_allclose(R[0, 1], S[0, 1] / np.sqrt(S[0, 0] * S[1, 1]), atol=1e-8)


def test_columns_that_are_constant_or_sums_of_others(backend):
    X = with_gaps(200, 4, share=0)
    X = np.c_[X, X[:, 0] + X[:, 1], np.full(200, 0.1)]
    expected = np.cov(X.T, ddof=0)
    # The other two of the three restore each gap.
    for first, column in enumerate([0, 1, 4, 5]):
        X[first::8, column] = NAN
    mean, S = ml(backend.array(X))
    assert_allclose(S, expected, atol=backend.tolerance(1e-7, 2e-3))
    assert mean[5] == backend.float(0.1)
    assert not S[5].any()
    for missing in ("pairwise", "ml"):
        with pytest.raises(ValueError, match="Column 1 of X is constant"):
            mvarray.correlation(backend.array(X[:, [2, 5]]), missing=missing)


@pytest.mark.parametrize("n_rows", [8, 12])
def test_too_few_rows_for_a_maximum_draw_a_warning(n_rows, monkeypatch):
    monkeypatch.setattr(em, "MOST_PASSES", 100)
    with pytest.warns(UserWarning, match="singular|did not converge"):
        S = mvarray.covariance(with_gaps(n_rows, 10, share=0.1), missing="ml")
    assert np.linalg.eigvalsh(S)[0] > -1e-12


def test_stopping_early_warns(monkeypatch):
    monkeypatch.setattr(em, "MOST_PASSES", 3)
    with pytest.warns(ConvergenceWarning, match="3 passes"):
        mvarray.mean(with_gaps(100, 3), missing="ml")


@pytest.mark.parametrize("missing", ["drop", "pairwise", "ml"])
@pytest.mark.parametrize("source", ["stream", "file", "dask"])
def test_every_source_gives_the_same(source, missing, tmp_path):
    X, weights = with_gaps(600, 2) * [1e-30, 1e30], np.arange(600.0) % 3
    X[:340, 1] = NAN  # a whole block lacks a column
    np.save(tmp_path / "x.npy", X)
    given = {
        "stream": lambda: iter(np.array_split(X, 7)),
        "file": tmp_path / "x.npy",
        "dask": da.from_array(X, chunks=(300, -1)),
    }[source]
    options = {"sample_weight": weights, "missing": missing}
    expected = mvarray.covariance(X, **options)
    with mvarray.config(working_memory=0.02):
        found = mvarray.covariance(given, **options)
    assert_allclose(found, expected, rtol=1e-8 if missing == "ml" else 1e-13)


@pytest.mark.parametrize("missing", ["pairwise", "ml"])
def test_host_rows_pass_through_a_device(missing):
    X = with_gaps(100, 2, share=0.05)
    with SIMULATED_CUDA.active():
        found = mvarray.covariance(X, missing=missing, device="cuda:1")
    assert type(found) is np.ndarray
    assert_allclose(found, mvarray.covariance(X, missing=missing), rtol=1e-8)


def test_an_iterator_serves_pairwise_but_not_ml():
    X = with_gaps(900, 3) + np.arange(900)[:, None] // 300 * 50
    with mvarray.config(working_memory=0.02):
        for summary, expected in zip(SUMMARIES, by_pandas(X), strict=True):
            found = summary(iter(np.array_split(X, 9)), missing="pairwise")
            assert_allclose(found, expected, rtol=1e-13)
    with pytest.raises(ValueError, match="read only once"):
        mvarray.mean(iter([X]), missing="ml")


@pytest.mark.parametrize("missing", ["drop", "pairwise", "ml"])
def test_complete_rows_give_the_usual_bits(missing):
    X = with_gaps(30, 3, share=0)
    for summary in SUMMARIES:
        assert_array_equal(summary(X, missing=missing), summary(X))


def test_what_the_data_cannot_say_is_named():
    frame = pd.DataFrame({"a": [1, 2, NAN, NAN], "b": [NAN, NAN, 1, 3], "c": [1, 1, 2, 3]})
    for missing in ("pairwise", "ml"):
        with pytest.raises(ValueError, match="'a' and 'b' of X are never observed together"):
            mvarray.covariance(frame, missing=missing)
        with pytest.raises(ValueError, match="Column 'b' of X is never observed"):
            mvarray.mean(frame, sample_weight=[1, 1, 0, 0], missing=missing)
    assert mvarray.mean(frame, missing="pairwise").tolist() == [1.5, 2, 1.75]
    with pytest.raises(ValueError, match="'c' and 'a' of X have no correlation"):
        mvarray.correlation(frame[["a", "c"]], missing="pairwise")
    with pytest.raises(ValueError, match=r"0 and 1 of X in problem \[0\] are observed together in"):
        mvarray.covariance([[[1, NAN], [2, 3], [NAN, 5]]], missing="pairwise")
    with pytest.raises(ValueError, match="Column 1 of X is observed in too few rows"):
        mvarray.covariance([[1, NAN], [2, 3]], missing="pairwise")
    with pytest.raises(ValueError, match=r'missing="drop".*missing="pairwise".*missing="ml"'):
        mvarray.mean(frame)
    with pytest.raises(ValueError, match="cannot give spearman"):
        mvarray.correlation(frame, method="spearman", missing="ml")
    with pytest.raises(ValueError, match="method must be one of"):
        mvarray.correlation(frame, method="kendall")


def test_shrinkage_must_be_a_number():
    X = with_gaps(40, 3)
    _, S, R = by_pandas(X)
    found = mvarray.covariance(X, missing="pairwise", shrinkage=0.25)
    assert_allclose(found, 0.75 * S + 0.25 * np.trace(S) / 3 * np.eye(3))
    for method in ("pearson", "spearman"):
        R = pd.DataFrame(X).corr(method)
        found = mvarray.correlation(X, missing="pairwise", method=method, shrinkage=0.25)
        assert_allclose(found, 0.75 * R + 0.25 * np.eye(3))
        with pytest.raises(ValueError, match="as a number"):
            mvarray.correlation(X, missing="pairwise", method=method, shrinkage="oas")


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
def test_gradients(missing):
    given = with_gaps(14, 3)
    given[np.isnan(given[:, 1]), 0] += 1e4 * (missing == "pairwise")
    X = torch.from_numpy(given).requires_grad_()
    weights = torch.linspace(1, 2, 14, dtype=torch.float64).requires_grad_()
    known, gaps = X.detach().nan_to_num().requires_grad_(), X.isnan()

    def summaries(X, w):
        X = torch.where(gaps, NAN, X)
        mean, S, R = (f(X, sample_weight=w, missing=missing) for f in SUMMARIES)
        return mean, S[:, 1], R

    assert torch.autograd.gradcheck(summaries, (known, weights), fast_mode=True)
    mvarray.correlation(X, missing=missing).sum().backward()
    assert not X.grad[gaps].any()
    with pytest.raises(ValueError, match="No gradients"):
        mvarray.covariance(X, missing="ml")
