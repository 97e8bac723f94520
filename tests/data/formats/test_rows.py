"""A read gives checked rows that know their file and their columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvarray
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset

X = np.array([[1.5, 2], [3, -4], [0.25, 6]])


def rows(path):
    return read_dataset(str(path), ReadOptions()).rows


@pytest.mark.parametrize(
    ("name", "write", "column_names"),
    [
        ("x.csv", pd.DataFrame(X, columns=["a", "b"]).to_csv, ("a", "b")),
        ("x.csv", pd.DataFrame(X, columns=["x0", "x1"]).to_csv, ("x0", "x1")),
        ("x.csv", lambda path: np.savetxt(path, X), None),
        ("x.parquet", pd.DataFrame(X, columns=["a", "b"]).to_parquet, ("a", "b")),
        ("x.npz", lambda path: np.savez(path, vectors=X), None),
        ("x.npy", lambda path: np.save(path, X), None),
        ("x.npy", lambda path: np.save(path, X.astype(">f8")), None),
    ],
)
def test_rows_can_be_fitted(tmp_path, name, write, column_names):
    write(path := tmp_path / name)
    assert rows(path).column_names == column_names
    assert_allclose(mvarray.pca(rows(path), 1).mean, X.mean(axis=0), rtol=1e-14)


def test_the_other_byte_order_is_not_loaded(tmp_path):
    np.save(tmp_path / "x.npy", X.astype(">f8"))
    assert rows(tmp_path / "x.npy").resident() is None


def test_a_bad_value_is_named_by_file_and_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"a": [1, 2], "b": [3, np.inf]}).to_parquet("x.parquet")
    with pytest.raises(ValueError, match=r"^x\.parquet contains infinity at row 1, column 'b'"):
        rows(Path("x.parquet"))
