import shutil
import signal
import subprocess
import sys
from collections import namedtuple
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from mvarray._fitting import progress
from mvarray.cluster._kmeans.algorithms.approximate import stages
from mvarray_backends import settings
from tests.support.datasets import iris
from tests.support.programs import ENVIRONMENT

X = np.random.default_rng(0).normal(size=(150, 3))
FITS = {
    "lloyd": lambda X, **options: mvarray.kmeans(X, 6, n_init=3, tol=0, **options),
    "sample": lambda X, **options: mvarray.kmeans(X, 6, n_init=3, train_size=99, **options),
    "hartigan": lambda X, **options: mvarray.kmeans(
        X, 6, n_init=3, algorithm="hartigan", **options
    ),
    "two-level": lambda X, **options: mvarray.kmeans(
        X, 16, n_init=4, algorithm="two-level", **options
    ),
    "approximate": lambda X, **options: mvarray.kmeans(X, 5, n_init=2, algorithm="auto", **options),
    "mixture": lambda X, **options: mvarray.gaussian_mixture(
        X, 3, n_init=3, covariance_type="VVE", **options
    ),
    "noise": lambda X, **options: mvarray.gaussian_mixture(
        X, 2, n_init=2, noise=True, prior="default", tol=1e-2, **options
    ),
    "reseeded and accelerated": lambda X, **options: mvarray.gaussian_mixture(
        X, 2, init_labels=[0] * 150, covariance_type="tied", tol=1e-8, max_iter=500, **options
    ),
    "family": lambda X, **options: mvarray.fit_mixture(
        X, 3, family=mvarray.VonMisesFisher(), n_init=3, **options
    ),
}


class Killed(Exception):
    pass


@contextmanager
def killed_after(n_iterations):
    """Write at every iteration, and stop the fit after some. Yields the iterations seen."""
    record, seen = progress.Progress.record, []

    def record_then_die(self, state):
        record(self, state)
        if not self.is_stored:  # such as the k-means that finds a mixture's start
            return
        seen.append(state)
        if len(seen) == n_iterations:
            raise Killed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "_WORK_PER_WRITE", 0)
        patch.setattr(progress.Progress, "record", record_then_die)
        yield seen


def resumes_to_the_same_bits(fit, rows, host, path):
    np.random.seed(1)  # noqa: NPY002
    expected = fit(rows)
    with killed_after(None) as whole:
        np.random.seed(1)  # noqa: NPY002
        fit(rows, checkpoint=path.with_name("uninterrupted"))
    stops = [2, len(whole) // 2]
    # Only the first call has the right seed: the file must supply it afterwards.
    for seed, stop in enumerate(stops, start=1):
        np.random.seed(seed)  # noqa: NPY002
        with killed_after(stop), pytest.raises(Killed):
            fit(rows, checkpoint=path)
    with killed_after(None) as rest:
        results = [fit(rows, checkpoint=path), fit(rows, checkpoint=path)]
    assert len(rest) == len(whole) - sum(stops)
    for result in results:
        for field in ("labels", "history", "n_iter"):
            assert_array_equal(host(getattr(result, field)), host(getattr(expected, field)))


@pytest.mark.parametrize("name", FITS)
def test_every_algorithm_resumes(name, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "_MOST_EXACT_WORK", 0)
    resumes_to_the_same_bits(FITS[name], X, np.asarray, tmp_path / "progress")


@pytest.mark.parametrize("name", ["kmeans", "gaussian_mixture"])
def test_every_backend_resumes(backend, name, tmp_path):
    def fit(rows, **options):
        return getattr(mvarray, name)(rows, 3, n_init=2, **options)

    resumes_to_the_same_bits(fit, backend.array(X), backend.host, tmp_path / "progress")


@pytest.mark.parametrize("begun_on_gpu_path", [False, True])
def test_a_tied_fit_resumes_on_the_other_path(begun_on_gpu_path, tmp_path):
    """A CPU keeps the shared covariance once, and a GPU once for each component."""
    options = {"covariance_type": "tied", "n_init": 3, "init": "random", "random_state": 0}
    fit, path = partial(mvarray.gaussian_mixture, X, 3, **options), tmp_path / "progress"
    with settings.using(as_accelerator=begun_on_gpu_path), killed_after(6), pytest.raises(Killed):
        fit(checkpoint=path)
    with settings.using(as_accelerator=not begun_on_gpu_path):
        found = fit(checkpoint=path)
    assert_allclose(found.covariances, fit().covariances, rtol=0, atol=1e-12, strict=True)


def test_resumes_after_a_real_kill(tmp_path):
    program = """
import os, signal, sys, numpy as np, mvarray
X, passes = np.load(sys.argv[1]), []
def source():
    passes.append(None)
    if len(passes) == 25:
        os.kill(os.getpid(), signal.SIGKILL)
    return [X]
mvarray.kmeans(source, 6, n_init=9, random_state=0, checkpoint=sys.argv[2])
"""
    np.save(tmp_path / "X.npy", X)
    command = [sys.executable, "-c", program, tmp_path / "X.npy", tmp_path / "progress"]
    assert subprocess.run(command, env=ENVIRONMENT).returncode == -signal.SIGKILL
    options = {"n_init": 9, "random_state": 0}
    with killed_after(None) as rest:
        resumed = mvarray.KMeans(6, checkpoint=tmp_path / "progress", **options).fit(X)
    with killed_after(None) as whole:
        assert_array_equal(
            resumed.history_,
            mvarray.kmeans(X, 6, checkpoint=tmp_path / "uninterrupted", **options).history,
        )
    assert len(rest) < len(whole)


@pytest.mark.parametrize("name", ["lloyd", "mixture", "family"])
@pytest.mark.parametrize(
    ("rows", "options", "culprit"),
    [
        (np.where(np.arange(150)[:, None] == 77, np.nextafter(X, 9), X), {}, "the data"),
        (X[::-1], {}, "the data"),
        (X, {"sample_weight": np.arange(150)}, "the data"),
        (X, {"random_state": 1}, "random_state is 0 there, but 1 here"),
        (X, {"max_iter": 999}, "max_iter"),
    ],
)
def test_another_fit_is_refused(name, rows, options, culprit, tmp_path):
    FITS[name](X, random_state=0, checkpoint=tmp_path / "progress")
    with pytest.raises(ValueError, match=f"belongs to another fit: {culprit}"):
        FITS[name](rows, checkpoint=tmp_path / "progress", **{"random_state": 0, **options})


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("random_state", np.random.RandomState(1), np.random.RandomState(2)),
        ("init", lambda X, k, random_state: X[:2], lambda X, k, random_state: X[3:5]),
    ],
)
def test_another_generator_or_function_is_refused(name, first, second, tmp_path):
    mvarray.kmeans(X, 2, checkpoint=tmp_path / "progress", **{name: first})
    with pytest.raises(ValueError, match=f"belongs to another fit: {name}"):
        mvarray.kmeans(X, 2, checkpoint=tmp_path / "progress", **{name: second})


@pytest.mark.parametrize(
    ("name", "value"), [("prior", "default"), ("noise", True), ("accelerate", False)]
)
def test_a_mixture_with_another_option_is_refused(name, value, tmp_path):
    mvarray.gaussian_mixture(X, 1, checkpoint=tmp_path / "progress")
    with pytest.raises(ValueError, match=f"belongs to another fit: {name}"):
        mvarray.gaussian_mixture(X, 1, checkpoint=tmp_path / "progress", **{name: value})


class Spheres(mvarray.MixtureFamily):
    """Reads its own parameters and statistics by their fields' names."""

    Parameters = namedtuple("Parameters", "means")
    Sums = namedtuple("Sums", "first")

    def __init__(self, variance):
        self.variance = variance

    def log_density(self, X, parameters):
        return -((X[:, :, None] - parameters.means[:, None]) ** 2).sum(axis=3) / (2 * self.variance)

    def statistics(self, X, responsibilities, parameters):
        return self.Sums(responsibilities.mT @ X)

    def maximize(self, counts, statistics, parameters):
        return self.Parameters(statistics.first / counts[..., None])

    def n_parameters(self, n_components, n_features):
        return n_components * n_features


def test_a_family_gets_its_own_named_tuples_back(tmp_path):
    def fit(rows, **options):
        result = mvarray.fit_mixture(rows, 3, family=Spheres(0.3), n_init=3, tol=1e-4, **options)
        assert type(result.parameters) is Spheres.Parameters
        return result

    resumes_to_the_same_bits(fit, X, np.asarray, tmp_path / "progress")


def test_another_family_or_start_is_refused(tmp_path):
    fit = partial(mvarray.fit_mixture, X, 2, checkpoint=tmp_path / "progress")
    start, edited = Spheres.Parameters(X[:2]), Spheres(1)
    edited.log_density = lambda X, parameters: Spheres(2).log_density(X, parameters)
    fit(family=Spheres(1), parameters_init=start)
    for family, parameters, culprit in [
        (mvarray.VonMisesFisher(), None, "family is 'Spheres' there"),
        (Spheres(2), start, "the family's variance is 1 there, but 2 here"),
        (edited, start, "the family's log_density"),
        (Spheres(1), Spheres.Parameters(X[2:4]), "array 0 of parameters_init"),
        (Spheres(1), None, "array 0 of parameters_init"),
    ]:
        with pytest.raises(ValueError, match=f"belongs to another fit: {culprit}"):
            fit(family=family, parameters_init=parameters)


@pytest.mark.parametrize(
    "holding",
    [
        lambda x: (np.ones(2), x),
        lambda x: {"table": x},
        lambda x: [Spheres(x)],
        lambda x: pd.DataFrame({"a": x}),
    ],
    ids=["ragged", "dict", "objects", "frame"],
)
def test_a_family_is_compared_by_all_that_it_holds(holding, tmp_path):
    def fit(middle):
        family = Spheres(1)
        family.extra = holding(np.r_[np.zeros(5000), middle, np.zeros(5000)])
        return mvarray.fit_mixture(X, 2, family=family, checkpoint=tmp_path / "progress")

    assert_array_equal(fit(1).history, fit(1).history)
    with pytest.raises(ValueError, match="belongs to another fit: the family's extra"):
        fit(2)


def test_a_file_of_another_kind_is_never_overwritten(tmp_path):
    mvarray.save(mvarray.KMeans(), tmp_path / "model")
    with pytest.raises(ValueError, match="is an mvarray model file, but not an mvarray checkpoint"):
        mvarray.kmeans(X, 2, checkpoint=tmp_path / "model")
    FITS["lloyd"](X, checkpoint=tmp_path / "progress")
    with pytest.raises(ValueError, match="belongs to another fit"):
        FITS["mixture"](X, checkpoint=tmp_path / "progress")


@pytest.mark.parametrize("name", ["lloyd", "hartigan", "two-level", "mixture"])
def test_format_1_still_resumes(name, tmp_path):
    """Each file is a fit to iris with seed 0, stopped within its second restart."""
    path = shutil.copy(Path(__file__).parent / f"format-1/checkpoint-{name}.safetensors", tmp_path)
    resumed = FITS[name](iris()[0], random_state=0, checkpoint=path)
    assert_allclose(resumed.history[-1], FITS[name](iris()[0], random_state=0).history[-1])
