"""Both routes of docs/survey.md, as printed, against lavaan, psych and R's k-means."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.project.test_docs import program_of
from tests.support.programs import ROOT

PAGE = ROOT / "docs/survey.md"
R = json.loads(Path(__file__).with_name("r_survey.json").read_text())
HEADS = [f"F{j}" for j in range(1, 6)]


@pytest.fixture(autouse=True)
def checkout(cli, monkeypatch):
    Path("examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("MPLBACKEND", "agg")


def aligned(loadings, expected):
    """The signed permutation that takes our factors to R's, whose loadings it must then give."""
    turn = np.linalg.lstsq(loadings, expected)[0].round()
    assert_allclose(turn @ turn.T, np.eye(5))
    assert_allclose(loadings @ turn, expected, atol=5e-4)
    return turn


def check_study(figures, loadings, factor_correlation, scores, centers, sizes):
    assert_allclose(figures[:2], [R["kmo"], R["bartlett_chi2"]], rtol=1e-5)
    assert_allclose(figures[2:], list(R["fit"].values()), rtol=5e-4)
    turn = aligned(np.asarray(loadings), R["loadings"])
    assert_allclose(turn.T @ factor_correlation @ turn, R["factor_correlation"], atol=5e-4)
    assert_allclose(np.asarray(scores)[:40] @ turn, R["first_scores"], atol=1e-3)
    # Rows on the borders of the segments make many optima that are almost the same.
    ours, theirs = np.argsort(sizes), np.argsort(R["sizes"])
    assert_allclose(np.asarray(centers)[ours] @ turn, np.array(R["centers"])[theirs], atol=0.01)
    assert_allclose(np.sort(sizes), np.sort(R["sizes"]), atol=5)


def test_in_python(capsys):
    names = {}
    exec(program_of(PAGE), names)
    fit, profile = names["fit"], names["segments"].summary()
    figures = [names["adequacy"].overall, names["sphericity"].chi2, fit.chi2, fit.rmsea, fit.tli]
    check_study(
        figures, fit.loadings, fit.factor_correlation, names["scores"], profile.means, profile.sizes
    )
    assert names["segments"].inertia_ == pytest.approx(R["inertia"], rel=1e-3)
    shown = "".join(re.findall(r"^```text\n(.*?)^```", PAGE.read_text(), re.S | re.M))
    assert set(shown.splitlines()) - set(capsys.readouterr().out.splitlines()) == {"..."}


def test_from_the_command_line(cli):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE.read_text(), re.S | re.M))
    lines = script.replace("\\\n", "").splitlines()
    fit, segments, pairwise = (cli.json(line.removeprefix("mvarray ")) for line in lines)
    assert fit["warnings"] == segments["warnings"] == pairwise["warnings"] == []
    assert (fit["n_complete"], fit["n_partial"]) == (2436, 364)
    profiles = pd.read_csv("profiles.csv")
    check_study(
        [fit[key] for key in ("kmo", "bartlett_chi2", "chi2", "rmsea", "tli")],
        pd.read_csv("loadings.csv")[HEADS],
        fit["factor_correlation"],
        pd.read_csv("scores.csv")[HEADS],
        profiles[HEADS],
        profiles["size"].to_numpy(),
    )
    assert list(pd.read_csv("segments.csv"))[1:5] == ["gender", "education", "age", "cluster"]
    expected = dict(R["pairwise"])
    aligned(pd.read_csv("minres.csv")[HEADS].to_numpy(), expected.pop("loadings"))
    assert {key: pairwise[key] for key in expected} == pytest.approx(expected, rel=5e-4)
