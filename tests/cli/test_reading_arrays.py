"""Binary files: .npy, .npz, safetensors and Parquet."""

import decimal
import gzip
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from safetensors.numpy import save_file

from mvarray.data._formats.dataset import Request
from mvarray.data._formats.reading import read_dataset

X = np.array([[1.5, 2], [3, -4], [0.25, 6]], np.float32)
IDS = ["007", "008", "009"]

pytestmark = pytest.mark.usefixtures("cli")


def read(path, **options):
    return read_dataset(path, Request(**options))


def test_npy_is_mapped_whatever_its_name():
    np.save("x.npy", X)
    data = read(str(Path("x.npy").rename("x.DAT")))
    assert isinstance(data.values, np.memmap)
    assert_array_equal(data.values, X, strict=True)


@pytest.mark.parametrize(
    "array", [np.asfortranarray(X), X.astype(">f8"), X.astype("f2"), X > 1, X[:, 0]]
)
def test_odd_npy_files_are_clustered(cli, array):
    np.save("x.npy", array)
    values = array.astype(float)
    expected = ((values - values.mean(axis=0)) ** 2).sum()
    assert cli.json("kmeans x.npy -k 1")["inertia"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((2, 2, 2)), "has shape (2, 2, 2)"),
        (np.zeros((0, 2)), "has shape (0, 2)"),
        (X.astype(complex), "has type complex128"),
        (X.astype(str), "has type <U"),
        (X.astype(object), "holds Python objects"),
        (np.where(X == 6, np.nan, X), "NaN (a missing value) at row 2, column 1"),
    ],
)
def test_unusable_npy_files(cli, array, message):
    np.save("x.npy", array)
    error = cli.error("kmeans x.npy -k 1")
    assert message in error
    assert error.count("x.npy") == 1


def test_npz_gives_its_matrix_and_identifiers():
    np.savez_compressed("x.npz", vectors=X, ids=IDS, version=3)
    data = read("x.npz")
    assert_array_equal(data.values, X, strict=True)
    assert (data.columns, data.identifiers["ids"].tolist()) == (("vectors",), IDS)


@pytest.mark.parametrize("name", ["x.npz", "x.safetensors"])
def test_one_of_several_matrices_must_be_named(cli, name):
    np.savez("x.npz", a=X, b=2 * X)
    save_file({"a": X, "b": 2 * X}, "x.safetensors")
    assert "name one array with --columns. The file has a, b" in cli.error(f"pca {name}")
    assert_array_equal(read(name, columns=("b",)).values, 2 * X)


def test_bfloat16_is_widened():
    import torch
    from safetensors.torch import save_file

    save_file({"x": torch.tensor(X).bfloat16(), "ids": torch.arange(3)}, "x.safetensors")
    data = read("x.safetensors")
    assert_array_equal(data.values, X, strict=True)
    assert data.identifiers["ids"].tolist() == [0, 1, 2]


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(cli):
    objects = np.array([Tripwire()] * 3)
    np.save("x.npy", objects)
    np.savez("x.npz", x=objects)
    np.savez("ids.npz", x=X, ids=objects)
    Path("x.pkl").write_bytes(pickle.dumps(Tripwire()))
    assert "Python objects" in cli.error("pca x.npy")
    assert "Python objects" in cli.error("pca x.npz")
    assert "is a pickle" in cli.error("pca x.pkl")
    assert "not an mvarray model" in cli.error("predict x.pkl ids.npz")
    assert "'ids', which is pickled" in cli.json("pca ids.npz")["warnings"][0]
    assert not Path("unpickled").exists()


def test_parquet_columns():
    frame = pd.DataFrame({"name": IDS, "a": X[:, 0], "b": X[:, 1], "item_id": [5, 6, 7]})
    frame.set_axis([9, 4, 7]).to_parquet("x.parquet")
    data = read("x.parquet")
    assert_array_equal(data.values, X, strict=True)
    assert (data.columns, data.named) == (("a", "b"), True)
    assert list(data.identifiers) == ["name", "item_id", "__index_level_0__"]


def test_parquet_decimals_and_booleans():
    pq.write_table(pa.table({"a": [decimal.Decimal("1.25")], "b": [True]}), "x.parquet")
    assert_array_equal(read("x.parquet").values, [[1.25]])
    assert_array_equal(read("x.parquet", columns=("b,a",)).values, [[1, 1.25]])


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda item: pa.list_(item, 2)])
def test_parquet_embeddings(kind):
    columns = {"doc": IDS, "year": [1, 5, 2], "vector": pa.array(X.tolist(), kind(pa.float32()))}
    pq.write_table(pa.table(columns), "x.parquet", row_group_size=2)
    data = read("x.parquet")
    assert_array_equal(data.values, X, strict=True)
    assert (data.columns, list(data.identifiers)) == (("vector",), ["doc", "year"])


def test_embeddings_that_polars_wrote():
    pl.DataFrame({"doc": IDS, "vector": X}).write_parquet("x.parquet")
    assert_array_equal(read("x.parquet").values, X, strict=True)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [[1.0, 2], [3.0]]}, "'v' has 1 numbers in row 1, but 2 in row 0"),
        ({"v": [[1.0, 2], None]}, "row 1, column 'v' has a missing value"),
        ({"v": [[1.0, 2], [3, None]]}, "row 1, column 'v' has a missing value"),
        ({"v": [[1.0], [2.0]], "w": [[1.0], [2.0]]}, "Name one of v, w with --columns"),
        ({"a": [1, 2], "b": [3, None]}, "row 1, column 'b' has a missing value"),
        ({"a": [1, 2], "b": [3, np.nan]}, "at row 1, column 'b'"),
        ({"a": ["x", "y"]}, "no column of numbers"),
        ({"a": []}, "no rows"),
    ],
)
def test_unusable_parquet_files(cli, columns, message):
    pq.write_table(pa.table(columns), "x.parquet")
    assert message in cli.error("kmeans x.parquet -k 1")


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.safetensors", "x.parquet"])
def test_a_truncated_file_is_called_so(cli, name):
    np.save("x.npy", X)
    np.savez("x.npz", X)
    save_file({"x": X}, "x.safetensors")
    pq.write_table(pa.table({"a": X[:, 0]}), "x.parquet")
    Path(name).write_bytes(Path(name).read_bytes()[:-10])
    assert "truncated or damaged" in cli.error(f"pca {name}")


def test_other_files_are_recognised(cli):
    Path("x.gz").write_bytes(gzip.compress(b"a,b\n1,2\n"))
    with zipfile.ZipFile("x.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "is compressed" in cli.error("pca x.gz")
    assert "a spreadsheet" in cli.error("pca x.xlsx")
    assert "a folder" in cli.error("pca .")
    assert "absent.csv: No such file" in cli.error("pca absent.csv")
