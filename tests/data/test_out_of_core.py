"""Files and sources of blocks give the result of the array in memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from tests.support.fits import ESTIMATORS, FITS, WEIGHTS, X, assert_same, row_methods

CUTS = [0, 0, 1, 250, 250, 640]


@pytest.fixture(autouse=True)
def small_blocks():
    with mvarray.config(working_memory=0.02):
        yield


def shards(folder, data=X):
    paths = [folder / f"part {i}.npy" for i in range(len(CUTS) + 1)]
    for path, part in zip(paths, np.split(data, CUTS), strict=True):
        np.save(path, part)
    return paths


def one_file(folder, data=X):
    np.save(folder / "all.npy", data)
    return str(folder / "all.npy")


class Loader:
    """Fills the same small buffer for every block, as some readers do."""

    def __iter__(self):
        buffer = np.empty((7, X.shape[1]), X.dtype)
        for part in np.split(X, 100):
            buffer[:] = part
            yield buffer


SOURCES = {
    "path": one_file,
    "other byte order": lambda folder: one_file(folder, X.astype(X.dtype.newbyteorder())),
    "shards": shards,
    "maps": lambda folder: [np.load(path, mmap_mode="r") for path in shards(folder)[2:]],
    "function": lambda _: lambda: iter(np.split(X, CUTS)),
    "iterable": lambda _: Loader(),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fit", FITS)
def test_every_fit_from_shards(fit, weighted, tmp_path):
    options = {"sample_weight": WEIGHTS} if weighted else {}
    assert_same(FITS[fit](shards(tmp_path), **options), FITS[fit](X, **options))


@pytest.mark.parametrize("source", SOURCES)
def test_every_source(source, tmp_path):
    assert_same(FITS["k-means"](SOURCES[source](tmp_path)), FITS["k-means"](X))


@pytest.mark.parametrize("fit", ["covariance", "k-means", "mixture"])
def test_blocks_of_every_backend(backend, fit):
    parts = [backend.array(part) for part in np.split(X, CUTS)]
    with mvarray.config(working_memory=0.05):
        assert_same(map(backend.host, FITS[fit](lambda: parts)), FITS[fit](X))


@pytest.mark.parametrize("algorithm", ["macqueen", "hartigan", "two-level"])
def test_the_other_algorithms_from_shards(algorithm, tmp_path):
    found, expected = (
        mvarray.kmeans(rows, 9, algorithm=algorithm, random_state=0)
        for rows in (shards(tmp_path), X)
    )
    assert_array_equal(found.labels, expected.labels)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_stream_in_and_out(name, tmp_path):
    paths = shards(tmp_path, X.astype(np.float16))
    rows = X.astype(np.float16).astype(np.float32)
    model, expected = ESTIMATORS[name]().fit(paths), ESTIMATORS[name]().fit(rows)
    assert model.score(paths) == pytest.approx(expected.score(rows), rel=1e-4)
    for method in row_methods(model):
        wanted = getattr(expected, method)(rows)
        out = np.lib.format.open_memmap(
            tmp_path / f"{method}.npy", "w+", wanted.dtype, wanted.shape
        )
        assert getattr(model, method)(paths, out=out) is out
        getattr(model, method)(rows, out=tmp_path / "new.npy")
        written = [np.load(tmp_path / file) for file in (f"{method}.npy", "new.npy")]
        assert_same([getattr(model, method)(paths), *written], [wanted] * 3)


def test_frames_as_blocks_keep_their_names():
    frames = [pd.DataFrame(part, columns=list("abcdef")) for part in np.split(X, 2)]
    assert list(mvarray.KMeans(2).fit(frames).feature_names_in_) == list("abcdef")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["PCA", "KMeans", "GaussianMixture"])
def test_memory_stays_far_below_the_data(name, tmp_path):
    rows = np.random.default_rng(0).standard_normal((60_000, 256), np.float32).astype(np.float16)
    np.save(tmp_path / "rows.npy", rows)
    options = {
        "KMeans": {"max_iter": 2},
        "GaussianMixture": {"max_iter": 2, "covariance_type": "diag", "init_params": "k-means++"},
    }
    model = ESTIMATORS[name](**options.get(name, {}))
    with mvarray.config(working_memory=8, n_threads=2):
        model.fit(rows[:20_000])  # loads the kernels
        tracemalloc.start()
        model.fit([tmp_path / "rows.npy"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < rows.nbytes / 2


def test_a_one_shot_iterator_serves_a_single_pass():
    assert_allclose(mvarray.covariance(iter(np.split(X, CUTS))), np.cov(X.T), rtol=1e-5)


@pytest.mark.parametrize("fit", ["covariance", "k-means", "mixture", "pca randomized"])
def test_a_one_shot_iterator_is_refused_by_several_passes(fit):
    with pytest.raises(ValueError, match=r"read only once.*function that returns a new iterator"):
        FITS[fit](part for part in np.split(X, CUTS))


def test_a_source_that_changes_is_refused():
    rng, spent = np.random.default_rng(0), iter([X])
    for source in (lambda: [rng.permutation(X)], lambda: spent):
        with pytest.raises(ValueError, match="gave other rows when it was read again"):
            mvarray.kmeans(source, 3)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([], "gave no rows"),
        ([X, X[:, :2]], "number of columns of block 1 of X is 2"),
        ([X, X.astype(float)], "type for arithmetic of block 1 of X is float64"),
        ([X, X[0]], r"block 1 of X has shape \(6,\)"),
        ([X, np.full((1, 6), np.nan, np.float32)], "NaN.* at row 700, column 0"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        mvarray.kmeans(lambda: blocks, 2)


@pytest.mark.parametrize("count", [699, 701])
def test_weights_must_match_the_stream(count):
    with pytest.raises(ValueError, match=f"sample_weight has {count} values, but X has"):
        mvarray.mean(lambda: [X], sample_weight=np.ones(count))


def test_bad_files_are_named(tmp_path):
    whole = tmp_path / "whole.npy"
    np.save(whole, X)
    (tmp_path / "cut.npy").write_bytes(whole.read_bytes()[:-5])
    (tmp_path / "text.npy").write_text("1,2")
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.savez(tmp_path / "several.npz", X, X)
    for name, cause in [
        ("cut.npy", "truncated"),
        ("text.npy", "not a .npy file"),
        ("objects.npy", "Python objects"),
        ("several.npz", "name one array"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            mvarray.mean([whole, tmp_path / name])


@pytest.mark.parametrize(
    ("out", "message"),
    [
        (np.empty(699, int), r"out must have shape \(700,\)"),
        (np.empty(700, bool), "cannot hold results"),
        ([0] * 700, "writable NumPy array"),
    ],
)
def test_a_bad_out_is_refused(out, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ESTIMATORS["KMeans"]().fit(X).predict(X, out=out)
