"""The examples on bundled data run, and print what other programs compute."""

import runpy
import sys

import numpy as np
from numpy.testing import assert_allclose

from tests.support.programs import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_factor_analysis(capsys):
    run("factor_analysis")
    printed = capsys.readouterr().out
    assert "finds 3 factors" in printed
    assert "on 42 degrees of freedom" in printed


def test_bootstrap_pca(capsys):
    program = run("bootstrap_pca")
    assert "PC1  44.3%" in capsys.readouterr().out
    expected = np.linalg.eigvalsh(np.corrcoef(program["samples"][999].T))[::-1][:4]
    assert_allclose(program["batch"].explained_variance[999], expected)


def test_the_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["draw_wine", str(tmp_path / "wine.png")])
    run("draw_wine")
    assert 10_000 < (tmp_path / "wine.png").stat().st_size < 150_000


def test_the_hierarchy_of_many_rows(tmp_path, monkeypatch, capsys):
    X = np.random.default_rng(0).normal(size=(400, 3))
    np.save(tmp_path / "rows.npy", X)
    monkeypatch.setattr(sys, "argv", ["hierarchy_of_many_rows", str(tmp_path / "rows.npy")])
    labels = run("hierarchy_of_many_rows")["labels"]
    within = sum(np.sum(labels == j) * X[labels == j].var(axis=0).sum() for j in range(8))
    assert f"explain {1 - within / (400 * X.var(axis=0).sum()):.1%}" in capsys.readouterr().out
