"""``open_rows``, and paths as ``X``: every format, shards, and what is refused."""

import base64
import errno
import hashlib
import json
import pickle
import tempfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import save_file
from scipy.spatial.distance import cdist

import mvarray
from mvarray.data._sources import as_rows, gathered

# Multiples of 1/4, which every float type holds and every sum keeps exactly.
X = np.random.default_rng(0).integers(1, 200, (40, 4)).astype(np.float32) / 4
IDS = np.arange(100, 140)
SPARK = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(x, kind=None):
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(x.ravel()), x.shape[1])
    return pa.table({"id": np.arange(len(x)), "v": vectors.cast(kind) if kind else vectors})


def write_hdf5(path, x, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/v", data=x, **options)
        file["names"] = [f"é{i}" for i in range(len(x))]


def write_stream(path, x):
    with pa.ipc.new_stream(str(path), table(x).schema) as writer:
        writer.write_table(table(x), 7)


def write_vecs(path, x):
    Path(path).write_bytes(b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in x))


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


MAPPED = {
    "a.npy": np.save,
    "a.npz": lambda path, x: np.savez(path, v=x, id=np.arange(len(x))),
    "fortran.npz": lambda path, x: np.savez(path, np.asfortranarray(x)),
    "a.safetensors": lambda path, x: save_file({"v": x}, path),
    "a.fvecs": write_vecs,
    "a.fbin": lambda path, x: Path(path).write_bytes(np.int32(x.shape).tobytes() + x.tobytes()),
    "a.h5": write_hdf5,
    "a.arrow": lambda path, x: pyarrow.feather.write_feather(table(x), path, "uncompressed"),
    "a.pt": lambda path, x: torch.save(torch.tensor(x, requires_grad=True), path),
}
WRITERS = MAPPED | {
    "swapped.npy": lambda path, x: np.save(path, x.astype(">f4")),
    "packed.npz": np.savez_compressed,
    "packed-fortran.npz": lambda path, x: np.savez_compressed(path, np.asfortranarray(x)),
    "packed.h5": lambda path, x: write_hdf5(path, x, compression="gzip"),
    "packed.feather": lambda path, x: pyarrow.feather.write_feather(table(x), path, "zstd"),
    "a.arrows": write_stream,
    "a.parquet": lambda path, x: pq.write_table(table(x), path, row_group_size=7),
    "list.parquet": lambda path, x: pq.write_table(table(x, pa.list_(pa.float32())), path),
    "dict.pt": lambda path, x: torch.save({"v": torch.tensor(x), "id": ["a"] * len(x)}, path),
    "list.pt": lambda path, x: torch.save(list(torch.tensor(x)), path),
    "old.pt": lambda path, x: torch.save(
        torch.tensor(x), path, _use_new_zipfile_serialization=False
    ),
    "bfloat16.pt": lambda path, x: torch.save(torch.tensor(x).bfloat16(), path),
}
AS_FLOAT64 = {
    "a.jsonl": lambda path, x: write_lines(path, table(x).to_pylist()),
    "bare.json": lambda path, x: write_lines(path, x.tolist()),
    "deep.jsonl": lambda path, x: write_lines(path, ({"a": {"v": v}, "n": 2} for v in x.tolist())),
    "numbers.jsonl": lambda path, x: pd.DataFrame(x).to_json(path, orient="records", lines=True),
    "json.csv": lambda path, x: pd.DataFrame({"n": 2.5, "v": x.tolist()}).to_csv(path),
    "numpy.csv": lambda path, x: pd.DataFrame({"t": "a", "v": list(x)}).to_csv(path, index=False),
    "bare.csv": lambda path, x: pd.Series(x.tolist()).to_csv(path, index=False, header=False),
    "text.parquet": lambda path, x: pq.write_table(
        pa.table({"n": x[:, 0], "v": list(map(str, x.tolist()))}), path
    ),
}
EVERY = WRITERS | AS_FLOAT64


def values(source, **options):
    return gathered(mvarray.open_rows(source, **options))[0]


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("memory", [256, 0.0004])
def test_a_file_and_a_folder_of_each_format(name, memory):
    Path("shards").mkdir()
    EVERY[name](name, X)
    for number, part in zip((1, 2, 10), np.split(X, [9, 30]), strict=True):
        EVERY[name](f"shards/part-{number}-{name}", part)
    wanted, order = X.astype("f8" if name in AS_FLOAT64 else "f4"), np.array([[39, 0, 9, 9, 8]])
    with mvarray.config(working_memory=memory):
        for source in (name, "shards"):
            rows = mvarray.open_rows(source)
            assert rows.shape == X.shape
            assert_array_equal(values(rows).astype(values(rows).dtype.name), wanted, strict=True)
            assert_array_equal(as_rows(rows).take(order).values, X[order])
            assert_allclose(mvarray.mean(source), X.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("name", MAPPED)
def test_what_can_be_mapped_is(name):
    MAPPED[name](name, X)
    found, content = values(name), Path(name).read_bytes()
    with open(name, "r+b") as file:
        file.seek(
            content.index(
                X[0, :1].tobytes() + (X[1] if "fortran" in name else X[0, 1:])[:1].tobytes()
            )
        )
        file.write(np.float32(-1).tobytes())
    assert found[0, 0] == -1


@pytest.mark.parametrize("name", ["a.npz", "a.fvecs", "a.fbin"])
def test_unaligned_and_strided_maps_are_fitted_and_searched(name):
    x = np.random.default_rng(0).normal(size=(3000, 16)).astype(np.float32)
    EVERY[name](name, x)
    with mvarray.config(working_memory=0.1):
        fit = mvarray.kmeans(name, 3, init=x[:3], tol=0.1)
    assert_array_equal(fit.labels, cdist(x, fit.centers).argmin(axis=1))
    assert_array_equal(mvarray.nearest_neighbors(x[:9], name, k=1)[1][:, 0], np.arange(9))


def test_narrow_types_stay_narrow():
    pq.write_table(table(X.astype("f2")), "a.parquet")
    write_vecs("a.bvecs", X.astype("u1"))
    assert_array_equal(values("a.parquet"), X.astype("f2"), strict=True)
    assert_array_equal(values("a.bvecs"), X.astype("u1"), strict=True)


def test_shards_of_float16_and_float32_mix():
    pq.write_table(table(X[:3, :3].astype("f2")), "1.parquet")
    pq.write_table(table(X[3:, :3]), "2.parquet")
    assert_array_equal(values("."), X[:, :3], strict=True)


def test_sparks_dense_and_sparse_vectors():
    vectors = [
        {"type": 0, "size": 3, "indices": [2], "values": [5.0]},
        {"type": 1, "values": [1.0, 2.0, 3.0]},
        {"type": 0, "size": 3, "indices": [], "values": []},
    ]
    pq.write_table(pa.table({"y": [1.0, 0, 1], "v": pa.array(vectors, SPARK)}), "a.parquet")
    write_lines("a.json", ({"y": 1.0, "v": vector} for vector in vectors))
    for name in ("a.parquet", "a.json"):
        assert values(name).tolist() == [[0, 0, 5], [1, 2, 3], [0, 0, 0]]
    outside = vectors[0] | {"indices": [3]}
    for bad, message in [(None, r"missing value\) at row 3"), (outside, "row 3, X is not a flat")]:
        with pytest.raises(ValueError, match=message):
            mvarray.mean(pa.array([*vectors, bad], SPARK))


def test_folders_and_globs_are_in_natural_order_and_lists_in_their_own():
    for number, name in enumerate(
        ["d=2/part-2", "d=2/part-10", "d=10/part-1", "_temporary/part-1"]
    ):
        (path := Path(f"out/{name}.parquet")).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table(X[:1] * 0 + number), path)
    pq.write_table(table(X[:0]), "out/d=2/part-3.parquet")
    for name in ("_SUCCESS", ".part-2.parquet.crc", "README.md", "info.json"):
        Path("out", name).write_text("")
    for source in ("out", "out/*", "out/**/*.parquet", Path("out/d=*/part-*")):
        assert values(source)[:, 0].tolist() == [0, 1, 2]
    assert values(["out/d=10", "out/d=2/*"])[:, 0].tolist() == [2, 0, 1]
    Path("out/d=2/part-4.parquet.tmp").write_text("")
    with pytest.warns(UserWarning, match="left out part-4.parquet.tmp"):
        values("out")
    np.save("out/other.npy", X)
    with pytest.raises(ValueError, match="files of several kinds"):
        values("out")
    with pytest.raises(FileNotFoundError, match="none matches"):
        values("out/*.h5")


def test_more_shards_than_open_files():
    resource = pytest.importorskip("resource")
    for i in range(300):
        np.save(f"{i}.npy", np.full((1, 2), float(i)))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert values(".")[:, 0].tolist() == list(range(300))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_decoded_rows_beyond_the_working_memory_go_to_disk(monkeypatch):
    x = np.tile(X, (1000, 16))
    pq.write_table(table(x), "a.parquet")
    with mvarray.config(working_memory=1):
        found, peak = peak_bytes(lambda: values("a.parquet"))
        assert peak < x.nbytes / 3
        assert_array_equal(found, x)
        assert [path.name for path in Path().iterdir()] == ["a.parquet"]

        def full(**_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(tempfile, "TemporaryFile", full)
        with pytest.raises(OSError, match=r"No space left on device.*TMPDIR"):
            values("a.parquet")


def test_gathering_checks_the_memory(monkeypatch):
    np.lib.format.open_memmap("1.npy", "w+", "f4", (2**20, 4))
    monkeypatch.setattr("mvarray_backends.memory.free_bytes", lambda like: 1000)
    with pytest.raises(MemoryError, match="needs 33,554,432 bytes"):
        mvarray.nearest_neighbors(["1.npy", "1.npy"])


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.parquet", "a.arrows", "a.jsonl", "a.fvecs"])
@pytest.mark.parametrize("call", [mvarray.mean, mvarray.pdist, lambda X: mvarray.kmeans(X, 2)])
def test_errors_name_the_shard_and_its_row(name, call):
    EVERY[name](f"1{name}", X)
    EVERY[name](f"2{name}", np.where(IDS[:, None] == 111, np.nan, X))
    with pytest.raises(ValueError, match=f"^2{name} contains NaN.* at row 11, column 0"):
        call("*")
    EVERY[name](f"2{name}", X[:, :3].copy())
    with pytest.raises(ValueError, match=f"^2{name}: row 0 has 3 numbers, but .* 1{name} have 4"):
        call("*")


@pytest.mark.parametrize("name", [name for name in EVERY if not name.endswith(".csv")])
def test_a_truncated_shard_is_called_so(name):
    EVERY[name](name, X)
    Path(name).write_bytes(Path(name).read_bytes()[:-11])
    row = ".*row 39" if name.endswith((".npy", ".fvecs", ".fbin", ".jsonl")) else ""
    with pytest.raises(ValueError, match=f"^{name}: (?={row}).*truncated"):
        mvarray.open_rows(name)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (None, "row 33.* has a missing"),
        ([1.0, None, 1, 1], "row 33.* has a missing"),
        ([1.0], "1 numbers in row 33"),
    ],
)
def test_null_and_ragged_vectors(bad, message):
    vectors = [*X[:33].tolist(), bad]
    pq.write_table(pa.table({"v": vectors}), "a.parquet", row_group_size=10)
    write_lines("a.jsonl", ({"v": vector} for vector in vectors))
    pd.DataFrame({"v": [v and json.dumps(v) for v in vectors]}).to_csv("a.csv")
    for name in ("a.parquet", "a.jsonl", "a.csv"):
        with pytest.raises(ValueError, match=f"^{name}: .*{message}"):
            mvarray.mean(name)
    for column in (
        pd.Series(vectors),
        pa.chunked_array([vectors[:9], vectors[9:]], pa.list_(pa.float64())),
    ):
        with pytest.raises(ValueError, match=rf"{message}|missing value\) at row 33"):
            mvarray.mean(column)
    with pytest.raises(ValueError, match="row 33"):
        mvarray.mean(pl.Series(vectors, strict=False))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_json_lines_as_windows_saves_them(encoding):
    text = '\r\n{"t": "é", "v": [1, 2.5]} \r\n\r\n{"v": [3, 4], "t": null}'
    Path("a.json").write_bytes(text.encode(encoding))
    assert values("a.json").tolist() == [[1, 2.5], [3, 4]]
    Path("a.json").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2 is not UTF-8"):
        assert values("a.json").tolist() == [[1, 2.5], [3, 4]]
    assert values("a.json", encoding="cp1252").tolist() == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_whole_json_document_is_called_so(indent):
    Path("a.jsonl").write_text(json.dumps(table(X).to_pylist(), indent=indent))
    with pytest.raises(ValueError, match="whole JSON document"):
        values("a.jsonl")


def test_a_ragged_fvecs_file():
    write_vecs("a.fvecs", [*X[:5], X[5, :3], *X[6:]])
    with pytest.raises(ValueError, match="row 5 has 3 numbers, but row 0 has 4"):
        mvarray.open_rows("a.fvecs")


@pytest.mark.parametrize(
    "store",
    [
        lambda v: v.tobytes(),
        lambda v: pickle.dumps(v),
        lambda v: base64.b64encode(v.tobytes()).decode(),
        lambda v: [v.tolist()],
        lambda v: {"inner": v.tolist()},
        lambda v: [{"embedding": v.tolist()}],
        lambda v: list(map(str, v)),
        lambda v: str([v.tolist()]),
        lambda v: json.dumps({"values": v.tolist()}),
        lambda v: ",".join(map(str, v)),
        lambda v: str(tuple(v.tolist())),
        lambda v: str(v.astype(int).tolist()),
        lambda v: np.array2string(v, threshold=2, edgeitems=1),
    ],
)
@pytest.mark.parametrize("options", [{}, {"identifiers": "b"}])
def test_an_embedding_is_never_passed_over(store, options):
    pq.write_table(pa.table({"a": X[:, 0], "b": IDS, "e": list(map(store, X))}), "a.parquet")
    with pytest.raises(ValueError, match=r"^a\.parquet: .*column 'e'"):
        mvarray.open_rows("a.parquet", **options)
    assert_array_equal(values("a.parquet", column="a"), X[:, :1])
    assert_array_equal(values("a.parquet", identifiers=["b", "e"]), X[:, :1])


@pytest.mark.parametrize("pattern", ["{%s}", "(%s)", "%s", "tensor([%s])", "array([%s], dtype=f4)"])
def test_other_text_is_read_once_named(pattern):
    texts = [pattern % ", ".join(map(str, row)) for row in X]
    pd.DataFrame({"a": X[:, 0], "e": texts}).to_csv("a.csv")
    assert_array_equal(values("a.csv", column="e"), X)


def test_ordinary_columns_are_not_taken_for_embeddings():
    digests = [hashlib.sha256(row.tobytes()) for row in X]
    others = {
        "digest": [digest.digest() for digest in digests],
        "hex": [digest.hexdigest() for digest in digests],
        "place": ["(40.7, -74.0)"] * 40,
        "telephone": ["1 234 567 890"] * 40,
        "note": ["[1] See above."] * 40,
        "tags": [["a", "b"]] * 40,
        "spans": [[{"start": 1, "end": 2}]] * 40,
    }
    pq.write_table(pa.table({"a": X[:, 0], **others}), "a.parquet")
    assert_array_equal(values("a.parquet"), X[:, :1])


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_a_pt_file_runs_no_code():
    torch.save({"v": torch.tensor(X), "other": Tripwire()}, "a.pt")
    with pytest.raises(ValueError, match="could run code"):
        mvarray.open_rows("a.pt")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.Series(list(X)),
        lambda: pd.DataFrame({"v": list(X)}),
        lambda: table(X).to_pandas(types_mapper=pd.ArrowDtype)["v"],
        lambda: pl.Series(X),
        lambda: pl.DataFrame({"v": pl.Series(X).cast(pl.List(pl.Float32))}),
        lambda: table(X)["v"],
        lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X),
        lambda: table(X),
        lambda: table(X).to_batches(7),
        lambda: iter(table(X).to_batches(7)),
        lambda: lambda: table(X).to_batches(7),
        lambda: table(X).to_reader(7),
        lambda: pyarrow.dataset.dataset(table(X)),
        lambda: pa.table(dict(zip(["id", "a", "b", "c"], X.T, strict=True))).to_reader(7),
        lambda: mvarray.open_rows(pd.DataFrame({"a": list(X), "b": list(-X)}), column="a"),
        lambda: mvarray.open_rows(pl.DataFrame({"a": X, "b": IDS})),
        lambda: mvarray.open_rows(pd.Series(list(X))),
    ],
)
def test_columns_of_vectors_and_arrow_batches(make):
    model = mvarray.KMeans(3, init=X[:3], n_init=1).fit(make())
    assert (model.cluster_centers_.dtype, model.n_features_in_) == (np.float32, 4)
    assert_array_equal(model.predict(make()), cdist(X, model.cluster_centers_).argmin(axis=1))
    assert_allclose(mvarray.pairwise_distances(make()), cdist(X, X), rtol=1e-5)


def test_a_files_column_names_are_kept_and_checked():
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame.to_parquet("1.parquet")
    frame[list("dcba")].to_parquet("2.parquet")
    model = mvarray.PCA(2).fit("1.parquet")
    assert list(model.feature_names_in_) == list("abcd")
    assert_array_equal(model.transform("1.parquet"), model.transform(frame))
    for call, message in [
        (lambda: model.transform("2.parquet"), "same order"),
        (lambda: mvarray.pairwise_distances("1.parquet", "2.parquet"), "same order"),
        (lambda: mvarray.mean("."), "2.parquet: its columns are d, c, b, a"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_weights_and_batched_fits_take_shards():
    np.save("1.npy", X[:9])
    np.save("2.npy", X[9:])
    weights = np.arange(40.0)
    assert_allclose(mvarray.mean(".", sample_weight=weights), np.average(X, 0, weights), rtol=1e-6)
    assert_array_equal(as_rows(".", weights).take(np.array([[30, 2]])).weights, [[30, 2]])
    fit = mvarray.kmeans(np.stack([X, X + 3]), 3, random_state=0)
    assert_array_equal(fit.predict("."), [cdist(X, c).argmin(axis=1) for c in fit.centers])


def test_options_are_checked_and_pointed_to():
    np.savez("a.npz", a=X, b=X)
    with pytest.raises(ValueError, match=r"with column=.*use mvarray\.open_rows"):
        mvarray.mean("a.npz")
    with pytest.raises(TypeError, match="column must be a name"):
        mvarray.open_rows("a.npz", column=0)
    with pytest.raises(ValueError, match="no files"):
        mvarray.open_rows([])


@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_more_rows_than_the_columns_type_can_count(dtype):
    x = (np.arange(600).reshape(300, 2) % 7).astype(dtype)
    pq.write_table(pa.table({"a": x[:, 0], "b": x[:, 1]}), "a.parquet")
    np.savez("a.npz", x=x[:, 0])
    assert_array_equal(values("a.parquet"), x)
    assert_array_equal(values("a.npz"), x[:, :1])


@pytest.mark.parametrize("vectors", [X.tolist(), {"text": torch.tensor(X)}])
def test_a_pt_files_identifiers_do_not_stand_in_for_its_vectors(vectors):
    torch.save({"ids": torch.tensor(IDS), "v": vectors}, "a.pt")
    with pytest.raises(ValueError, match="name one array"):
        mvarray.open_rows("a.pt")
    with pytest.raises(ValueError, match="holds Python objects"):
        mvarray.open_rows("a.pt", column="v")
    torch.save({"x": torch.tensor(X), "v": vectors}, "b.pt")
    assert_array_equal(values("b.pt"), X)


def test_a_glob_in_a_folder_with_brackets_in_its_name():
    for folder, x in (("run[1]", X), ("run1", X[:5])):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", x)
    assert_array_equal(values("run[1]/*.npy"), X)
    assert_array_equal(values("run[12]/*.npy"), X[:5])


def test_links_to_folders_repeat_no_rows():
    for folder, x in (("data/v1", X[:10]), ("data/v2", X[10:20]), ("elsewhere", X[20:])):
        Path(folder).mkdir(parents=True)
        np.save(f"{folder}/a.npy", x)
    for link, target in (("latest", "v2"), ("self", "."), ("v3", "../elsewhere")):
        Path("data", link).symlink_to(target)
    assert_array_equal(values("data"), X)


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_sparse_vectors_are_widened_a_few_at_a_time(name):
    n, p = 2000, 1000
    vectors = [{"type": 0, "size": p, "indices": [i % p], "values": [1.0 + i]} for i in range(n)]
    pq.write_table(pa.table({"v": pa.array(vectors, SPARK)}), "a.parquet")
    write_lines("a.jsonl", ({"v": vector} for vector in vectors))
    with mvarray.config(working_memory=4):
        assert_array_equal(values(name).sum(axis=1), 1.0 + np.arange(n))
        assert peak_bytes(lambda: mvarray.open_rows(name))[1] < n * p * 8


def test_a_list_of_arrow_tables_of_numbers_counts_as_one_of_frames():
    tables = [pa.table({"a": x[:, 0], "b": x[:, 1]}) for x in (X[:20], X[20:])]
    assert_allclose(mvarray.mean(tables), X[:, :2].reshape(2, 20, 2).mean(axis=1), rtol=1e-6)
    assert mvarray.KMeans(2, random_state=0).fit(tables).labels_.shape == (40,)


@pytest.mark.filterwarnings("error")
def test_an_arrow_table_as_x_has_only_variables():
    given = pa.table({"id": np.arange(40), "flag": np.arange(40) < 10})
    assert_allclose(mvarray.mean(given), [19.5, 0.25])
    with pytest.raises(ValueError, match="batch 1 has other columns"):
        mvarray.mean(iter([given, X]))


@pytest.mark.parametrize("bins", [["[0.5, 1.5)", "[1.5, inf)"], ["[0.5,1.5]", "(1.5,2.5]"]])
def test_a_column_of_bins_is_not_the_data(bins):
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "bin": bins * 20})
    frame.to_parquet("a.parquet")
    assert_array_equal(values("a.parquet"), X[:, :2])
    frame.assign(bin=["[0.5,1.5]"] * 39 + bins[1:]).to_parquet("sorted.parquet")
    with pytest.raises(ValueError, match=r"row 39.*not a flat list"):
        mvarray.open_rows("sorted.parquet")
