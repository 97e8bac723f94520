"""pandas and Polars frames, in every public function and estimator that takes data."""

import dataclasses
import datetime
import inspect
from collections.abc import Iterator

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.pipeline import make_pipeline

import mvarray

NAMES = ["alcohol", "phenols", "flavanoids", "hue", "colour"]
VALUES, LABELS = load_wine().data[::4, [0, 5, 6, 10, 9]], load_wine().target[::4]
SEED = {"random_state": 0}
# The arguments after the data, where a function needs any.
ARGUMENTS = {
    "bisecting_kmeans": ((), SEED),
    "choose_k": (([2, 3],), {"n_init": 1, **SEED}),
    "factor_analysis": ((1,), {}),
    "fclusterdata": ((3, "maxclust"), {}),
    "fit_mixture": ((2,), {"family": mvarray.VonMisesFisher(), **SEED}),
    "gaussian_mixture": ((2,), SEED),
    "kmeans": ((3,), SEED),
    "kmeans_plusplus": ((3,), SEED),
    "near_duplicates": ((0.01,), {}),
    "nearest_neighbors": ((), {"k": 2}),
    "parallel_analysis": ((), {"n_draws": 3, **SEED}),
    "representatives": ((mvarray.kmeans(VALUES, 3, **SEED),), {}),
    "select_mixture": ((2,), {"covariance_types": "EII", **SEED}),
}
ESTIMATORS = {
    "AgglomerativeClustering": lambda: mvarray.AgglomerativeClustering(2),
    "BisectingKMeans": lambda: mvarray.BisectingKMeans(2, **SEED),
    "FactorAnalysis": lambda: mvarray.FactorAnalysis(2),
    "GaussianMixture": lambda: mvarray.GaussianMixture(2, **SEED),
    "KMeans": lambda: mvarray.KMeans(2, **SEED),
    "MiniBatchKMeans": lambda: mvarray.MiniBatchKMeans(2, **SEED),
    "PCA": lambda: mvarray.PCA(2),
}
PARAMETERS = {
    name: list(inspect.signature(function).parameters)
    for name in mvarray.__all__
    if inspect.isfunction(function := getattr(mvarray, name))
}
FUNCTIONS = [name for name, parameters in PARAMETERS.items() if parameters[0] == "X"]
FUNCTIONS.remove("squareform")  # its X holds distances


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


def frame(library, **changes):
    return library.DataFrame({**dict(zip(NAMES, VALUES.T, strict=True)), **changes})


def call(name, X):
    if name in ESTIMATORS:
        model = ESTIMATORS[name]().fit(X)
        return model.predict(X) if hasattr(model, "predict") else model.transform(X)
    arguments, options = ARGUMENTS.get(name, ((LABELS,) * ("labels" in PARAMETERS[name]), {}))
    result = getattr(mvarray, name)(X, *arguments, **options)
    return list(result) if isinstance(result, Iterator) else result


def arrays_in(result):
    if dataclasses.is_dataclass(result):
        result = vars(result)
    if isinstance(result, dict | list | tuple):
        parts = result.values() if isinstance(result, dict) else result
        return [array for part in parts for array in arrays_in(part)]
    return [result] if isinstance(result, np.ndarray | np.generic | float) else []


@pytest.mark.parametrize("name", [*FUNCTIONS, *ESTIMATORS])
class TestEveryCall:
    def test_a_frame_gives_the_arrays_result(self, library, name):
        expected = arrays_in(call(name, VALUES))
        assert expected
        for found, wanted in zip(arrays_in(call(name, frame(library))), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)

    def test_a_file_gives_the_arrays_result(self, library, name, tmp_path):
        pd.DataFrame(VALUES, columns=NAMES).to_parquet(path := tmp_path / "x.parquet")
        source = path if library is pd else mvarray.open_rows(tmp_path)
        pairs = zip(arrays_in(call(name, source)), arrays_in(call(name, VALUES)), strict=True)
        for found, wanted in pairs:
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)

    def test_a_text_column_is_named(self, library, name):
        with pytest.raises(ValueError, match="Column 'grower' of X is not numeric"):
            call(name, frame(library, grower=["a"] * len(VALUES)))

    def test_a_missing_value_is_named(self, library, name):
        hue = [None if row == 3 else value for row, value in enumerate(VALUES[:, 3])]
        with pytest.raises(ValueError, match=r"missing value\) at row 3, column 'hue'"):
            call(name, frame(library, hue=hue))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_remember_and_check_names(library, name, tmp_path):
    mvarray.save(ESTIMATORS[name]().fit(frame(library)), tmp_path / "model")
    model = mvarray.load(tmp_path / "model")
    assert list(model.feature_names_in_) == NAMES
    with pytest.raises(ValueError, match="same order"):
        getattr(model, "predict", getattr(model, "transform", None))(frame(library)[NAMES[::-1]])


@pytest.mark.parametrize(
    ("name", "method"),
    [("pca", "transform"), ("factor_analysis", "transform"), ("gaussian_mixture", "predict")],
)
def test_results_remember_and_check_names(library, name, method):
    result = call(name, frame(library))
    assert result.feature_names == tuple(NAMES)
    with pytest.raises(ValueError, match="but the fit had"):
        getattr(result, method)(frame(library)[NAMES[::-1]])


@pytest.mark.parametrize("name", ["PCA", "FactorAnalysis"])
def test_summaries_show_names(library, name):
    X = frame(library, **{"a\x1b[0m": np.cos(np.arange(len(VALUES)))})
    starts = [line.split(" ")[0] for line in ESTIMATORS[name]().fit(X).summary().splitlines()]
    assert {*NAMES, r"a\x1b[0m"} <= set(starts)


@pytest.mark.parametrize("name", ["PCA", "FactorAnalysis", "KMeans", "MiniBatchKMeans"])
def test_set_output(library, name):
    X, model = frame(library), ESTIMATORS[name]().set_output(transform=library.__name__)
    if library is pd:
        X.index = [f"{row:03}" for row in range(len(X))]
    for scores in (model.fit_transform(X), model.transform(X)):
        assert isinstance(scores, library.DataFrame)
        assert list(scores.columns) == [f"{name.lower()}{j}" for j in range(2)]
        assert_allclose(scores.to_numpy(), ESTIMATORS[name]().fit_transform(VALUES), atol=1e-7)
        assert library is pl or list(scores.index) == list(X.index)


def test_names_pass_along_a_pipeline(library):
    steps = make_pipeline(mvarray.PCA(2), mvarray.KMeans(2, **SEED))
    steps.set_output(transform=library.__name__).fit(frame(library))
    assert list(steps[-1].feature_names_in_) == ["pca0", "pca1"]


def test_series_serve_as_weights_and_labels(library):
    X, weights = frame(library), LABELS + 1.0
    found = mvarray.mean(X, sample_weight=library.Series(weights))
    assert_allclose(found, np.average(VALUES, axis=0, weights=weights))
    named = library.Series([f"class {label}" for label in LABELS])
    assert mvarray.adjusted_rand_score(named, LABELS) == 1
    assert mvarray.silhouette_score(X, named) == pytest.approx(mvarray.silhouette_score(X, LABELS))


def test_frames_serve_as_square_matrices(library):
    R = np.corrcoef(VALUES.T)
    matrix = library.DataFrame(dict(zip(NAMES, R, strict=True)))
    assert_allclose(mvarray.eigvalsh(matrix), np.linalg.eigvalsh(R))
    assert mvarray.factor_analysis(matrix, 1, precomputed=True).feature_names == tuple(NAMES)
    assert_allclose(mvarray.rotate(matrix[NAMES[:2]]).loadings, mvarray.rotate(R[:, :2]).loadings)
    distances = library.DataFrame({"a": [0.0, 2], "b": [2.0, 0]})
    assert_array_equal(mvarray.squareform(distances), [2])
    assert mvarray.kmo(matrix, precomputed=True).feature_names == tuple(NAMES)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, 0], dtype="Int64"),
        pd.Series([1, 0], dtype="float64[pyarrow]"),
        pd.Series([True, False], dtype="boolean"),
        pd.Series([True, False]),
        pl.Series([1, 0], dtype=pl.Decimal(5, 2)),
        pl.Series([True, False]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_other_types_of_number(column):
    library = pd if isinstance(column, pd.Series) else pl
    assert_array_equal(mvarray.mean(library.DataFrame({"a": column, "b": [2.0, 4]})), [0.5, 3])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["1", "2"]),
        pd.Series([1, 2], dtype="category"),
        pd.Series(pd.to_datetime(["2024-01-02", "2024-01-03"], utc=True)),
        pd.Series([[1, 2], [3, 4]]),
        pl.Series(["a", "b"], dtype=pl.Categorical),
        pl.Series([datetime.date(2024, 1, 2)] * 2),
        pl.Series([[1, 2], [3, 4]]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_columns_of_other_things_are_named(column):
    library = pd if isinstance(column, pd.Series) else pl
    with pytest.raises(ValueError, match="Column 'a' of X is not numeric"):
        mvarray.mean(library.DataFrame({"a": column, "b": [2.0, 4]}))


def test_missing_values_of_nullable_types_are_named():
    for dtype in ("Int64", "boolean", "float64[pyarrow]"):
        with pytest.raises(ValueError, match="row 1, column 'a'"):
            mvarray.mean(pd.DataFrame({"a": pd.Series([1, None], dtype=dtype), "b": [2.0, 4]}))


def test_float32_stays_float32(library):
    X = library.DataFrame(dict(zip(NAMES, VALUES.T.astype(np.float32), strict=True)))
    assert mvarray.pca(X).components.dtype == np.float32


def test_a_lazy_frame_must_be_collected():
    for name in ("mean", "PCA"):
        with pytest.raises(TypeError, match=r"X\.collect\(\)"):
            call(name, frame(pl).lazy())


def test_ordered_categories_serve_the_methods_that_need_only_order():
    steps, words = np.array([0, 2, 1, 1, np.nan, 0, 2]), ["low", "middle", "high"]
    answers = [None if np.isnan(step) else words[int(step)] for step in steps]
    numbers = pd.DataFrame({"a": steps, "b": [5, 9, 5, 7, 7, 7, 5], "c": [2, 0, 0, 1, 2, 1, 2]})
    frame = numbers.assign(
        a=pd.Categorical(answers, words, ordered=True),
        b=pd.Categorical(numbers["b"], [9, 5, 7]),
        c=pd.Categorical(2 - numbers["c"], [2, 1, 0], ordered=True),
    ).set_axis([0] * 7)
    enums = pl.from_pandas(numbers).with_columns(a=pl.Series(answers, dtype=pl.Enum(words)))
    for table in (frame, enums):
        found = mvarray.correlation(table, method="spearman", missing="pairwise")
        np.testing.assert_allclose(found, numbers.corr("spearman"), atol=1e-14)
    options = {"correlation": "spearman", "missing": "drop"}
    assert mvarray.kmo(frame, **options) == mvarray.kmo(numbers, **options)
    for table, remedy in [
        (frame, r"cat\.codes\.where"),
        (frame[["b"]], r"X\['b'\]\.astype\(float\)"),
        (enums, "to_physical"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            mvarray.mean(table)
    with pytest.raises(ValueError, match="Column 'a' of X is not numeric"):
        mvarray.correlation(frame.assign(a=pd.Categorical(answers)), method="spearman")
