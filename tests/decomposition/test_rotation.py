import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

import mvarray
from tests.decomposition.helpers import R_VALUES, WINE, aligned, alignment

LOADINGS = np.array(R_VALUES["ml"]["loadings"])
every_method = pytest.mark.parametrize(
    "method", ["varimax", "quartimax", "equamax", "promax", "oblimin"]
)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("varimax", {"loadings": R_VALUES["ml_varimax_kaiser"], "factor_correlation": np.eye(3)}),
        ("promax", R_VALUES["ml_promax"]),
        ("oblimin", R_VALUES["ml_oblimin_no_kaiser"]),
    ],
)
def test_rotations_match_r(backend, method, expected):
    atol = 1e-4
    result = mvarray.rotate(backend.array(LOADINGS), method)
    P = alignment(backend.host(result.loadings), expected["loadings"])
    assert_allclose(backend.host(result.loadings) @ P, expected["loadings"], atol=atol)
    found = P.T @ backend.host(result.factor_correlation) @ P
    assert_allclose(found, expected["factor_correlation"], atol=atol)


@pytest.mark.costly
@pytest.mark.parametrize(("method", "gamma"), [("varimax", 1), ("quartimax", 0), ("equamax", 2)])
@pytest.mark.parametrize("normalize", [None, False, True])
def test_orthomax_finds_what_a_general_optimiser_finds(backend, method, gamma, normalize):
    loadings = mvarray.pca(WINE, 4).loadings
    kaiser = method == "varimax" if normalize is None else normalize
    rows = loadings / np.linalg.norm(loadings, axis=1, keepdims=True) if kaiser else loadings

    def turn(angles):
        skew = np.zeros((4, 4))
        skew[np.triu_indices(4, 1)] = angles
        return expm(skew - skew.T)

    def loss(angles):
        squares = (rows @ turn(angles)) ** 2
        return gamma / 13 * (squares.sum(axis=0) ** 2).sum() - (squares**2).sum()

    expected = loadings @ turn(minimize(loss, np.zeros(6)).x)
    result = mvarray.rotate(backend.array(loadings), method, normalize=normalize)
    assert_allclose(aligned(backend.host(result.loadings), expected), expected, atol=1e-4)


@pytest.mark.costly
@every_method
@pytest.mark.parametrize("normalize", [False, True])
def test_the_model_is_unchanged_and_a_zero_row_stays_zero(backend, method, normalize):
    given = np.vstack([LOADINGS, np.zeros(3)])
    result = mvarray.rotate(backend.array(given), method, normalize=normalize)
    L, T, phi = map(backend.host, (result.loadings, result.rotation, result.factor_correlation))
    atol = backend.tolerance()
    assert not L[-1].any()
    assert_allclose(given @ T, L, atol=atol)
    assert_allclose(L @ phi @ L.T, given @ given.T, atol=atol)
    assert (phi.diagonal() == 1).all()
    assert (np.diff(np.diag(phi @ L.T @ L)) < 0).all()
    assert (L.max(axis=0) > -L.min(axis=0)).all()


@every_method
def test_a_start_at_a_stationary_point_still_finds_the_optimum(backend, method):
    simple = np.kron(np.eye(2), [[0.9], [0.8], [0.7]])
    start = simple @ np.array([[1, 1], [1, -1]]) / 2**0.5
    found = backend.host(mvarray.rotate(backend.array(start), method).loadings)
    assert_allclose(aligned(found, simple), simple, atol=backend.tolerance(1e-7))


@every_method
def test_batches_and_units(backend, method):
    other = np.random.default_rng(0).normal(size=LOADINGS.shape)
    together = mvarray.rotate(backend.array([LOADINGS * 1e-20, other * 1e20], np.float32), method)
    found = backend.host(together.loadings)
    assert found.dtype == np.float32
    assert_allclose(found[0] * 1e20, mvarray.rotate(LOADINGS, method).loadings, atol=1e-4)
    assert_allclose(found[1] / 1e20, mvarray.rotate(other, method).loadings, atol=1e-4)


def test_degenerate_loadings(backend):
    single = mvarray.rotate(backend.array([[-2.0], [1.0]]), "oblimin")
    assert backend.host(single.loadings).tolist() == [[2], [-1]]
    assert not backend.host(mvarray.rotate(backend.array(np.zeros((4, 2)))).loadings).any()
    with pytest.raises(ValueError, match="rank 1"):
        mvarray.rotate(backend.array(np.ones((4, 2))), "promax")


@pytest.mark.parametrize("method", ["varimax", "oblimin"])
def test_an_unfinished_rotation_warns(method):
    with pytest.warns(ConvergenceWarning, match=method):
        assert not mvarray.rotate(LOADINGS, method, max_iter=1).converged
