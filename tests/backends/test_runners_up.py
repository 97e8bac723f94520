"""Lists of runners-up change no tree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy

import mvarray
from mvarray_backends import settings
from mvarray_backends.cpu import agglomeration, merging, runners_up, slot_ranges
from tests.support.trees import normal

N, RNG = 150, np.random.default_rng(0)
DISTINCT = {
    "plain": normal(N, 14),
    "hubs": normal(N, 40) * np.linspace(0.1, 2, N)[:, None],
    "tight far clusters": normal(N, 14) + 1e7 * (np.arange(N) % 3)[:, None],
    "unlike lengths": normal(N, 14) * np.logspace(-8, 8, N)[:, None],
    "fewer rows than a list holds": normal(4, 14),
}
TIED = {
    "counts": RNG.integers(3, size=(N, 14)) / 3,
    "copies": normal(60, 14)[RNG.geometric(0.05, size=N) % 60],
}


@pytest.fixture
def build(monkeypatch):
    """Trees from centres, with short lists and small tiles or with no lists."""
    for name, value in {"_LEAST_NUMBERS": 0, "_LENGTH": 5, "_SIDE": 37}.items():
        monkeypatch.setattr(runners_up, name, value)
    for name in ("_LEAST_TASK_WORK", "_LEAST_TASK_NUMBERS"):
        monkeypatch.setattr(runners_up, name, 500)
    monkeypatch.setattr(merging, "_MOST_NUMBERS_IN_ROUND", 0)
    monkeypatch.setattr("mvarray.cluster._hierarchy.linkage.fits_in_memory", lambda *_: False)
    searches, search = [], runners_up.RunnersUp.search
    monkeypatch.setattr(runners_up.RunnersUp, "search", lambda *a: searches.append(1) or search(*a))

    def build(X, method, *, with_lists=True, **options):
        searches.clear()
        monkeypatch.setattr(runners_up, "_LEAST_COLUMNS", 0 if with_lists else np.inf)
        with settings.using(always_compile=True, n_threads=2):
            Z = mvarray.linkage(X, method, **options)
        assert bool(searches) == with_lists
        return Z

    return build


@pytest.mark.parametrize("case", DISTINCT)
@pytest.mark.parametrize("method", ["single", "ward"])
def test_trees_are_scipys(build, case, method):
    X = DISTINCT[case]
    assert_allclose(build(X, method), hierarchy.linkage(X, method), rtol=1e-8)


@pytest.mark.parametrize("case", [*TIED, "hubs", "tight far clusters"])
@pytest.mark.parametrize("method", ["single", "ward"])
def test_ties_fall_as_they_do_without_lists(build, case, method):
    X = (TIED | DISTINCT)[case].astype(np.float32)
    Z = build(X, method)
    assert_array_equal(Z, build(X, method, with_lists=False))
    if method == "single" or case == "copies":  # whose heights do not depend on how ties fall
        assert_allclose(hierarchy.cophenet(Z), hierarchy.cophenet(hierarchy.linkage(X, method)))


def test_weights_are_repeated_rows(build):
    X, counts = DISTINCT["hubs"], 2 + np.arange(N) % 7
    expected = hierarchy.linkage(np.repeat(X, counts, axis=0), "ward")[1 - N :, 2]
    assert_allclose(build(X, "ward", sample_weight=counts)[:, 2], expected, rtol=1e-10)


@pytest.mark.parametrize("method", ["single", "ward"])
def test_long_searches_are_cut_so_that_ctrl_c_is_seen(build, monkeypatch, method):
    monkeypatch.setattr(slot_ranges, "_MOST_TASK_WORK", 1)
    monkeypatch.setattr(runners_up, "_SPANS_PER_THREAD", 1)
    monkeypatch.setattr(runners_up, "_COPIED_BYTES", 0)
    monkeypatch.setattr(runners_up, "_LENGTH", 2)
    parts, run_tasks = [], runners_up.run_tasks

    def noting_parts(work, tasks):
        if work.__name__ == "scan":
            parts.append(len({part for _, part in tasks}))
        return run_tasks(work, tasks)

    monkeypatch.setattr(runners_up, "run_tasks", noting_parts)
    X = DISTINCT["plain"]
    assert_allclose(build(X, method), hierarchy.linkage(X, method), rtol=1e-8)
    assert set(parts) == {slot_ranges._MOST_PARTS}


def test_steps_on_a_matrix_may_be_cut_anywhere(monkeypatch):
    monkeypatch.setattr(agglomeration, "_LEAST_TASK_ENTRIES", 300)
    monkeypatch.setattr(merging, "_MOST_CLUSTERS_IN_ROUND", 0)
    X = DISTINCT["plain"]
    with settings.using(always_compile=True, n_threads=3):
        assert_allclose(mvarray.linkage(X, "average"), hierarchy.linkage(X, "average"), rtol=1e-10)
