"""The E-step for rows with gaps, against a loop over the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import mvarray
from mvarray.data._rows.block import Block
from mvarray.stats._incomplete import patterns
from mvarray.stats._incomplete.conditionals import Conditionals, gaussians
from mvarray_backends.arrays import namespace
from mvarray_backends.portable.bins import binned_sums
from mvarray_backends.portable.inverses import definite_inverses


def definite(rng, *shape):
    roots = rng.normal(size=(*shape, 2 * shape[-1]))
    return roots @ roots.mT / shape[-1]


def test_conditionals_of_several_problems_and_components(backend, monkeypatch):
    monkeypatch.setattr(patterns, "_MOST_COPIED_ENTRIES", 4)  # so that both kinds of group occur
    rng, (b, k, n, p) = np.random.default_rng(0), (2, 3, 24, 5)
    X, means, S = rng.normal(size=(b, n, p)), rng.normal(size=(b, k, p)), definite(rng, b, k, p)
    X[rng.random(X.shape) < np.linspace(0, 1, n)[::-1, None]] = np.nan
    X[1, :4] = [0, np.nan, 1, np.nan, 2]
    densities, deviations = np.zeros((b, n, k)), np.zeros((b, n, k, p))
    spreads = np.zeros((b, k, p, p))
    for i, row, j in np.ndindex(b, n, k):
        seen, own, d = ~np.isnan(X[i, row]), S[i, j], X[i, row] - means[i, j]
        slopes = np.linalg.solve(own[seen][:, seen], own[seen]).T
        if seen.any():
            densities[i, row, j] = multivariate_normal(cov=own[seen][:, seen]).logpdf(d[seen])
        deviations[i, row, j] = slopes @ d[seen]
        spreads[i, j] += np.exp(densities[i, row, j]) * (own - slopes @ own[seen])

    model, block = gaussians(backend.array(means), backend.array(S)), Block(backend.array(X))
    xp, sums = namespace(block.values), []

    def of_tile(tile, gaps):
        given = Conditionals(tile.values, gaps, model)
        logs = given.log_densities()
        sums.append(backend.host(given.covariance_sum(xp.exp(logs))))
        return xp.permute_dims(xp.concat([logs[..., None], given.deviations], axis=3), (0, 2, 1, 3))

    with mvarray.config(working_memory=0.04):
        found = backend.host(patterns.collect_by_pattern(of_tile, block, k))
    atol = backend.tolerance(1e-12, 1e-4)
    assert len(sums) > 1
    assert_allclose(found[..., 0], densities, atol=atol)
    assert_allclose(found[..., 1:], deviations, atol=atol)
    assert_allclose(sum(sums), spreads, atol=atol)


def test_patterns_that_differ_only_in_late_columns_stay_apart():
    X = np.ones((1, 6, 300))
    X[0, [0, 2], 299], X[0, [1, 3], 70], X[0, 4, 3] = np.nan, np.nan, np.nan
    ((_, found),) = patterns.pattern_tiles(Block(X))
    (group,) = found.groups
    columns = dict(zip(found.places[0, group.rows], group.columns[group.patterns, 0], strict=True))
    assert len(group.columns) == 3
    assert columns == {0: 299, 1: 70, 2: 299, 3: 70, 4: 3}


@pytest.mark.parametrize("shape", [(2, 3, 4), (70, 1), (2, 40, 7)])
def test_definite_inverses(backend, shape):
    A = definite(np.random.default_rng(0), *shape) + np.eye(shape[-1])
    inverses, log_determinants = map(backend.host, definite_inverses(backend.array(A)))
    atol = backend.tolerance(1e-13, 1e-5)
    assert_allclose(inverses, np.linalg.inv(A), atol=atol)
    assert_allclose(log_determinants, np.linalg.slogdet(A)[1], atol=atol)
    singular = definite_inverses(backend.array(np.ones_like(A)))
    assert all(np.isfinite(backend.host(x)).all() for x in singular)


def test_binned_sums(backend):
    rng = np.random.default_rng(0)
    bins, values = rng.choice([1, 2, 5], 37), rng.integers(-9, 9, (2, 37)).astype(float)
    indices = backend.array(bins, np.int64 if backend.has_float64 else np.int32)
    found = backend.host(binned_sums(backend.array(values), indices, 7))
    assert found.tolist() == (values @ (bins[:, None] == np.arange(7))).tolist()
