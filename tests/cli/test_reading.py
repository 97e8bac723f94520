"""Odd, damaged and unsafe files, as the command line reports them."""

import gzip
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from safetensors.numpy import save_file

from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset

X = np.array([[1.5, 2], [3, -4], [0.25, 6]], np.float32)


def read(path, **options):
    return read_dataset(path, ReadOptions(**options))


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


@pytest.mark.parametrize("name", ["x.npz", "x.safetensors"])
def test_one_of_several_matrices_must_be_named(cli, name):
    np.savez("x.npz", a=X, b=2 * X)
    save_file({"a": X, "b": 2 * X}, "x.safetensors")
    assert "name one array with --columns. The file has a, b" in cli.error(f"pca {name}")
    assert_array_equal(read(name, columns=("b",)).values, 2 * X)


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
    with zipfile.ZipFile("x.zip", "w") as archive:
        archive.writestr("x.csv", "")
    assert "is compressed" in cli.error("pca x.gz")
    assert "Unpack it" in cli.error("pca x.zip")
    assert "a folder" in cli.error("pca .")
    assert "absent.csv: No such file" in cli.error("pca absent.csv")


def test_the_readers_messages_leave_users_text_alone(cli):
    Path("my X file.csv").write_text("X,n_clusters,columns=,X (m),X (m)\n1,2,3,4,5\n5,3,1,0,2\n")
    assert cli("pca --id max_iter=", "my X file.csv").err == (
        "mvarray: warning: the header repeats names, so the later columns are called X (m)_2.\n"
        "mvarray: error: my X file.csv: --id names 'max_iter=', "
        "but the file has X, n_clusters, columns=, X (m), X (m)_2.\n"
    )
    assert cli.json("kmeans -k 1", "my X file.csv")["warnings"] == [
        "the header repeats names, so the later columns are called X (m)_2."
    ]
    np.save("my X file.npy", [[np.nan]])
    assert "error: my X file.npy contains NaN" in cli.error("pca", "my X file.npy")


def test_a_model_with_names_reads_the_other_byte_order_twice(cli):
    pd.DataFrame(X, columns=["a", "b"]).to_csv("x.csv")
    np.save("x.npy", X.astype(">f8"))
    cli.json("gmm x.csv -k 1 --save model")
    assert cli.json("predict model x.npy --out labels.csv")["sizes"] == [3]


@pytest.mark.parametrize(
    "flags", ["--na-values -99", "--na-values=-98,-99", "--na-values -98,-99 --na-values x"]
)
def test_codes_for_no_answer(cli, flags):
    Path("x.csv").write_text("a,b\n1,2\n5,4\n3,-99\n2,5\n")
    assert cli.json("pca x.csv")["warnings"][0].endswith("give --na-values=-99.")
    assert "line 4, column 'b' has a missing value ('-99')" in cli.error(f"pca {flags} x.csv")


def test_a_phrase_for_no_answer_may_hold_a_comma(cli):
    Path("x.csv").write_text('a,b\n1,2\n5,"No, thanks"\n3,1\n')
    assert "name it with --na-values" in cli.error("pca x.csv")
    assert "has a missing value" in cli.error("pca x.csv --na-values", "No, thanks")


@pytest.mark.parametrize("name", ["x.xlsx", "x.sav"])
def test_identifiers_of_a_survey_are_written_back(cli, name):
    frame = pd.DataFrame({"respondent": [101, 102, 205, 207], "wave": 1, "town": list("abcd")})
    frame = frame.assign(age=[30, 41.5, 52, 28], q1=[1, 5, 1, 5], q2=[2, 4, 1, 5])
    frame.to_excel(name, index=False) if "xlsx" in name else pyreadstat.write_sav(frame, name)
    flags = "--id wave:age --no-text" + " --sheet 1" * ("xlsx" in name)
    assert cli.json(f"kmeans {name} -k 2 --out out.csv {flags}")["columns"] == ["q1", "q2"]
    out = pd.read_csv("out.csv")
    assert out[["wave", "town", "age"]].equals(frame[["wave", "town", "age"]])
    assert out["cluster"].tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
    cli.json(f"kmeans {name} -k 2 --out out.parquet")
    assert list(map(str, pd.read_parquet("out.parquet")["respondent"])) == [
        "101",
        "102",
        "205",
        "207",
    ]


@pytest.mark.parametrize("name", ["label", "key", "source"])
def test_a_column_after_many_others_is_shown(cli, name):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 65))).add_prefix("e")
    frame.assign(**{name: [0, 1] * 4}).to_csv("x.csv", index=False)
    assert f"e19 and 46 more, among them {name}\n" in cli("kmeans x.csv -k 1").out
