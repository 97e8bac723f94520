"""Gaps, mixed units and the tables that a study needs, against pandas, SciPy and R."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn import cluster, decomposition, mixture
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import mvarray
from tests.support.programs import ROOT

WINE = load_wine(as_frame=True).data
RNG = np.random.default_rng(0)
GROUPS = np.arange(90) % 3
WHOLE = pd.DataFrame(8 * np.eye(3)[GROUPS].repeat(2, axis=1) + RNG.normal(size=(90, 6)))
WHOLE.columns = list("abcdef")
GAPPY = WHOLE.copy()
GAPPY.iloc[[3, 10], 0] = GAPPY.iloc[20, 3] = GAPPY.iloc[5] = np.nan
INCOMPLETE, EMPTY = [3, 5, 10, 20], [5]
KEEPING = {"kmeans": "pairwise", "gmm": "ml", "hclust": "pairwise", "pca": "ml", "factor": "ml"}
CLUSTERING = ["kmeans", "gmm", "hclust"]


@pytest.fixture(autouse=True)
def files(cli):
    WINE.to_csv("wine.csv", index=False)
    GAPPY.to_csv("gaps.csv", index_label="id")


def counts(summary):
    return summary["n_complete"], summary["n_partial"], summary["n_dropped"]


def count_for(command):
    return "-k 2:3" if command in CLUSTERING else "-k 1:2"


@pytest.mark.parametrize("command", KEEPING)
def test_dropping_is_fitting_the_complete_rows(cli, command):
    GAPPY.dropna().to_csv("complete.csv", index_label="id")
    expected = cli.json(f"{command} complete.csv {count_for(command)} --out expected.csv")
    line = f"{command} gaps.csv {count_for(command)} --missing drop --out out.csv --save model"
    summary = cli.json(line)
    assert (counts(summary), summary["k"]) == ((86, 0, 4), expected["k"])
    out = pd.read_csv("out.csv", index_col="id")
    assert list(out.index) == list(range(90))
    assert_allclose(out.drop(INCOMPLETE), pd.read_csv("expected.csv", index_col="id"), atol=1e-8)
    assert re.fullmatch(r"3(,-1)?,*", Path("out.csv").read_text().splitlines()[4])

    assert counts(cli.json("predict model gaps.csv --out again.csv")) == (86, 0, 4)
    assert_allclose(pd.read_csv("again.csv", index_col="id"), out, atol=1e-8)
    assert "--missing drop" in cli.error("predict model gaps.csv --missing raise")
    assert counts(cli.json(f"predict model gaps.csv --missing {KEEPING[command]}")) == (86, 3, 1)


@pytest.mark.parametrize(("command", "missing"), KEEPING.items())
def test_incomplete_rows_are_used_and_empty_ones_get_nothing(cli, command, missing):
    run = cli(f"{command} gaps.csv {count_for(command)} --missing {missing} --out out.parquet")
    assert "Rows: 86 complete, 3 partly used, 1 dropped" in run.out, run.err
    out = pd.read_parquet("out.parquet")
    if command in CLUSTERING:
        assert out["cluster"][5] == -1
        assert adjusted_rand_score(out["cluster"].drop(EMPTY), np.delete(GROUPS, EMPTY)) == 1
    for name in set(out) - {"id", "cluster"}:
        assert list(np.flatnonzero(out[name].isna())) == EMPTY


def test_pairwise_components_are_those_of_pandas(cli):
    summary = cli.json("pca gaps.csv -k 2 --missing pairwise --out out.npy")
    assert_allclose(summary["explained_variance"], np.linalg.eigvalsh(GAPPY.cov())[:-3:-1])
    assert list(np.flatnonzero(np.isnan(np.load("out.npy")[:, 0]))) == EMPTY


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kmeans gaps.csv", "--missing drop to use the complete rows, or --missing pairwise to"),
        ("gmm gaps.csv", "--missing drop to use the complete rows, or --missing ml for"),
        ("dedupe gaps.csv --threshold 0.1", "Drop the row or replace the value.\n"),
        ("kmeans gaps.csv -k 87 --missing drop", "86 complete rows, which is too few"),
        (
            "kmeans gaps.csv -k 2 --missing pairwise --metric cosine",
            "--missing pairwise cannot go with --metric cosine.",
        ),
        ("factor gaps.csv --missing ml --correlation spearman", "give --missing pairwise or drop"),
        ("factor wine.csv -k 2 --correlation polychoric", "or give --correlation spearman."),
        ("pca wine.csv --loadings wine.csv", "would overwrite the data"),
        ("kmeans wine.csv --centers centers.txt", "must end in one of"),
    ],
)
def test_errors_name_flags(cli, line, message):
    assert message in cli.error(line)


@pytest.mark.parametrize(
    "flags", ["--missing pairwise", "--noise -1", "--dpi 300", "--dpi 0 --plot x.png"]
)
def test_wrong_flags(cli, flags):
    assert flags.split()[0] in cli.error(f"gmm wine.csv {flags}", code=2)


def test_a_table_with_no_complete_row(cli):
    Path("x.csv").write_text("a,b\n1,\n,2\n")
    assert "no complete row. Leave out" in cli.error("kmeans x.csv --missing drop")


def test_rows_with_no_distance_can_be_found(cli):
    Path("x.csv").write_text("id,a,b\np,1,2\nq,,\nr,1,\ns,,2\nt,4,4\n")
    error = cli.error("hclust x.csv -k 2 --missing pairwise")
    assert "Rows 2 and 3 of the data" in error
    assert error.endswith("from 0, after any header: in column 'id' these have 'r' and 's'.\n")


def test_a_mean_of_no_values_is_an_empty_cell(cli):
    Path("x.csv").write_text("a,b\n1,\n2,\n9,4\n9,5\n")
    for suffix in ("csv", "json", "npy"):
        summary = cli.json(f"hclust x.csv -k 2 --missing pairwise --centers c.{suffix}")
    assert sorted(summary["centers"]) == [[1.5, None], [9, 4.5]]
    assert ",2,1.5,\n" in Path("c.csv").read_text()
    assert '"b": null' in Path("c.json").read_text()
    assert_array_equal(np.load("c.npy"), np.array(summary["centers"], float))


def test_warnings_come_before_the_error_that_they_explain(cli):
    Path("x.csv").write_text("a,b\n1,\n2,\n3,4\n")
    run = cli("kmeans x.csv -k 2 --missing drop")
    *_, warning, error = run.err.splitlines()
    assert run.code == 1
    assert warning.startswith("mvarray: warning: column 'b' has values in only 1 of 3 rows")
    assert error.startswith("mvarray: error: x.csv has 1 complete row")


@pytest.mark.parametrize("command", CLUSTERING)
def test_standardize_is_stored_and_centres_keep_their_units(cli, command):
    flags = "-k 3 --covariance diag" if command == "gmm" else "-k 3"
    mixed = WHOLE.assign(income=RNG.normal(4e4, 1e4, 90))
    mixed.to_csv("mixed.csv", index=False)
    (warning,) = cli.json(f"{command} mixed.csv -k 1")["warnings"]
    assert "column 'income' holds over 99.9% of the variance" in warning
    assert "--standardize" in warning

    line = f"{command} mixed.csv {flags} --standardize"
    run = cli(f"{line} --out out.npy --centers centers.csv --save model")
    labels = np.load("out.npy")
    assert (run.err, adjusted_rand_score(labels, GROUPS)) == ("", 1)
    means = mixed.groupby(labels).mean()
    table = pd.read_csv("centers.csv", index_col="cluster")
    assert list(table.pop("size")) == [30] * 3
    assert_allclose(table, means, atol=1e-6)
    assert_allclose(cli.json(line)["centers"], means, atol=1e-6)
    printed = re.search(r"^income +(.*)", run.out, re.M)[1].split()
    assert_allclose(np.array(printed[:3], float), means["income"], atol=1e-3)

    mixed[:7].to_csv("new.csv", index=False)
    cli.json("predict model new.csv --out new.npy")
    assert_array_equal(np.load("new.npy"), labels[:7])


def test_standardised_k_means_is_scikit_learns(cli):
    expected = cluster.KMeans(3, n_init=10, random_state=0).fit(scale(WINE))
    summary = cli.json("kmeans wine.csv -k 2:4 --standardize")
    assert summary["inertia"] == pytest.approx(expected.inertia_)


def test_a_tree_with_gaps_is_scipys_of_the_shared_coordinates(cli):
    from scipy.spatial.distance import squareform
    from sklearn.metrics.pairwise import nan_euclidean_distances

    distances = squareform(nan_euclidean_distances(GAPPY.drop(EMPTY)), checks=False)
    expected = hierarchy.fcluster(hierarchy.linkage(distances, "average"), 9, "maxclust")
    cli.json("hclust gaps.csv -k 9 --method average --missing pairwise --out out.npy")
    assert adjusted_rand_score(np.delete(np.load("out.npy"), EMPTY), expected) == 1


def test_noise_and_the_prior(cli):
    far = pd.DataFrame([[60.0] * 6, [-50.0, 50] * 3], columns=list(WHOLE))
    pd.concat([WHOLE, far]).to_csv("x.csv", index=False)
    summary = cli.json("gmm --noise x.csv -k 3 --covariance diag --out out.csv")
    assert (summary["sizes"], summary["n_noise"], counts(summary)) == ([30] * 3, 2, (92, 0, 0))
    assert summary["noise_weight"] == pytest.approx(2 / 92, abs=1e-3)
    assert_allclose(pd.read_csv("out.csv")[-2:], [[-1, 1]] * 2)
    cli.json("gmm --prior x.csv -k 1 --covariance auto --noise 1e9 --save model")
    assert (mvarray.load("model").prior, mvarray.load("model").noise) == ("default", 1e9)


def test_a_mixture_is_not_left_on_a_plateau(cli):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=(1600, 1)), rng.normal(size=(400, 1)) + 2.5]
    np.save("x.npy", x)
    start = {"weights_init": [0.8, 0.2], "means_init": [[0], [2.5]]}
    expected = mixture.GaussianMixture(2, tol=1e-9, max_iter=999, random_state=0, **start).fit(x)
    found = cli.json("gmm x.npy -k 2")["centers"]
    assert_allclose(np.sort(found, axis=0), expected.means_, atol=0.02)


@pytest.mark.parametrize(("k", "most_rows"), [("2", 400), ("1:2", 300)])
def test_a_mixture_does_not_cut_across_long_clusters(cli, monkeypatch, k, most_rows):
    monkeypatch.setattr("mvarray.cli._mixtures.MOST_ROWS_TO_CHOOSE_BY", most_rows)
    y = np.arange(400) % 2
    np.save(
        "x.npy", np.random.default_rng(0).normal(size=(400, 2)) * [10, 0.3] + np.c_[0 * y, 3 * y]
    )
    cli.json(f"gmm x.npy -k {k} --out out.npy")
    assert adjusted_rand_score(np.load("out.npy"), y) == 1


def test_loadings_are_written_with_names_as_text(cli):
    names = ["=1+1", "@b", "größe", *WINE.columns[3:]]
    WINE.set_axis(names, axis=1).to_csv("x.csv", index=False)
    expected = decomposition.PCA(2).fit(WINE)
    for suffix in ("csv", "json"):
        summary = cli.json(f"pca x.csv -k 2 --loadings loadings.{suffix}")
    assert_allclose(summary["explained_variance"], expected.explained_variance_)
    table, records = pd.read_csv("loadings.csv"), json.loads(Path("loadings.json").read_text())
    assert list(table.pop("variable")[:3]) == ["'=1+1", "'@b", "größe"]
    assert [record.pop("variable") for record in records] == names
    for found in (table, pd.DataFrame(records)):
        assert_allclose(found, expected.components_.T * expected.explained_variance_**0.5)


def test_centres_keep_the_names_of_the_variables(cli):
    Path("x.csv").write_text("size,=a\n1,2\n2,2\n8,9\n9,9\n")
    for suffix in ("tsv", "npy"):
        cli.json(f"hclust x.csv -k 2 --centres centers.{suffix}")
    assert Path("centers.tsv").read_text().split("\n")[0] == "cluster\tcluster_size\tsize\t'=a"
    assert sorted(np.load("centers.npy").tolist()) == [[1.5, 2], [8.5, 9]]


def test_ordinal_factors_are_psychs(cli):
    folder = ROOT / "tests/decomposition"
    fit = json.loads((folder / "r_factors.json").read_text())["polychoric"]["minres"]
    checks = json.loads((folder / "r_bfi_checks.json").read_text())["polychoric"]
    line = "factor --columns A1:O5 -k 5 --method minres --correlation polychoric"
    summary = cli.json(f"{line} --missing pairwise", str(ROOT / "examples/data/bfi.csv"))
    found = [summary[key] for key in ("rmsea", "tli", "bic", "kmo", "bartlett_chi2")]
    expected = [fit["rmsea"][0], fit["tli"], fit["bic"], checks["kmo"], checks["chi2"]]
    assert_allclose(found, expected, rtol=1e-3)  # psych finds each polychoric one to 1e-4


@pytest.mark.parametrize("table", [WINE[:9], WINE.assign(twice=2 * WINE["ash"])])
def test_a_singular_table_only_lacks_the_checks(cli, table):
    table.to_csv("x.csv", index=False)
    summary = cli.json("factor x.csv -k 2 --method minres")
    assert [summary[key] for key in ("kmo", "bartlett_chi2", "rmsea")] == [None] * 3
    assert "No KMO or Bartlett's test: they need" in cli("factor x.csv -k 2").out


def test_common_factor_analysis_finds_correlated_factors(cli):
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal(np.zeros(3), 0.7 + 0.3 * np.eye(3), 1000)
    np.save("x.npy", 0.6 * factors.repeat(4, axis=1) + 0.8 * rng.normal(size=(1000, 12)))
    assert cli.json("factor x.npy")["k"] == 1
    assert cli.json("factor x.npy --parallel factors")["k"] == 3


def test_the_picture_has_profiles_and_the_dots_asked_for(cli):
    from matplotlib.image import imread

    cli.json("kmeans gaps.csv -k 3 --missing drop --plot x.png --dpi 20")
    assert imread("x.png").shape[:2] == (96, 2 * 128)
