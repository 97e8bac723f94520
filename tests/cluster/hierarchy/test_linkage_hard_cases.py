import itertools
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import pairwise_distances

import mvarray
from mvarray.cluster._hierarchy import centers, matrix, objects
from mvarray_backends import memory, settings
from mvarray_backends.portable import partners
from tests.support.trees import METHODS, NO_MATRIX, assert_same_tree, normal, tree

TIED = np.random.default_rng(0).integers(0, 3, (40, 3))
both_stores = pytest.mark.parametrize("working_memory", [256, NO_MATRIX])


@pytest.mark.parametrize("method", ["single", "average", "ward", "centroid"])
@both_stores
def test_tight_clusters_far_from_the_origin_and_each_other(backend, method, working_memory):
    X = (normal(42, 4) + 1e4 * np.repeat([[1], [-1], [2.5]], 14, axis=0)).astype(np.float32)
    with mvarray.config(working_memory=working_memory):
        assert_same_tree(tree(backend, X, method), hierarchy.linkage(X, method), backend)


@pytest.mark.costly
@pytest.mark.parametrize("unit", [1e-30, 1e30])
@both_stores
def test_units(backend, unit, working_memory):
    X = (normal(40, 3) * unit).astype(np.float32)
    with mvarray.config(working_memory=working_memory):
        for method in ("single", "ward"):
            expected = hierarchy.linkage(X, method)
            assert_same_tree(tree(backend, X, method), expected, backend)
            assert_same_tree(tree(backend, pdist(X), method), expected, backend)


def test_float64_at_its_limits():
    X = normal(20, 3)
    expected = hierarchy.linkage(X, "ward")
    for unit in (1e-300, 1e300):
        assert_allclose(mvarray.linkage(X * unit, "ward"), expected * [1, 1, unit, 1])
    with pytest.raises(ValueError, match="heights of the tree overflow"):
        mvarray.linkage(X * 1e300, "average", "sqeuclidean")


def test_narrow_types(backend):
    X = np.random.default_rng(0).uniform(0, 255, (30, 8))
    for narrow in [X.astype(np.uint8), *([X.astype(np.float16)] if backend.has_float16 else [])]:
        for method in ("single", "ward"):
            expected = hierarchy.linkage(narrow.astype(float), method)
            assert_same_tree(tree(backend, narrow, method), expected, backend)


@pytest.mark.parametrize("method", ["complete", "average", "ward", "centroid"])
def test_a_large_matrix_keeps_the_type_of_the_data(backend, method, monkeypatch):
    monkeypatch.setattr(objects, "_MOST_OBJECTS_WIDENED", 10)
    X = normal(40, 14).astype(np.float32)
    assert_allclose(tree(backend, X, method), hierarchy.linkage(X, method), rtol=1e-5)


@pytest.mark.parametrize("method", ["single", "average"])
@both_stores
def test_zero_rows_under_cosine(backend, method, working_memory):
    X = np.abs(normal(42, 3))
    X[[4, 9]] = 0
    with mvarray.config(working_memory=working_memory):
        Z = tree(backend, X, method, "cosine")
    expected = hierarchy.linkage(np.nan_to_num(pdist(X, "cosine"), nan=1), method)
    assert_allclose(Z[:, 2], expected[:, 2], rtol=backend.tolerance(1e-9, 1e-3))


def by_the_tie_rule(D, method):
    """The textbook algorithm, with the documented order among equal pairs."""
    clusters, Z = {row: [row] for row in range(len(D))}, []

    def rank(pair):
        a, b = (clusters[node] for node in pair)
        if method == "single":
            return min((D[i, j], min(i, j), max(i, j)) for i in a for j in b)
        return (D[np.ix_(a, b)].max(), *sorted([min(a), min(b)]))

    for node in range(len(D), 2 * len(D) - 1):
        a, b = min(itertools.combinations(clusters, 2), key=rank)
        Z.append([a, b, rank((a, b))[0], len(clusters[a]) + len(clusters[b])])
        clusters[node] = clusters.pop(a) + clusters.pop(b)
    return Z


BY_RULE = {m: by_the_tie_rule(squareform(pdist(TIED)), m) for m in ("single", "complete")}


@pytest.mark.parametrize("method", BY_RULE)
def test_the_tie_rule(backend, method):
    assert_same_tree(tree(backend, TIED, method), BY_RULE[method], backend)
    assert_same_tree(tree(backend, pdist(TIED), method), BY_RULE[method], backend)


@pytest.mark.costly
@pytest.mark.parametrize("method", METHODS)
@both_stores
def test_ties_fall_alike_on_all_backends_and_cuts_are_exact(backend, method, working_memory):
    with mvarray.config(working_memory=working_memory):
        Z = tree(backend, TIED, method)
        with mvarray.config(kernels="portable"):
            expected = mvarray.linkage(TIED, method)
    assert hierarchy.is_valid_linkage(Z.astype(float), throw=True)
    if backend.has_float64:
        assert_same_tree(Z, expected, backend)
    cuts = mvarray.cut_tree(Z, range(1, 41))
    assert [len(set(labels)) for labels in cuts.T] == list(range(1, 41))


@pytest.mark.costly
@pytest.mark.parametrize("method", METHODS)
@both_stores
def test_equal_rows_join_in_order(backend, method, working_memory):
    with mvarray.config(working_memory=working_memory):
        Z = tree(backend, np.full((40, 3), 7.0), method)
    assert_array_equal(Z, [[0, 1, 0, 2]] + [[i + 2, 40 + i, 0, i + 3] for i in range(38)])


@pytest.mark.parametrize("method", METHODS)
def test_many_duplicates_merge_in_a_few_steps(method, monkeypatch):
    steps, append = [], matrix.append_merged
    monkeypatch.setattr(matrix, "append_merged", lambda *a: steps.append(1) or append(*a))
    X = normal(12, 3)[np.random.default_rng(0).integers(12, size=900)]
    with mvarray.config(kernels="portable"):
        Z = mvarray.linkage(X, method)
    assert len(steps) < 30
    assert_allclose(mvarray.linkage(X, method), Z)
    assert_allclose(
        mvarray.cophenet(Z), hierarchy.cophenet(hierarchy.linkage(X, method)), atol=1e-7
    )
    assert_allclose(Z, mvarray.linkage(pdist(X), method))


def test_a_deep_tree(backend):
    Z = mvarray.linkage(backend.array(np.arange(1500.0)[:, None] ** 2))
    assert_array_equal(backend.host(Z)[:, 2], np.arange(1, 2999, 2))
    assert backend.host(mvarray.cut_tree(Z, 3)).tolist() == [0] * 1498 + [1, 2]
    assert backend.host(mvarray.cut_tree(Z, height=2996)).tolist() == [0] * 1499 + [1]
    assert backend.host(mvarray.cophenet(Z))[1498] == 2997


N = 300
AWKWARD = {
    "chain": 1.05 ** np.arange(N)[:, None],
    "duplicates": np.repeat(normal(3, 2), N // 3, axis=0),
    "hub": np.vstack([np.diag(np.linspace(1, 1.1, N - 1)), np.zeros(N - 1)]),
    "reversed hub": np.vstack([np.zeros(N - 1), np.diag(np.linspace(2, 1, N - 1))]),
}


@pytest.mark.parametrize("shape", AWKWARD)
@pytest.mark.parametrize("method", METHODS)
def test_awkward_data_take_a_linear_number_of_searches(shape, method, monkeypatch):
    searched = []

    def counting(search, position):
        def counted(*arguments):
            searched.append(len(arguments[position]))
            return search(*arguments)

        return counted

    monkeypatch.setattr(matrix, "least_costs", counting(matrix.least_costs, 1))
    for module in (centers, partners):
        monkeypatch.setattr(module, "cheapest_partners", counting(module.cheapest_partners, 6))
    with mvarray.config(kernels="portable"):  # whose searches can be counted
        Z = mvarray.linkage(AWKWARD[shape], method)
    assert N - 1 <= sum(searched) <= 14 * N
    assert_allclose(mvarray.linkage(AWKWARD[shape], method)[:, 2], Z[:, 2], atol=1e-7)
    assert_allclose(Z[:, 2], hierarchy.linkage(AWKWARD[shape], method)[:, 2], atol=1e-7)


@pytest.mark.parametrize("method", ["single", "average", "ward"])
def test_rounds_make_many_merges(method, monkeypatch):
    calls = []
    for module, name in ((matrix, "least_costs"), (partners, "cheapest_partners")):
        search = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, search=search: calls.append(1) or search(*a))
    with mvarray.config(kernels="portable"):
        mvarray.linkage(normal(2000, 3), method)
    assert 0 < len(calls) < 200


@pytest.mark.parametrize("method", ["single", "complete", "ward"])
def test_a_search_on_an_accelerator_makes_two_host_reads(method, monkeypatch):
    counts = Counter()

    def count(owner, name, kind):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([kind]) or original(*a, **k))

    for name in ("numpy", "item", "__bool__", "__float__", "__int__"):
        count(torch.Tensor, name, "reads")
    count(torch, "nonzero", "reads")
    count(matrix, "least_costs", "searches")
    count(centers, "cheapest_partners", "searches")
    count(partners, "cheapest_partners", "searches")
    with settings.using(as_accelerator=True, working_memory=256 if method == "complete" else 0.2):
        mvarray.linkage(torch.tensor(normal(400, 3)), method)
    assert counts["searches"] < counts["reads"] <= 2 * counts["searches"] + 4


@pytest.mark.parametrize(
    ("method", "metric"),
    [(method, "euclidean") for method in ("single", "ward", "centroid", "median")]
    + [("average", "cosine"), ("single", "cityblock")],
)
def test_no_matrix_is_held_where_none_is_needed(method, metric):
    X = normal(1500, 4).astype(np.float32)
    with mvarray.config(working_memory=1):
        mvarray.linkage(X[: 1500 if method == "single" else 600], method, metric)  # to compile
        tracemalloc.start()
        mvarray.linkage(X, method, metric)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 1500**2 * 4 / 4


def test_a_matrix_that_cannot_fit_is_refused(backend, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**9)
    X = backend.array(np.zeros((70_000, 2), np.float32))
    with pytest.raises(MemoryError, match=r"complete.*70,000 rows needs 24,[\d,]+ bytes.*ward"):
        mvarray.linkage(X, "complete")
    with pytest.raises(ValueError, match=r"19,600,000,000 bytes.*bisecting_kmeans"):
        mvarray.diana(X)


def test_a_square_matrix_as_observations_warns(backend):
    with pytest.warns(hierarchy.ClusterWarning, match='metric="precomputed"') as caught:
        tree(backend, [[0, 1, 5], [1, 0, 4], [5, 4, 0]])
    assert caught[0].filename.endswith("trees.py")


def test_precomputed_matrices_may_carry_other_libraries_rounding():
    X = normal(64, 32).astype(np.float32)
    expected = hierarchy.linkage(X, "average")
    for D in (torch.cdist(torch.tensor(X), torch.tensor(X)), pairwise_distances(X)):
        assert_allclose(mvarray.linkage(D, "average", "precomputed"), expected, rtol=1e-5)


def test_odd_arrays_are_read_and_never_written(tmp_path):
    X = normal(300, 20)
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "d.npy", pdist(X))
    np.save(tmp_path / "D.npy", squareform(pdist(X)))
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "XdD"}
    tracked = torch.tensor(X, requires_grad=True)
    odd = [X[::-1].copy()[::-1], np.asfortranarray(X), X.astype(">f8"), pd.DataFrame(X), tracked]
    for method in ("single", "ward"):
        expected = hierarchy.linkage(X, method)
        for data in (*odd, mapped["X"], mapped["d"]):
            assert_allclose(mvarray.linkage(data, method), expected)
        assert_allclose(mvarray.linkage(mapped["D"], method, "precomputed"), expected)
    assert tracked.requires_grad


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0],), r"length is 2.*reshape\(-1, 1\)"),
        (([1.0, np.nan, 2.0],), "is nan at entry 1"),
        (([1.0, 2.0, -1.0],), "is -1.0 at entry 2"),
        (([[1.0, np.inf], [0.0, 0.0]],), "infinity at row 0, column 1"),
        (([[1.0], [2.0]], "nearest"), "method must be one of"),
        (([[1.0], [2.0]], "ward", "cosine"), "needs Euclidean distances"),
        (([[1.0], [2.0]], "single", "precomputed"), "must be a square matrix"),
        (([[0, 1], [2, 0]], "single", "precomputed"), "not symmetric"),
        (([[0, -1], [-1, 0]], "single", "precomputed"), "negative entries"),
        (([[[0, 1], [1, 0]], [[1, 0], [0, 1]]], "single", "precomputed"), r"\[1\]: .*diagonal"),
    ],
)
def test_errors(backend, arguments, message):
    with pytest.raises(ValueError, match=message):
        tree(backend, *arguments)
