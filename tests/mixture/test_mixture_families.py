import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import poisson
from sklearn.exceptions import ConvergenceWarning

from mvarray import VonMisesFisher, fit_mixture
from mvarray_backends.arrays import namespace
from tests.mixture.mixture_helpers import assert_close, unconverged_allowed


@pytest.fixture(scope="module")
def page():
    """The names that the examples of the docs page define."""
    text = (Path(__file__).parents[2] / "docs" / "mixtures.md").read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


@pytest.fixture(scope="module")
def family(page):
    return page["Poisson"]()


def counts(seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=200)
    return rng.poisson(np.array([[2, 9], [5, 4]])[labels]).astype(float), labels


def log_factorials(X):
    return -poisson.logpmf(X, 1).sum(axis=-1) - X.shape[-1]


def test_the_documented_family_recovers_its_rates(page):
    rates = page["counted"].parameters
    np.testing.assert_allclose(rates[np.argsort(rates[:, 0])], page["rates"], rtol=0.1)


def test_matches_the_textbook_iteration(backend, family):
    X, labels = counts()
    weights = np.arange(200) % 3
    repeated, shares = X.repeat(weights, axis=0), np.eye(2)[labels.repeat(weights)]
    history = []
    for _ in range(5):
        mixing, rates = shares.mean(axis=0), shares.T @ repeated / shares.sum(axis=0)[:, None]
        terms = np.log(mixing) + poisson.logpmf(repeated[:, None], rates).sum(axis=2)
        shares = softmax(terms, axis=1)
        history.append((logsumexp(terms, axis=1) + log_factorials(repeated)).sum())

    options = {"init_labels": labels.tolist(), "sample_weight": weights.tolist(), "tol": 0}
    with unconverged_allowed():
        result = fit_mixture(backend.array(X), 2, family=family, max_iter=4, **options)
    assert_close(backend, result.weights, mixing)
    assert_close(backend, result.parameters, rates)
    assert_close(backend, result.history, np.array(history[1:]))
    assert_close(backend, result.predict_proba(backend.array(repeated)), shares)
    assert_close(backend, result.bic, 5 * np.log(len(repeated)) - 2 * history[-1])
    assert_close(backend, result.predict(backend.array(X)), result.labels, 0, 0)


def test_batches_restarts_and_given_parameters(backend, family):
    X = backend.array(np.stack([counts(seed)[0] for seed in range(3)]))
    found = fit_mixture(X, 2, family=family, n_init=2, tol=1e-5, random_state=0)
    assert found.parameters.shape == (3, 2, 2)
    start = {"weights_init": found.weights, "parameters_init": found.parameters}
    again = fit_mixture(X, 2, family=family, **start)
    alone = fit_mixture(X[1, ...], 2, family=family, **{n: v[1, ...] for n, v in start.items()})
    assert backend.host(again.n_iter).tolist() == [2, 2, 2]
    assert_close(backend, again.parameters[1, ...], alone.parameters)
    assert_close(backend, again.score(X) * 200, again.log_likelihood)


def test_an_empty_component_is_reported_and_finite(backend, family):
    X, labels = counts()
    with pytest.warns(ConvergenceWarning, match="Component 2 is empty"):
        result = fit_mixture(backend.array(X), 3, family=family, init_labels=labels.tolist())
    assert np.isfinite(backend.host(result.parameters)).all()
    assert backend.host(result.weights)[2] == 0


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("log_density", lambda X, _: X[:, :, 0], r"log_density\(\) must return shape"),
        ("log_density", lambda X, _: namespace(X).full_like(X, np.nan), "log-likelihood is nan"),
        ("log_density", lambda X, _: namespace(X).full_like(X, -np.inf), "log-likelihood is -inf"),
        ("statistics", lambda X, *_: X, r"statistics\(\) must return"),
        ("maximize", lambda *_: {"rates": 1}, r"maximize\(\) must return"),
    ],
)
def test_a_faulty_family_is_named(backend, family, method, broken, message):
    faulty = type("Faulty", (type(family),), {method: staticmethod(broken)})()
    with pytest.raises(ValueError, match=message):
        fit_mixture(backend.array(counts()[0]), 2, family=faulty, random_state=0)


def test_misuse_is_named(family):
    X, labels = counts()
    with pytest.raises(TypeError, match="instance of a MixtureFamily"):
        fit_mixture(X, 2, family=VonMisesFisher)
    with pytest.raises(ValueError, match="not both"):
        fit_mixture(X, 2, family=family, init_labels=labels, parameters_init=np.ones((2, 2)))
    with pytest.raises(ValueError, match="parameters_init must have shape"):
        fit_mixture(X, 2, family=family, parameters_init=np.ones((3, 2)))
    with pytest.raises(NotImplementedError, match=r"Poisson\.sample"):
        fit_mixture(X, 1, family=family).sample()
