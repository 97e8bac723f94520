"""Each command's numbers, against scikit-learn, SciPy or known structure."""

import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn import cluster, decomposition, mixture
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import mvarray
from tests.mixture.r_mixtures import R_MIXTURES

IRIS = load_iris(as_frame=True).data.set_axis(["sl", "sw", "pl", "pw"], axis=1)
WINE = load_wine(as_frame=True).data
COMMON_KEYS = {"n_rows", "n_variables", "columns", "identifiers", "k", "warnings"}
COMMON_KEYS |= {"n_complete", "n_partial", "n_dropped"}
COMPONENT_KEYS = {"explained_variance", "explained_variance_ratio", "loadings"}
KEYS = {
    "kmeans": {"sizes", "centers", "inertia", "converged"},
    "gmm": {"sizes", "centers", "covariance", "log_likelihood", "bic", "converged"},
    "hclust": {"sizes", "centers"},
    "pca": COMPONENT_KEYS,
    "factor": COMPONENT_KEYS
    | {"communalities", "uniquenesses", "factor_correlation", "converged"}
    | {"chi2", "dof", "p_value", "rmsea", "rmsea_interval", "tli", "bic"}
    | {"kmo", "kmo_per_variable", "bartlett_chi2", "bartlett_dof", "bartlett_p_value"},
}


@pytest.fixture(autouse=True)
def files(cli):
    IRIS.assign(id=[f"{i:03}" for i in range(150)]).to_csv("iris.csv", index=False)
    WINE.to_csv("wine.csv", index=False)
    rng = np.random.default_rng(0)
    np.save("blobs.npy", np.repeat(12 * np.eye(4, 6), 50, axis=0) + rng.normal(size=(200, 6)))


def test_kmeans(cli):
    expected = cluster.KMeans(3, n_init=10, random_state=0).fit(IRIS)
    run = cli("kmeans iris.csv -k 3 --out out.csv")
    assert (run.code, run.err) == (0, "")
    assert run.out.splitlines()[:4] == [
        "iris.csv: 150 rows, 4 variables",
        "Used: sl, sw, pl, pw",
        "Identifiers, not used: id",
        "k-means with 3 clusters",
    ]
    assert "Inertia 78.8514" in run.out
    out = pd.read_csv("out.csv", dtype={"id": str})
    assert (list(out), out["id"][7]) == (["id", "cluster", "distance"], "007")
    assert adjusted_rand_score(out["cluster"], expected.labels_) == 1


def test_cosine_ignores_lengths(cli):
    np.save("x.npy", [[1, 0.1], [90, 1], [0.1, 1], [1, 90]])
    for command in ("kmeans", "hclust --linkage average"):
        cli.json(f"{command} x.npy -k 2 --metric cosine --out out.npy")
        assert adjusted_rand_score(np.load("out.npy"), [0, 0, 1, 1]) == 1


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_gmm(cli, covariance):
    expected = mixture.GaussianMixture(2, covariance_type=covariance, random_state=0).fit(IRIS)
    summary = cli.json(f"gmm iris.csv -k 2 --covariance {covariance} --out out.csv")
    assert summary["bic"] == pytest.approx(expected.bic(IRIS), rel=1e-4)
    probability = pd.read_csv("out.csv")["probability"]
    assert_allclose(probability, expected.predict_proba(IRIS).max(axis=1), atol=1e-4)


def test_gmm_chooses_the_model_that_mclust_does(cli):
    summary = cli.json("gmm iris.csv -k 1:3 --covariance auto")
    expected = R_MIXTURES["best_for_iris"]
    assert (summary["covariance"], summary["k"]) == (expected["covariance"], expected["k"])
    assert summary["bic"] == pytest.approx(expected["bic"], abs=0.01)


@pytest.mark.parametrize("linkage", ["ward", "average"])
def test_hclust(cli, linkage):
    cli.json(f"hclust wine.csv -k 4 --linkage {linkage} --out out.npy")
    expected = hierarchy.fcluster(hierarchy.linkage(WINE, linkage), 4, "maxclust")
    assert adjusted_rand_score(np.load("out.npy"), expected) == 1


@pytest.mark.parametrize("flag", ["", "--standardize"])
def test_pca(cli, flag):
    values = (WINE - WINE.mean()) / WINE.std() if flag else WINE
    expected = decomposition.PCA(2).fit(values)
    summary = cli.json(f"pca wine.csv -k 2 {flag} --out out.tsv")
    assert_allclose(summary["explained_variance_ratio"], expected.explained_variance_ratio_)
    scores = pd.read_csv("out.tsv", sep="\t")[["PC1", "PC2"]]
    assert_allclose(scores, expected.transform(values), atol=1e-7)


def test_hclust_of_standardised_columns(cli):
    cli.json("hclust wine.csv -k 3 --standardize --out out.npy --plot out.pdf")
    expected = hierarchy.fcluster(hierarchy.linkage(scale(WINE), "ward"), 3, "maxclust")
    assert adjusted_rand_score(np.load("out.npy"), expected) == 1
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")


def test_the_summary_of_many_variables_stays_short(cli):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 300))).add_prefix("v")
    wide.to_csv("wide.csv")
    lines = cli("pca wide.csv -k 3").out.splitlines()
    assert (len(lines), lines[1].endswith("v19 and 280 more")) == (5, True)


def test_factor(cli):
    expected = decomposition.FactorAnalysis(2, tol=1e-8, svd_method="lapack").fit(scale(WINE))
    summary = cli.json("factor wine.csv -k 2 --rotation promax")
    assert_allclose(summary["uniquenesses"], expected.noise_variance_, atol=2e-3)
    assert abs(summary["factor_correlation"][0][1]) > 0.05
    text = cli("factor wine.csv -k 2 --rotation none").out
    assert "unrotated" in text
    assert "\nflavanoids " in text


@pytest.mark.parametrize(
    ("line", "k"),
    [
        ("kmeans blobs.npy -k 2:6", 4),
        ("kmeans blobs.npy -k 1:3", 3),
        ("gmm blobs.npy -k 2:6 --covariance spherical", 4),
        ("hclust blobs.npy -k 2:12", 4),
        ("hclust blobs.npy -k 4:6", 4),
        ("hclust blobs.npy -k 2:4", 4),
        ("hclust blobs.npy", 4),
        ("pca blobs.npy -k 1:5", 3),
        ("pca blobs.npy -k 4:5", 4),
        ("factor wine.csv -k 1:12", 3),
    ],
)
def test_a_range_chooses_the_count(cli, line, k):
    assert cli.json(f"{line} --out chosen.csv")["k"] == k
    cli.json(f"{line} -k {k} --out fixed.csv")
    assert Path("chosen.csv").read_text() == Path("fixed.csv").read_text()


def test_the_count_is_chosen_on_a_sample_of_many_rows(cli, monkeypatch):
    monkeypatch.setattr("mvarray.cli._clustering.MOST_ROWS_TO_CHOOSE_BY", 60)
    assert cli.json("kmeans blobs.npy -k 3:5")["sizes"] == [50] * 4


@pytest.mark.parametrize("command", ["kmeans", "hclust", "pca"])
@pytest.mark.parametrize("n_rows", [2, 3, 4])
def test_the_default_range_shrinks_to_the_data(cli, command, n_rows):
    np.save("x.npy", IRIS.to_numpy()[::40][:n_rows])
    assert 2 <= cli.json(f"{command} x.npy")["k"] <= n_rows


def test_the_seed_fixes_the_result(cli):
    first, again, other = (
        cli.json(f"kmeans wine.csv -k 30 {s}") for s in ("", "--seed 0", "--seed 1")
    )
    assert first == again != other


@pytest.mark.parametrize("command", KEYS)
def test_fit_plot_save_and_predict(cli, command):
    summary = cli.json(f"{command} wine.csv -k 2:3 --save model --out fit.csv --plot fit.svg")
    assert set(summary) == COMMON_KEYS | KEYS[command]
    assert (summary["n_rows"], summary["columns"]) == (178, list(WINE))
    assert ElementTree.parse("fit.svg").getroot().tag.endswith("svg")
    assert list(mvarray.load("model").feature_names_in_) == list(WINE)

    # Columns are found by name, in any order and case, among others.
    WINE.iloc[:, ::-1].rename(columns=str.upper).assign(year=1).to_csv("new.csv", index=False)
    predicted = cli.json("predict model new.csv --out new_out.csv")
    assert (predicted["k"], predicted["identifiers"]) == (summary["k"], ["year"])
    pd.testing.assert_frame_equal(pd.read_csv("new_out.csv").iloc[:, 1:], pd.read_csv("fit.csv"))


@pytest.mark.parametrize("estimator", ["KMeans", "PCA"])
def test_predict_with_a_model_from_python(cli, estimator):
    model = getattr(mvarray, estimator)(3, random_state=0).fit(IRIS)
    mvarray.save(model, "model")
    np.save("iris.npy", IRIS)
    summary = cli.json("predict model iris.npy --out out.npy --plot out.png")
    assert "taken as sl, sw, pl, pw" in summary["warnings"][0]
    assert_allclose(np.load("out.npy"), getattr(model, "predict", model.transform)(IRIS))
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_predict_with_other_columns(cli):
    cli.json("kmeans iris.csv -k 3 --save model --out fit.npy")
    assert "the model needs 'sl', but the file has alcohol" in cli.error("predict model wine.csv")
    assert "fitted to 4 variables, but blobs.npy gives 6" in cli.error("predict model blobs.npy")
    assert "this is a model, not data" in cli.error("kmeans model")
    IRIS.set_axis(list("abcd"), axis=1).to_csv("renamed.csv")
    cli.json("predict model renamed.csv --columns a,b,c,d --out new.npy")
    assert_array_equal(np.load("new.npy"), np.load("fit.npy"))
    mvarray.save(mvarray.KMeans(), "unfitted")
    assert "never fitted" in cli.error("predict unfitted iris.csv")


@pytest.mark.parametrize("command", KEYS)
def test_another_device_gives_the_same_results(cli, command, monkeypatch):
    import torch

    def as_tensor(device, home):
        asked.append(device)
        return torch.empty(0, dtype=torch.float64)

    asked = []
    cli.json(f"{command} wine.csv -k 2:3 --out here.npy")
    monkeypatch.setattr("mvarray.cli._job.empty_on", as_tensor)
    monkeypatch.setattr("mvarray.data._rows.device.empty_on", as_tensor)
    cli.json(f"{command} wine.csv -k 2:3 --device other --out there.npy --save model")
    cli.json("predict model wine.csv --device other --out predicted.npy")
    assert set(asked) == {"other"}
    assert getattr(mvarray.load("model"), "device", None) is None
    for name in ("there.npy", "predicted.npy"):
        assert_allclose(np.load(name), np.load("here.npy"), atol=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kmeans iris.csv -k 151", "has 150 rows, which is too few for 151 clusters"),
        ("pca iris.csv -k 5", "Give -k at most 4"),
        ("factor iris.csv -k 2", "has 4 variables, which is too few for 2 factors"),
        ("hclust iris.csv --metric cosine", "give --linkage average"),
        ("gmm iris.csv --covariance round", "--covariance, unless it is auto, must be one of"),
        ("kmeans iris.csv --device nowhere", "--device='nowhere' cannot be used"),
        ("kmeans blobs.npy --id a", "no column names"),
    ],
)
def test_impossible_requests(cli, line, message):
    assert message in cli.error(line)


def test_doctor(cli, monkeypatch):
    monkeypatch.setattr("mvarray._doctor.run.ARRAY_LIBRARIES", ("numpy",))
    monkeypatch.setattr("mvarray._doctor.run.CASES", {"corner": lambda sample: sample.X[:2]})
    report = cli.json("doctor")
    assert (set(report), report["ok"]) == ({"ok", "libraries", "devices", "checks"}, True)
    monkeypatch.setattr("mvarray._doctor.run.CASES", {"corner": lambda sample: 1 / 0})
    run = cli("doctor")
    assert (run.code, run.err, "checks FAILED" in run.out) == (1, "", True)


def test_the_library_speaks_of_flags_and_columns(cli):
    Path("X").write_text("X,b,c\n1,2,5\n1,2,5\n1,7,3\n1,7,3\n")
    assert "Column 'X' of the data is" in cli.error("pca X --standardize")
    assert "fewer components, a simpler --covariance or --prior." in cli.error("gmm X")
    Path("one.csv").write_text("a,b,c\n1,5,3\n")
    assert "one.csv has one row" in cli.error("pca one.csv -k 1")
    run = cli("kmeans X -k 3")
    assert run.code == 0
    assert "mvarray: warning: " in run.err
    assert "smaller than -k (3). Possibly due to duplicate points in the data." in run.err
