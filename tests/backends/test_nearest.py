"""Nearest centres and cluster statistics, against SciPy and against a search with no memory."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from mvarray_backends import settings
from mvarray_backends.portable.clusters import cluster_statistics
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.seeding import choose_from_pool
from mvarray_backends.portable.segments import move_centers, segment_sums
from mvarray_backends.search_state import ElkanBounds, SearchState, YinyangBounds
from tests.support.datasets import blobs
from tests.support.programs import run_python

# (rows, columns, centres): both CPU kernels, with ragged vectors, panels and tiles.
SHAPES = [(1, 1, 1), (37, 3, 5), (101, 21, 19), (53, 70, 1), (403, 67, 50), (90, 5, 700)]


def sums_by_label(X, labels, origins, weights):
    sums, totals = np.zeros(origins.shape), np.zeros(len(origins))
    np.add.at(sums, labels, weights[:, None] * (X.astype(float) - origins[labels]))
    np.add.at(totals, labels, weights)
    return sums, totals


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "p", "k"), SHAPES)
def test_nearest_center(backend, n, p, k, dtype):
    rng = np.random.default_rng(0)
    X, centers = (
        backend.array(rng.normal(size=(2, m, p)) + 1e4 * rng.integers(2, size=(2, m, 1)), dtype)
        for m in (n, k)
    )
    labels, squares = map(backend.host, nearest_center(X, centers))
    for b in range(2):
        expected = cdist(backend.host(X)[b], backend.host(centers)[b], "sqeuclidean")
        assert_allclose(squares[b], expected.min(axis=1), rtol=1e-6)
        assert_allclose(expected[np.arange(n), labels[b]], expected.min(axis=1), rtol=1e-6)


@pytest.mark.parametrize("p", [3, 70])
def test_the_first_of_equal_centres_wins(backend, p):
    rng = np.random.default_rng(0)
    X, centers = rng.integers(2, size=(200, p)), rng.integers(2, size=(60, p)).astype(float)
    labels, _ = nearest_center(backend.array(X[None]), backend.array(centers[None]))
    assert_array_equal(backend.host(labels)[0], cdist(X, centers, "sqeuclidean").argmin(axis=1))


@pytest.mark.parametrize(("n", "p", "k"), SHAPES)
def test_weighted_and_scaled_statistics(backend, n, p, k):
    rng = np.random.default_rng(0)
    X, centers = rng.normal(size=(2, n, p)), rng.normal(size=(2, k, p))
    weights, scale = rng.uniform(size=(2, 2, n))
    options = {"weights": backend.array(weights), "row_scale": backend.array(scale)}
    found = cluster_statistics(backend.array(X), backend.array(centers), **options)
    scaled = X * scale[..., None]
    squares = np.array([cdist(scaled[b], centers[b], "sqeuclidean") for b in range(2)])
    labels = squares.argmin(axis=2)
    separate = segment_sums(
        backend.array(X), backend.array(labels), backend.array(centers), **options
    )
    for b in range(2):
        expected = sums_by_label(scaled[b], labels[b], centers[b], weights[b])
        for result in (found, separate):
            assert_allclose(backend.host(result[0])[b], expected[0], atol=backend.tolerance())
            assert_allclose(backend.host(result[1])[b], expected[1], atol=backend.tolerance())
        assert_allclose(backend.host(found[2])[b], weights[b] @ squares[b].min(axis=1), rtol=1e-6)


@pytest.mark.parametrize("p", [1, 19])
def test_moved_centers(backend, p):
    rng = np.random.default_rng(0)
    centers, steps = rng.integers(-9, 9, size=(2, 2, 3, p)).astype(float)
    totals = np.array([[2, 0, 0.25], [1, 8, 0]])
    steps[totals == 0] = 0
    given = centers.astype(np.float32), steps * totals[..., None], totals
    means, shifts = map(backend.host, move_centers(*map(backend.array, given)))
    assert means.dtype == np.float32
    assert_array_equal(means, centers + steps)
    assert_array_equal(shifts, (steps**2).sum(axis=(1, 2)))


def winners_by_hand(table, closest, weights, pool, uniforms, n_steps):
    queue, winners = iter(range(2 * n_steps)), []
    thresholds = closest[pool] * uniforms
    for _ in range(n_steps):
        accepted = (place for place in queue if thresholds[place] <= closest[pool[place]])
        if len(trials := list(itertools.islice(accepted, 2))) == 2:
            winners.append(min(trials, key=lambda at: weights @ np.minimum(closest, table[at])))
            closest = np.minimum(closest, table[winners[-1]])
    return winners, closest


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("n", [5, 77])
def test_steps_from_a_pool(backend, n, is_weighted):
    rng = np.random.default_rng(0)
    X, pool = rng.integers(9, size=(3, n, 2)), rng.integers(n, size=(3, 12))
    squares = np.array([cdist(own, own, "sqeuclidean") for own in X])
    table, closest = np.take_along_axis(squares, pool[..., None], axis=1), squares[:, 0]
    weights = rng.integers(4, size=(3, n)) * 1.0 if is_weighted else np.ones((3, n))
    uniforms, steps = rng.integers(16, size=(3, 12)) / 16, np.array([6, 0, 3])
    given = backend.array(weights) if is_weighted else None
    found = choose_from_pool(*map(backend.array, (table, closest)), given, pool, uniforms, steps, 2)
    for b, (winners, lowered) in enumerate(zip(*map(backend.host, found), strict=True)):
        expected = winners_by_hand(table[b], closest[b], weights[b], pool[b], uniforms[b], steps[b])
        assert winners.tolist() == expected[0] + [-1] * (6 - len(expected[0]))
        assert_array_equal(lowered, expected[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_alone_gets_the_bits_that_it_gets_among_many(dtype):
    X = np.random.default_rng(0).normal(size=(1, 700, 101)).astype(dtype)
    together = nearest_center(X[:, 40:], X[:, :40])
    alone = nearest_center(X[:, 40:43], X[:, :40])
    assert_array_equal(alone, np.array(together)[..., :3])


@pytest.mark.parametrize("working_memory", [0.1, 256])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("p", "k"),
    [
        (2, 9),
        (16, 30),
        (70, 5),
        (40, 300),
        (130, 70),
        pytest.param(300, 100, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.parametrize("kind", ["blobs", "far", "ties"])
def test_pruning_changes_no_bit(kind, p, k, dtype, working_memory):
    rng = np.random.default_rng(p)
    X = blobs(2 * (4500 if p < 20 else 1000), p, 12, spread=1)[0].reshape(2, -1, p)
    X = {"blobs": X, "far": X + 1e4 * np.sign(X[..., :1]), "ties": np.round(X)}[kind].astype(dtype)
    centers, state, previous = X[:, :k].copy(), SearchState(), None
    with settings.using(always_compile=True, working_memory=working_memory):
        for iteration in range(9):
            pruned = cluster_statistics(X, centers, state=state)
            labels, squares = nearest_center(X, centers)
            assert_array_equal(nearest_center(X, centers, state=state), (labels, squares))
            for ours, plain in zip(pruned[:3], cluster_statistics(X, centers), strict=False):
                assert_array_equal(ours, plain)
            assert_array_equal(pruned[3] > 0, (labels != previous).any(axis=1))
            previous = labels
            steps = pruned[0] / np.maximum(pruned[1], 1)[..., None]
            # Most centres rest in some iterations, and one jumps in others.
            centers = (
                centers + steps * (rng.random((2, k, 1)) < [1, 0.2, 0][iteration % 3])
            ).astype(dtype)
            if iteration % 4 == 3:
                centers[0, rng.integers(k)] = X[0, -iteration]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["blobs", "far", "ties", "twins", "tiny"])
@pytest.mark.parametrize("share", [1, 2**-11], ids=["pairs", "groups"])
def test_products_from_blas_change_no_bit(share, kind, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1, 500, 197)) + 3 * rng.normal(size=(60, 197))[np.arange(500) % 60]
    X = {"ties": np.round(X / 4), "far": X + 1e4}.get(kind, X).astype(dtype)
    if kind == "tiny":
        X[:, ::3] *= np.sqrt(np.finfo(dtype).tiny) / 1000
    centers, state = X[:, :70].copy(), SearchState(share)
    if kind == "twins":
        centers[:, 35:] = np.nextafter(centers[:, :35], 0)
    with settings.using(always_compile=True):
        # Small moves rely on the bounds that the products left, and a large one renews them.
        for step in (0, 0.01, 0.1, 5, 0.1, 0.3):
            centers = centers + step * rng.normal(size=centers.shape).astype(dtype)
            labels, squares = nearest_center(X, centers, state=state)
            in_batch = nearest_center(X.repeat(2, axis=0), centers.repeat(2, axis=0))  # no BLAS
            assert_array_equal((labels[0], squares[0]), np.array(in_batch)[:, 0])
            exact = cdist(X[0], centers[0], "sqeuclidean").min(axis=1)
            floor = 197 * np.finfo(dtype).tiny
            assert_allclose(squares[0], exact, rtol=197 * np.finfo(dtype).eps, atol=floor)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 10_000])
@pytest.mark.parametrize(("kind", "share"), [(ElkanBounds, 1), (YinyangBounds, 2**-10)])
def test_bounds_hold_among_ties(kind, share, offset, dtype):
    """Whole numbers make every square exact, so even the ties must fall as in a full search."""
    rng = np.random.default_rng(0)
    X = 2 * rng.integers(-1, 2, (20, 259))[np.arange(300) % 20] + (rng.random((300, 259)) < 0.02)
    X = (X + offset).astype(dtype)[None]
    centers, state = X[:, rng.integers(300, size=281)], SearchState(share)
    with settings.using(always_compile=True):
        for n_moving in (0, 5, 281, 0, 40, 1, 100, 20):
            centers, moving = centers.copy(), rng.permutation(281)[:n_moving]
            centers[0, moving, rng.integers(259, size=n_moving)] += rng.choice([-1, 1], n_moving)
            centers[0, moving[:3]] = centers[0, rng.integers(281, size=moving[:3].size)]
            labels, squares = nearest_center(X, centers, state=state)
            expected = cdist(X[0], centers[0], "sqeuclidean")
            assert_array_equal(labels[0], expected.argmin(axis=1))
            assert_array_equal(squares[0], expected.min(axis=1))
            assert isinstance(state.bounds, kind)


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize("kind", ["blobs", "far", "ties"])
def test_skipping_on_an_accelerator_changes_no_label(backend, kind, dtype):
    rng = np.random.default_rng(0)
    X = 5 * blobs(600, 4, 12, spread=1)[0].reshape(2, -1, 4) + 100
    X = {"blobs": X, "far": X + 1e4 * (X[..., :1] > 100), "ties": X // 5}[kind]
    X = X.astype(int).astype(dtype) if kind == "ties" or dtype == np.uint8 else X.astype(dtype)
    centers, state = X[:, :130].astype(backend.float if dtype == np.uint8 else dtype), SearchState()
    rows = backend.array(X)
    with settings.using(as_accelerator=True, always_compile=True, kernels="portable"):
        # Those that move are as many as the last pass suggests, a few more, and far more.
        for n_moving in (0, 2, 2, 0, 9, 1, 130, 1):
            centers[:, rng.permutation(130)[:n_moving]] += rng.integers(-2, 3, (2, n_moving, 4))
            found = nearest_center(rows, backend.array(centers), state=state)
            labels, squares = map(backend.host, found)
            expected = np.array(
                [cdist(*pair, "sqeuclidean") for pair in zip(X, centers, strict=True)]
            )
            assert_array_equal(labels, expected.argmin(axis=2))
            assert_allclose(squares, expected.min(axis=2), rtol=1e-6)
            assert (backend.host(state.bounds.others) <= np.sort(expected)[..., 1]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_guess_changes_no_bit(dtype):
    X = np.round(blobs(2000, 130, 40)[0]).astype(dtype).reshape(2, -1, 130)
    centers = np.concatenate([X[:, :150], X[:, :20]], axis=1)
    with settings.using(always_compile=True):
        labels, squares = nearest_center(X, centers)
        twins = np.where(labels < 20, labels + 150, labels)
        for guess in (labels, twins, np.roll(labels, 1)):
            assert_array_equal(
                nearest_center(X, centers, state=SearchState(guess=guess)), (labels, squares)
            )


@pytest.mark.parametrize("p", [4, 80])
def test_the_bits_do_not_depend_on_the_threads(p):
    X = blobs(20_000, p, 5)[0].astype(np.float32)[None]
    results = []
    for n_threads in (1, 2, 5):
        with settings.using(always_compile=True, n_threads=n_threads):
            results.append(cluster_statistics(X, X[:, :20]))
    for first, *others in zip(*results, strict=True):
        assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}], ids=["own", "generic"])
def test_every_float16_widens_exactly(processor):
    program = """
        import numpy as np
        from mvarray_backends.cpu.compiled.halves import widen
        bits, wide = np.arange(2**16, dtype=np.uint16), np.empty(2**16, np.float32)
        widen(bits, wide)
        print(np.array_equal(wide, bits.view(np.float16).astype(np.float32), equal_nan=True))
    """
    assert run_python(program, **processor) == "True"


@pytest.mark.parametrize("p", [pytest.param(64, marks=pytest.mark.exhaustive), 128])
def test_rows_beyond_two_to_the_31_elements(tmp_path, p):
    # A sparse file: only the pages that are written take any space.
    X = np.memmap(tmp_path / "zeros", np.uint8, "w+", shape=(1, 2**31 // p + 5, p))
    X[0, -1] = 9
    labels, _ = nearest_center(X, np.array([[[0] * p, [9] * p]], float))
    assert np.flatnonzero(labels).tolist() == [X.shape[1] - 1]
