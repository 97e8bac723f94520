"""What people keep with ``pickle`` and ``joblib.dump``.

The files and their answers on iris were written by release 030b8ed.
"""

import json
import pickle
import re
import shutil
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

import mvarray
from tests.support.datasets import iris
from tests.support.programs import ROOT, run_python

FOLDER = Path(__file__).parent / "pickles-030b8ed"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
ESTIMATORS = sorted(path.stem for path in FOLDER.glob("*.joblib"))
RESULTS = sorted(path.stem for path in FOLDER.glob("*.pickle"))
X = iris()[0]


def assert_answers(model, answers):
    for method in answers.keys() & {"predict", "predict_proba", "transform", "score_samples"}:
        assert_allclose(getattr(model, method)(X[::30]), answers[method], atol=1e-9)


def released_result(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_released_estimator_opens(name):
    model = joblib.load(FOLDER / f"{name}.joblib")
    assert type(model) is getattr(mvarray, name)
    assert_answers(model, ANSWERS[name])
    assert set(dir(model)) >= vars(clone(model).fit(X)).keys()
    if hasattr(model, "partial_fit"):
        expected = ANSWERS[name]["transform after partial_fit"]
        assert_allclose(model.partial_fit(X[:50]).transform(X[::30]), expected, atol=1e-9)


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_result_opens(name):
    result = released_result(name)
    assert type(result).__name__ == name.partition("-")[0]
    assert_answers(result, ANSWERS[name])
    for field, expected in ANSWERS[name]["fields"].items():
        assert_equal(getattr(result, field), expected)


@pytest.mark.parametrize("name", ESTIMATORS + RESULTS)
def test_a_new_pickle_names_no_private_module(name):
    kept = released_result(name) if name in RESULTS else joblib.load(FOLDER / f"{name}.joblib")
    assert not re.search(rb"mvarray[.a-z]*_", pickle.dumps(kept, protocol=0))


def test_released_pickles_open_after_their_modules_have_moved(tmp_path):
    shutil.copytree(ROOT / "mvarray", tmp_path / "mvarray", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "mvarray/cluster/_kmeans").rename(tmp_path / "mvarray/cluster/_moved")
    for path in tmp_path.rglob("*.py"):
        path.write_text(path.read_text().replace("._kmeans", "._moved"))
    program = f"""
        import joblib
        model = joblib.load({str(FOLDER / "KMeans.joblib")!r})
        print(model.fit.__wrapped__.__module__, model.predict({X[::30].tolist()}).tolist())
    """
    expected = f"mvarray.cluster._moved.estimators.kmeans {ANSWERS['KMeans']['predict']}"
    assert run_python(program, cwd=tmp_path) == expected


@pytest.mark.parametrize("name", RESULTS)
def test_results_compare_by_value(name):
    result, twin = released_result(name), released_result(name)
    assert (result == twin, result != twin) == (True, False)
    assert len({result, twin}) == 1
    assert (result == object(), result != object()) == (False, True)


def test_results_differ_by_values_shapes_and_libraries(backend):
    def fit(rows, k):
        return mvarray.kmeans(backend.array(rows), k, random_state=0)

    assert fit(X, 3) == fit(X, 3)
    assert fit(X, 3) not in (fit(X + 1, 3), fit(X, 2), mvarray.pca(X))
    if backend.library != "numpy":
        assert fit(X, 3) != mvarray.kmeans(X, 3, random_state=0)
    assert mvarray.eigh(backend.array(X[:4].T @ X[:4])) != mvarray.eigh(backend.array(X.T @ X))
