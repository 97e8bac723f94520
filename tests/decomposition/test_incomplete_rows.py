"""Fitted components and factors on rows with gaps, against the textbook's dense formulas."""

import tracemalloc
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from tests.decomposition.helpers import factor_data


def with_gaps(X, share=0.3):
    """Row 0 stays complete, row 1 has nothing, row 2 one value, and two rows share a pattern."""
    gaps = np.random.default_rng(1).random(X.shape) < share
    gaps[..., 0, :], gaps[..., 1:3, :], gaps[..., 2, -1] = False, True, False
    gaps[..., 3, :] = gaps[..., -1, :]
    return np.where(gaps, np.nan, X)


def conditioned(X, mean, covariance):
    """The imputed rows, and the log-densities of the observed values."""
    filled, densities = X.astype(float), []
    for row in filled:
        seen = ~np.isnan(row)
        block, offsets = covariance[np.ix_(seen, seen)], row[seen] - mean[seen]
        solved = np.linalg.solve(block, offsets)
        densities.append(-(offsets @ solved + np.linalg.slogdet(2 * np.pi * block)[1]) / 2)
        row[~seen] = (mean + solved @ covariance[seen])[~seen]
    return filled, np.array(densities)


def probabilistic_pca(X, k, standardize=False):
    scale = X.std(axis=0, ddof=1) if standardize else np.ones(X.shape[1])
    values, vectors = np.linalg.eigh(np.cov((X / scale).T))
    if k < len(values):
        values[:-k] = values[:-k].mean()
    return X.mean(axis=0), (vectors * values) @ vectors.T * np.outer(scale, scale)


@pytest.mark.parametrize(("k", "standardize"), [(2, False), (2, True), (7, False), (8, True)])
def test_components_condition_on_the_observed_values(backend, k, standardize):
    X = factor_data(40, 8, 2) * np.linspace(1, 3, 8) + 5
    holed, atol = with_gaps(X), backend.tolerance(1e-10, 2e-4)
    filled, densities = conditioned(holed, *probabilistic_pca(X, k, standardize))
    result = mvarray.pca(backend.array(X), k, standardize=standardize, whiten=True, missing="ml")
    given = backend.array(holed)
    found = backend.host(result.impute(given))
    assert_allclose(found, filled, atol=atol)
    assert_array_equal(found[~np.isnan(holed)], backend.host(given)[~np.isnan(holed)])
    found = backend.host(result.score_samples(given))
    assert_allclose(found, densities, atol=atol)
    assert found[1] == 0
    assert found[0] == backend.host(result.score_samples(backend.array(X)))[0]
    scores, expected = (backend.host(result.transform(x)) for x in (given, backend.array(filled)))
    assert_allclose(scores, expected, atol=atol)
    assert_array_equal(scores[0], expected[0])


@pytest.mark.costly
def test_factors_condition_on_the_observed_values(backend):
    X = factor_data(200, 8, 2) + 5
    holed, atol = with_gaps(X[:20]), backend.tolerance(1e-9, 2e-4)
    result = mvarray.factor_analysis(backend.array(X), 2, rotation="varimax")
    L, psi, mean = map(backend.host, (result.loadings, result.uniquenesses, result.mean))
    model, given = replace(result._model, missing="ml"), backend.array(holed)
    filled, densities = conditioned(holed, mean, L @ L.T + np.diag(psi))
    assert_allclose(backend.host(model.impute(given)), filled, atol=atol)
    assert_allclose(backend.host(model.log_density(given)), densities, atol=atol)

    bartlett = np.full((20, 2), np.nan)
    for row, scores in zip((holed - mean) / psi**0.5, bartlett, strict=True):
        if (seen := ~np.isnan(row)).sum() >= 2:
            scores[:] = np.linalg.lstsq((L / psi[:, None] ** 0.5)[seen], row[seen])[0]
    found = model.project(given, result._bartlett_weights, unbiased=True)
    assert_allclose(backend.host(found), bartlett, atol=atol)


@pytest.mark.costly
def test_each_problem_has_its_own_gaps_and_count(backend):
    X = np.stack([factor_data(30, 6, 1, noise=0.05), factor_data(30, 6, 6, noise=3)])
    holed, atol = with_gaps(X, 0.15), backend.tolerance(1e-9, 2e-3)
    result = mvarray.pca(backend.array(X), 0.97, missing="ml")
    assert backend.host(result.n_components).tolist() == [1, 6]
    filled, densities = (
        backend.host(method(backend.array(holed)))
        for method in (result.impute, result.score_samples)
    )
    for i, k in enumerate([1, 6]):
        expected = conditioned(holed[i], *probabilistic_pca(X[i], k))
        assert_allclose(filled[i], expected[0], atol=atol)
        assert_allclose(densities[i], expected[1], atol=atol)


def test_dropped_rows_keep_their_places(backend):
    X = factor_data(30, 4, 2)
    holed = with_gaps(X, 0.1)
    complete, given = ~np.isnan(holed).any(axis=1), backend.array(holed)
    model = mvarray.PCA(2).fit(backend.array(X))
    with pytest.raises(ValueError, match=r'NaN.*row 1.*missing="ml" when fitting'):
        model.result_.transform(given)
    model.missing = "drop"
    for method in (model.transform, model.score_samples):
        found, expected = backend.host(method(given)), backend.host(method(backend.array(X)))
        assert_array_equal(found[complete], expected[complete])
        assert np.isnan(found[~complete]).all()
    assert model.score(given) == pytest.approx(expected[complete].mean(), rel=1e-6)
    restored = backend.host(model.inverse_transform(model.transform(given)))
    assert_array_equal(np.isnan(restored).all(axis=1), ~complete)
    assert np.isfinite(backend.host(model.impute(given))).all()
    with pytest.raises(ValueError, match="Every row of X has a missing value"):
        model.score(given[1:3, :])


@pytest.mark.parametrize("k", [2, 6])
@pytest.mark.costly
def test_dependent_columns_are_recovered(backend, k):
    X = factor_data(40, 6, 2, noise=0)
    holed = with_gaps(X, 0.2)
    found = backend.host(mvarray.pca(backend.array(X), k).impute(backend.array(holed)))
    mean, S = X.mean(axis=0), np.cov(X.T)
    X[1], X[2] = mean, mean + S[-1] / S[-1, -1] * (X[2, -1] - mean[-1])
    # The noise is held at the root of the rounding error.
    assert_allclose(found, X, atol=backend.tolerance(1e-6, 1e-2))


@pytest.mark.parametrize("k", [3, 6])
def test_columns_in_very_different_units(k):
    X, units = factor_data(50, 6, 2), np.array([1e7, 1e7, 1, 1, 1, 1])
    result, holed = mvarray.pca(X * units, k, missing="ml"), with_gaps(X)
    _, values, axes = np.linalg.svd((X - X.mean(axis=0)) * units / 7, full_matrices=False)
    values[k:] = np.sqrt(np.sum(values[k:] ** 2) / max(6 - k, 1))
    root = values[:, None] * axes / units
    filled, densities = conditioned(holed, X.mean(axis=0), root.T @ root)
    assert_allclose(result.impute(holed * units) / units, filled, atol=1e-6)  # 1e7 roundings
    densities -= ~np.isnan(holed) @ np.log(units)
    assert_allclose(result.score_samples(holed * units), densities, atol=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1, 1e4), (1e-25, 0), (1e17, 0)])
def test_float32_scores_keep_their_digits(backend, unit, origin):
    X = (factor_data(60, 6, 2) * unit + origin).astype(np.float32)
    holed, wide = with_gaps(X), X.astype(float)
    filled = conditioned(holed, *probabilistic_pca(wide, 2))[0]
    result = mvarray.pca(backend.array(X), 2, whiten=True, missing="ml")
    scores = backend.host(result.transform(backend.array(holed)))
    assert scores.dtype == np.float32
    assert_allclose(scores, mvarray.pca(wide, 2, whiten=True).transform(filled), atol=2e-5)


def test_wide_rows_need_no_square_matrix():
    X = factor_data(20, 5000, 2)
    result, holed = mvarray.pca(X, 2), with_gaps(X)
    tracemalloc.start()
    with mvarray.config(working_memory=2):
        filled = result.impute(holed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes + 2 * 2**20
    assert np.std((filled - X)[3:][np.isnan(holed[3:])]) < 1.1  # the noise has 1.04


@pytest.mark.parametrize("method", ["transform", "score_samples", "impute"])
def test_every_source_and_out(tmp_path, method):
    X = factor_data(300, 5, 2)
    holed, model = with_gaps(X, 0.1), mvarray.PCA(2, missing="pairwise").fit(X)
    holed[100:200] = X[100:200]
    call = getattr(model, method)
    expected = call(holed)
    np.save(tmp_path / "rows.npy", holed)
    with mvarray.config(working_memory=0.05):
        for source in (
            tmp_path / "rows.npy",
            lambda: iter(np.array_split(holed, 3)),
            da.from_array(holed, chunks=(100, -1)),
            np.ma.masked_invalid(holed),
        ):
            assert_allclose(call(source), expected, atol=1e-12)
        assert_allclose(call(holed, out=tmp_path / "out.npy"), expected, atol=1e-12)


def test_a_frame_keeps_its_labels():
    X, names = factor_data(20, 3, 1), ["a", "b", "c"]
    model = mvarray.PCA(1).fit(pd.DataFrame(X, columns=names))
    holed = pd.DataFrame(with_gaps(X), index=range(100, 120), columns=names)
    filled = conditioned(holed.to_numpy(), *probabilistic_pca(X, 1))[0]
    for fitted in (model, model.result_):
        pd.testing.assert_frame_equal(
            fitted.impute(holed), pd.DataFrame(filled, holed.index, names)
        )
    found = model.impute(pl.DataFrame(holed.to_numpy(), schema=names).fill_nan(None))
    assert found.columns == names
    assert_allclose(found.to_numpy(), filled)
    assert not np.shares_memory(model.result_.impute(X), X)


@pytest.mark.parametrize(("k", "noise"), [(2, 1), (5, 1), (2, 1e-4)])
def test_gradients_reach_the_observed_values(k, noise):
    X = factor_data(9, 5, 2, noise=noise)
    gaps = torch.from_numpy(np.isnan(with_gaps(X)))
    result = mvarray.pca(X := torch.from_numpy(X), k, missing="ml")

    def all_three(x):
        holed = torch.where(gaps, torch.nan, x)
        return result.transform(holed), result.impute(holed), result.score_samples(holed)

    assert torch.autograd.gradcheck(all_three, X.requires_grad_(), fast_mode=True)


def test_a_matrix_too_large_is_refused(monkeypatch):
    model = mvarray.PCA(1).fit(factor_data(4, 2000, 1))
    monkeypatch.setattr("mvarray_backends.memory.free_bytes", lambda like: 10**7)
    for method in (model.get_covariance, model.get_precision):
        with pytest.raises(MemoryError, match=r"2,000×2,000 .* matrix needs.*components_"):
            method()
