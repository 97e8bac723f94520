"""What people keep with ``pickle`` and ``joblib.dump``.

The files and their answers on iris were written by release 030b8ed.
"""

import json
import pickle
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

import mvarray
from tests.support.datasets import iris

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
    assert vars(model).keys() >= vars(clone(model).fit(X)).keys()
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
