"""Binary files: .npy, .npz, safetensors and Parquet."""

import decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset

X = np.array([[1.5, 2], [3, -4], [0.25, 6]], np.float32)
IDS = ["007", "008", "009"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return read_dataset(path, ReadOptions(**options))


def test_npy_is_mapped_whatever_its_name():
    np.save("x.npy", X)
    data = read(str(Path("x.npy").rename("x.DAT")))
    assert isinstance(data.values, np.memmap)
    assert_array_equal(data.values, X, strict=True)


def test_npz_gives_its_matrix_and_identifiers():
    np.savez_compressed("x.npz", vectors=X, ids=IDS, version=3)
    data = read("x.npz")
    assert_array_equal(data.values, X, strict=True)
    assert (data.columns, data.identifiers["ids"].tolist()) == (("vectors",), IDS)


def test_bfloat16_is_widened():
    import torch
    from safetensors.torch import save_file

    save_file({"x": torch.tensor(X).bfloat16(), "ids": torch.arange(3)}, "x.safetensors")
    data = read("x.safetensors")
    assert_array_equal(data.values, X, strict=True)
    assert data.identifiers["ids"].tolist() == [0, 1, 2]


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


def test_text_may_begin_as_parquet_does():
    Path("x.csv").write_text("PAR1,PAR2\n1,2\n4,3\n")
    assert read("x.csv").columns == ("PAR1", "PAR2")
    with pytest.raises(ValueError, match="Parquet file is truncated"):
        read(str(Path("x.csv").rename("x.parquet")))
