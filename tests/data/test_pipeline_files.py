import json

import numpy as np
import pandas as pd
import pytest
import safetensors
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import eye_array
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import mvarray
from mvarray.data._storage.archive import write_archive
from tests.support.datasets import iris

X = iris()[0]


def simple():
    return make_pipeline(mvarray.PCA(2), mvarray.KMeans(3, random_state=0))


def nested(**options):
    inner = Pipeline([("a.b", mvarray.PCA(3)), ("none", None), ("ç", mvarray.PCA(2, whiten=True))])
    last = mvarray.KMeans(3, random_state=0)
    return Pipeline([("reduce", inner), ("skip", "passthrough"), ("state", last)], **options)


def stored(path):
    with safetensors.safe_open(path, "np") as file:
        metadata = file.metadata()
    return metadata["format_version"], json.loads(metadata["content"])


def test_names_steps_and_outputs_come_back(tmp_path):
    frame = pd.DataFrame(X, columns=list("wxyz"))
    model = nested().set_output(transform="pandas").fit(frame)
    mvarray.save(model, tmp_path / "model")
    loaded = mvarray.load(tmp_path / "model")
    assert (type(loaded), repr(loaded)) == (Pipeline, repr(model))
    assert loaded.get_params().keys() == model.get_params().keys()
    assert (loaded["skip"], loaded["reduce"]["none"]) == ("passthrough", None)
    assert loaded.feature_names_in_.tolist() == list("wxyz")
    assert_array_equal(loaded.predict(frame), model.predict(frame))
    pd.testing.assert_frame_equal(loaded.transform(frame), model.transform(frame), check_exact=True)


def test_an_unfitted_pipeline_keeps_its_parameters(tmp_path):
    options = {"memory": str(tmp_path), "verbose": True, "transform_input": ["held_out"]}
    mvarray.save(nested(**options), tmp_path / "model")
    loaded = mvarray.load(tmp_path / "model")
    assert {name: getattr(loaded, name) for name in options} == options
    with pytest.raises(NotFittedError):
        loaded.predict(X)
    loaded.set_params(**Pipeline([]).get_params() | {"steps": loaded.steps})
    assert_array_equal(loaded.fit_predict(X), nested().fit_predict(X))


def test_every_step_moves_between_backends(backend, tmp_path):
    model, rows = nested().fit(X), backend.array(X)
    mvarray.save(model, tmp_path / "there")
    there = mvarray.load(tmp_path / "there", like=rows)
    mvarray.save(there, tmp_path / "back")
    for found in (
        backend.host(there.transform(rows)),
        mvarray.load(tmp_path / "back").transform(X),
    ):
        assert_allclose(found, model.transform(X), atol=backend.tolerance(1e-9, 1e-4))


class OwnPCA(mvarray.PCA):
    pass


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"skip": StandardScaler()}, r"step 'skip' is a sklearn\..*StandardScaler"),
        ({"reduce__none": OwnPCA()}, "step 'reduce__none' is a .*OwnPCA"),
        ({"skip": type("Pipeline", (Pipeline,), {})([])}, "step 'skip' is a .*Pipeline"),
        ({"skip": "drop"}, r"step 'skip' is a builtins\.str"),
        ({"state__init": print}, r"steps\.2\.state\.parameters\.init is a builtin_function"),
        ({"steps": [mvarray.PCA()]}, "list of pairs"),
    ],
)
def test_what_needs_pickle_is_refused_by_name(changes, message, tmp_path):
    with pytest.raises(TypeError, match=message):
        mvarray.save(nested().set_params(**changes), tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_file_has_the_lowest_version_that_holds_it(tmp_path):
    mvarray.save(simple(), tmp_path / "pipeline")
    version, content = stored(tmp_path / "pipeline")
    assert (version, content["class"]) == ("2", "Pipeline")
    mvarray.save(mvarray.AgglomerativeClustering(connectivity=eye_array(3)), tmp_path / "graph")
    assert stored(tmp_path / "graph")[0] == "2"
    mvarray.save(mvarray.PCA(), tmp_path / "single")
    version, content = stored(tmp_path / "single")
    assert (version, list(content)) == ("1", ["class", "parameters", "state"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 3}, "is damaged.*steps is no list"),
        ({"steps": ["pca", "lost"]}, r"is damaged.*steps\.1\.lost\.class"),
        ({"steps.0.pca.state": None}, "is damaged.*state is no dict"),
        ({"steps.0.pca.class": "Novel"}, "unknown model 'Novel'. Upgrade mvarray"),
        ({"steps.0.pca.parameters": {"novel": 1}}, r"\['novel'\]. Upgrade mvarray"),
        ({"parameters": {"novel": 1}}, r"\['novel'\]. Upgrade scikit-learn"),
    ],
)
def test_wrong_or_newer_content(changes, message, tmp_path):
    step = {"steps.0.pca.class": "PCA", "steps.0.pca.parameters": {}, "steps.0.pca.state": {}}
    content = {"class": "Pipeline", "parameters": {}, "steps": ["pca"], **step}
    write_archive(tmp_path / "model", "model", content | changes)
    with pytest.raises(ValueError, match=message):
        mvarray.load(tmp_path / "model")


def test_a_changed_byte_is_noticed(tmp_path):
    mvarray.save(simple().fit(X), path := tmp_path / "model")
    whole = path.read_bytes()
    for place in (whole.index(b"kmeans"), len(whole) - 1):
        changed = np.frombuffer(whole, np.uint8).copy()
        changed[place] ^= 1
        path.write_bytes(changed.tobytes())
        with pytest.raises(ValueError, match="is damaged"):
            mvarray.load(path)
