import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import mvarray
from mvarray.data._storage.model_files import _ESTIMATORS
from tests.support.datasets import iris
from tests.support.fits import ESTIMATORS, X, row_methods

ALL = {**ESTIMATORS, "AgglomerativeClustering": lambda: mvarray.AgglomerativeClustering(4)}
HERE = Path(__file__).parent
SAMPLES = {
    f"{path.parent.name}/{name}": answers
    for path in sorted(HERE.glob("format-*/answers.json"))
    for name, answers in json.loads(path.read_text()).items()
}


def public_attributes(model):
    return {
        name: dataclasses.asdict(value) if dataclasses.is_dataclass(value) else value
        for name, value in vars(model).items()
        if not name.startswith("_")
    }


@pytest.fixture
def saved(tmp_path):
    mvarray.save(ALL["KMeans"]().fit(X), tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, **changes):
    with safetensors.safe_open(path, "np") as file:
        metadata = file.metadata()
    safetensors.numpy.save_file(safetensors.numpy.load_file(path), path, metadata | changes)


@pytest.mark.parametrize("name", ALL)
def test_everything_comes_back(name, tmp_path):
    frame = pd.DataFrame(X, columns=["=a", "b\n", "ç", '"d"', "007", ""])
    model = ALL[name]().fit(frame)
    if hasattr(model, "transform"):
        model.set_output(transform="pandas")
    mvarray.save(model, tmp_path / "model")
    loaded = mvarray.load(tmp_path / "model")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert_equal(public_attributes(loaded), public_attributes(model))
    if hasattr(model, "partial_fit"):
        model, loaded = model.partial_fit(frame[:99]), loaded.partial_fit(frame[:99])
    for method in row_methods(model):
        expected, found = (getattr(own, method)(frame) for own in (model, loaded))
        assert type(found) is type(expected)
        assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ALL)
def test_moves_between_backends(backend, name, tmp_path):
    host, rows = X[:120].astype(float), backend.array(X[:120], float)
    on_host = ALL[name]().fit(host)
    mvarray.save(on_host, tmp_path / "there")
    there = mvarray.load(tmp_path / "there", like=rows)
    mvarray.save(there, tmp_path / "back")
    back = mvarray.load(tmp_path / "back")
    for method in row_methods(on_host):
        expected = getattr(on_host, method)(host)
        assert_allclose(
            backend.host(getattr(there, method)(rows)), expected, atol=backend.tolerance(1e-9, 1e-3)
        )
        assert_allclose(getattr(back, method)(host), expected, atol=backend.tolerance(1e-9, 1e-3))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, np.int64])
def test_an_unfitted_model_keeps_its_random_state(make, tmp_path):
    model = mvarray.KMeans(9, random_state=make(5))
    mvarray.save(model, tmp_path / "model")
    assert_array_equal(mvarray.load(tmp_path / "model").fit(X).labels_, model.fit(X).labels_)


def load_sample(sample):
    return mvarray.load(HERE / f"{sample}.safetensors")


@pytest.mark.parametrize("sample", SAMPLES)
def test_samples_still_open(sample):
    """Each file and its answers on iris were written by the first release that could."""
    model, name = load_sample(sample), Path(sample).name
    if name == "Pipeline":
        assert list(model.named_steps) == ["reduce", "skip", "kmeans"]
    else:
        assert set(dir(model)) >= vars(ALL[name]().fit(iris()[0])).keys()
    assert SAMPLES[sample]
    for method, expected in SAMPLES[sample].items():
        assert_allclose(getattr(model, method)(iris()[0][::30]), expected, atol=1e-9)


def test_every_estimator_has_a_sample():
    assert {Path(sample).name for sample in SAMPLES} == {*_ESTIMATORS, "Pipeline"}


def test_a_sample_keeps_its_sparse_graph():
    graph = load_sample("format-2/AgglomerativeClustering").connectivity
    assert type(graph).__name__ == "csr_array"
    assert_array_equal(graph.toarray(), np.eye(15, k=1, dtype=bool), strict=True)


def test_a_sample_goes_on_from_the_rows_that_it_has_seen():
    rows = iris()[0]
    model = load_sample("format-2/IncrementalPCA").partial_fit(rows[1::2])
    assert_allclose(model.mean_, rows.mean(axis=0))
    assert_allclose(model.explained_variance_, np.linalg.eigvalsh(np.cov(rows.T))[:1:-1])


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_a_truncated_file(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(ValueError, match="model is truncated, or is not an mvarray model"):
        mvarray.load(saved)


def test_a_damaged_file(saved):
    saved.write_bytes(saved.read_bytes()[:-1] + b"\x7f")
    with pytest.raises(ValueError, match="damaged: its checksum is wrong"):
        mvarray.load(saved)


def test_a_foreign_file(saved):
    safetensors.numpy.save_file({"weight": X}, saved)
    with pytest.raises(ValueError, match="a safetensors file, but not an mvarray model"):
        mvarray.load(saved)


def test_a_newer_file(saved):
    rewrite(saved, format_version="3")
    with pytest.raises(ValueError, match=r"format version 3, which is newer.*Upgrade"):
        mvarray.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    with pytest.raises(TypeError, match=r"parameters\.init is a function, which only pickle"):
        mvarray.save(mvarray.KMeans(init=lambda X, k, random_state: X[:k]), saved)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        mvarray.save(mvarray.KMeans(), saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_only_estimators_are_saved(tmp_path):
    with pytest.raises(TypeError, match="takes one of mvarray's estimators"):
        mvarray.save(mvarray.kmeans(X, 2), tmp_path / "model")
