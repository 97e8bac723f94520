"""Spearman's and polychoric correlations, against R, pandas and direct integration."""

import functools
import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special

import mvarray
from mvarray.stats._ordinal.bivariate import cell_probabilities, make_grid
from mvarray_backends import memory
from tests.support.programs import ROOT

R_VALUES = json.loads((Path(__file__).parent / "r_ordinal.json").read_text())
SURVEY = pd.read_csv(ROOT / "examples" / "data" / "bfi.csv")
MIXED = SURVEY[["A1", "C2", "E3", "N4", "O5", "gender", "education"]]


def correlate(X, method, weights=None):
    return mvarray.correlation(X, sample_weight=weights, method=method, missing="pairwise")


def upper(R):
    """In R's order."""
    return R[np.tril_indices(len(R), -1)]


def answers(n_rows, levels=(2, 3, 5, 5), gaps=0.0, seed=0):
    """Related items. One of no levels is continuous."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 1)) * rng.choice([-0.7, 0.7], len(levels))
    X += rng.normal(size=X.shape)
    for column, count in enumerate(levels):
        if count:
            X[:, column] = np.digitize(X[:, column], np.linspace(-2, 2, count + 1)[1:-1])
    return np.where(rng.random(X.shape) < gaps, np.nan, X.astype(np.float32).astype(float))


def cells_of(table):
    """A table's cells as rows, and their weights."""
    table = np.asarray(table, float)
    return np.argwhere(np.ones(table.shape)).astype(float), table.ravel()


def log_cell(h, k, rho):
    """The log-probability of h[0] < x < h[1] and k[0] < y < k[1], by conditioning on x."""
    spread = np.sqrt((1 - rho) * (1 + rho))

    def log_density(x):
        low, high = (k[0] - rho * x) / spread, (k[1] - rho * x) / spread
        low, high = special.log_ndtr((low, high) if low + high < 0 else (-high, -low))
        return high + np.log(-np.expm1(low - high)) - x * x / 2

    ends = np.clip(h, -9, 9)
    steps = [x + side * spread for x in (*ends, *np.divide(k, rho)) for side in (-5, -0.1, 0.1, 5)]
    points = [x for x in steps if ends[0] < x < ends[1]]
    peak = max(map(log_density, [*ends, *points, ends.mean()]))
    area = integrate.quad(
        lambda x: np.exp(log_density(x) - peak), *ends, points=points, epsabs=0, epsrel=1e-11
    )[0]
    return peak + np.log(area / np.sqrt(2 * np.pi))


def shares_below(counts):
    return np.r_[0, np.cumsum(counts)] / np.sum(counts)


@pytest.mark.parametrize("rho", [0.01, 0.6, 0.95, 0.9999])
def test_cells_keep_their_digits_in_far_corners(rho):
    first, second = shares_below([1, 300, 499, 200]), shares_below([20, 281.01, 498.99, 199, 1])
    h, k, like = special.ndtri(first), special.ndtri(second), np.empty(0)
    logs = cell_probabilities(make_grid(first[None], second[None], like), np.arctanh([rho]))[0][0]
    expected = [[log_cell(h[i : i + 2], k[j : j + 2], rho) for j in range(5)] for i in range(4)]
    assert_allclose(logs, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.costly
def test_the_survey_matches_r(backend):
    def found(frame, method):
        R = backend.host(correlate(backend.array(frame.to_numpy(float)), method))
        assert_array_equal(R, R.T)
        assert_array_equal(R.diagonal(), 1)
        return upper(R)

    atol = backend.tolerance(1e-9, 1e-6)
    assert_allclose(found(MIXED, "spearman"), R_VALUES["spearman"][:21], atol=atol)
    assert_allclose(
        found(MIXED.assign(age=SURVEY.age), "spearman"), R_VALUES["spearman"], atol=atol
    )
    assert_allclose(found(MIXED, "polychoric"), R_VALUES["polychoric_lavaan"], atol=1e-6)


def test_all_items_match_psych_to_the_tolerance_of_its_search():
    found = upper(correlate(SURVEY.iloc[:, 1:26], "polychoric"))
    assert_allclose(found, R_VALUES["polychoric_psych"], atol=1.3e-4)


@pytest.mark.parametrize("case", R_VALUES["sparse"])
def test_empty_cells_are_left_empty(case):
    X, weights = cells_of(case["table"])
    found = correlate(X, "polychoric", weights)[0, 1]
    assert found == pytest.approx(case["lavaan"], abs=1e-6)
    assert found == pytest.approx(case["psych_uncorrected"], abs=1.3e-4)


@pytest.mark.parametrize("rho", [-0.999999, -0.5, 0, 1e-4, 0.9, 0.9999])
def test_median_splits_give_sheppards_formula(rho):
    discordant = np.arccos(rho) / np.pi
    X, weights = cells_of([[1 - discordant, discordant], [discordant, 1 - discordant]])
    assert correlate(X, "polychoric", weights)[0, 1] == pytest.approx(rho, abs=1e-10)


@functools.cache
def near_copies():
    """A table, and its estimate by direct integration."""
    table = np.diag([4000.0, 9000, 9000, 4000])
    table[0, 3] = 1
    h, k = (special.ndtri(shares_below(table.sum(axis=axis))) for axis in (1, 0))

    def loss(z):
        cells = np.argwhere(table)
        return -sum(
            table[i, j] * log_cell(h[i : i + 2], k[j : j + 2], np.tanh(z)) for i, j in cells
        )

    return table, np.tanh(optimize.minimize_scalar(loss, bounds=(2, 5), options={"xatol": 1e-6}).x)


@pytest.mark.costly
def test_one_stray_row_among_near_copies(backend):
    table, expected = near_copies()
    X, weights = map(backend.array, cells_of(table))
    found = backend.host(correlate(X, "polychoric", weights))[0, 1]
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.costly
def test_perfect_relations_give_one_and_a_warning(backend):
    x = answers(200, [5])[:, 0]
    X = np.c_[x, -x, x > 2]
    with pytest.warns(UserWarning, match="is -1 for columns 0 and 1 of X, and ±1 for 2 more"):
        R = backend.host(correlate(backend.array(X), "polychoric"))
    assert_array_equal(R, np.outer([1, -1, 1], [1, -1, 1]))


def test_an_empty_corner_gives_one_even_if_gaps_move_the_thresholds():
    X, weights = cells_of(R_VALUES["empty_corner"]["table"])
    with pytest.warns(UserWarning, match="is 1 for columns 0 and 1 of X: "):
        assert correlate(np.r_[X, [[0, np.nan]]], "polychoric", np.r_[weights, 5])[0, 1] == 1


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("levels", [(2, 3, 5, 5), (0, 3, 0, 40, 2)])
@pytest.mark.costly
def test_spearman_matches_pandas_in_a_weighted_batch(backend, levels, gaps):
    X = np.stack([answers(90, levels, gaps, seed) for seed in range(2)])
    X[..., 1] = np.nan_to_num(X[..., 1])
    weights = np.random.default_rng(0).integers(0, 4, X.shape[:2])
    with mvarray.config(working_memory=0.08):
        plain = backend.host(correlate(backend.array(X), "spearman"))
        weighted = backend.host(correlate(backend.array(X), "spearman", backend.array(weights)))
    for b in range(2):
        for found, rows in [(plain, X[b]), (weighted, X[b].repeat(weights[b], axis=0))]:
            expected = pd.DataFrame(rows).corr("spearman")
            assert_allclose(found[b], expected, atol=backend.tolerance(1e-13, 1e-6))


@pytest.mark.costly
def test_codes_weights_and_other_problems_change_nothing(backend):
    X = np.stack([answers(150, gaps=0.1), answers(150, (4, 2, 5, 3), seed=1)])
    weights = np.random.default_rng(0).integers(0, 4, X.shape[:2])
    expected = [correlate(X[b].repeat(weights[b], axis=0), "polychoric") for b in range(2)]
    recoded = np.where(weights[..., None] > 0, 1e4 + X**2 / 4, np.arange(150)[:, None])
    found = correlate(backend.array(recoded), "polychoric", backend.array(weights))
    assert_allclose(backend.host(found), expected, atol=backend.tolerance(1e-10, 1e-6))


SOURCES = {
    "stream": lambda X: lambda: iter(np.array_split(X, 7)),
    "iterator": lambda X: iter(np.array_split(X, 7)),
    "dask": lambda X: da.from_array(X, chunks=(170, -1)),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("method", "last"), [("polychoric", 6), ("spearman", 6), ("spearman", 0)])
def test_blocks_may_each_see_other_levels(source, method, last):
    X = answers(600, (2, 5, 3, last), gaps=0.1)
    X, weights = X[np.argsort(X[:, 1])], np.arange(600) % 3
    with mvarray.config(working_memory=0.02):
        found = correlate(SOURCES[source](X), method, weights)
    assert_allclose(found, correlate(X.repeat(weights, axis=0), method), atol=1e-10)


def test_columns_that_are_not_ordinal_are_named():
    with pytest.raises(ValueError, match=r"'age' of X has more than 25 distinct.*spearman"):
        correlate(SURVEY.iloc[:, 1:], "polychoric")
    with pytest.raises(ValueError, match="Column 1 of X has fractional values that never repeat"):
        correlate(answers(20, (3, 0)), "polychoric")
    rising = np.c_[np.arange(3000) % 2, np.arange(3000) // 100]
    with mvarray.config(working_memory=0.02), pytest.raises(ValueError, match="Column 1 of X has"):
        correlate(SOURCES["stream"](rising), "polychoric")


@pytest.mark.parametrize(("method", "last"), [("polychoric", 4), ("spearman", 4), ("spearman", 0)])
def test_columns_and_pairs_with_no_correlation_are_named(method, last):
    X = answers(100, (3, 3, last))
    for value in (7, np.nan):
        with pytest.raises(ValueError, match=r"Column 1 .* never observed in problem \[1\]"):
            correlate(np.stack([X, np.where([0, 1, 0], value, X)]), method)
    X[X[:, 0] != 1, 1] = np.nan
    with pytest.raises(ValueError, match="no correlation for columns 'a' and 'b' of X"):
        correlate(pd.DataFrame(X, columns=list("abc")), method)
    X[X[:, 0] == 1, 0] = np.nan
    with pytest.raises(ValueError, match="columns 0 and 1 of X: they are never observed together"):
        correlate(X, method)


def test_work_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 2**20)
    with pytest.raises(MemoryError, match="Cross-tabulating the 1,000 categories"):
        correlate(np.tile(np.arange(5.0)[:, None], 200), "polychoric")
    with pytest.raises(MemoryError, match=r"Ranking the columns of X needs .* pass a sample"):
        correlate(SOURCES["stream"](np.arange(5e5).reshape(-1, 2)), "spearman")
