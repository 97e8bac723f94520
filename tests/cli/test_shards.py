"""From a folder of shards to labelled, represented and deduplicated rows."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import mvarray

X = (np.tile(9 * np.eye(3, 5), (20, 1)) + np.random.default_rng(0).normal(size=(60, 5))).astype(
    "f2"
)
IDS = [f"doc-{i}" for i in range(60)]
TEXTS = [f"passage {i}" for i in range(60)]
SPANS = {1: slice(0, 7), 2: slice(7, 40), 10: slice(40, 60)}


def columns(span):
    return {"id": IDS[span], "text": TEXTS[span], "year": np.arange(2000, 2060)[span].tolist()}


def write_parquet(path, span):
    table = pa.table({**columns(span), "v": list(X[span])})
    pq.write_table(table, path, row_group_size=5)


def write_lines(path, span):
    records = pa.table({**columns(span), "v": X[span].tolist()}).to_pylist()
    Path(path).write_text("\n".join(map(json.dumps, records)))


def write_hdf5(path, span):
    with h5py.File(path, "w", track_order=True) as file:
        file.update({**columns(span), "v": X[span]})


WRITERS = {
    "parquet": write_parquet,
    "jsonl": write_lines,
    "h5": write_hdf5,
    "npz": lambda path, span: np.savez(path, **columns(span), v=X[span]),
    "arrow": lambda path, span: pl.DataFrame(
        {**columns(span), "v": X[span].astype("f4")}
    ).write_ipc(path),
    "csv": lambda path, span: pd.DataFrame({**columns(span), "v": X[span].tolist()}).to_csv(
        path, index=False
    ),
}


def write_shards(suffix="parquet"):
    Path("shards").mkdir()
    Path("shards/_SUCCESS").touch()
    for number, span in SPANS.items():
        WRITERS[suffix](f"shards/part-{number}.{suffix}", span)


def read(path):
    return pd.read_csv(path) if path.endswith("csv") else pd.read_parquet(path)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("out", "metric"), [("csv", "euclidean"), ("parquet", "cosine")])
def test_rows_keep_their_identifiers(cli, suffix, out, metric):
    write_shards(suffix)
    with mvarray.config(working_memory=0.02):
        flags = f"--out out.{out} --representatives near.{out} --per-cluster 2 --save model"
        run = cli(f"kmeans shards -k 3 --metric {metric} {flags}")
    assert (run.err, run.out.splitlines()[0]) == ("", "shards: 60 rows in 3 files, 5 variables")
    x = X.astype(float)
    x /= np.linalg.norm(x, axis=1, keepdims=True) if metric == "cosine" else 1
    distances = cdist(x, mvarray.load("model").cluster_centers_)
    table, near = read(f"out.{out}"), read(f"near.{out}")
    assert list(table)[3:] == ["cluster", "distance"]
    assert (list(table["id"]), list(table["text"])) == (IDS, TEXTS)
    assert_array_equal(table["cluster"], distances.argmin(axis=1))
    assert_allclose(table["distance"], distances.min(axis=1), rtol=1e-5)
    rows = distances.argsort(axis=0)[:2].T.ravel()
    assert (list(near["row"]), list(near["text"])) == (list(rows), [TEXTS[i] for i in rows])
    assert (list(near["cluster"]), list(near["rank"])) == ([0, 0, 1, 1, 2, 2], [0, 1] * 3)
    assert_array_equal(near["distance"], table["distance"][rows])


def test_text_can_be_left_out(cli):
    write_shards()
    for flags, kept in [("", ["id", "year"]), ("--id TEXT", ["id", "text", "year"])]:
        cli.json(f"kmeans shards -k 3 --out out.csv --no-text {flags}")
        assert list(read("out.csv")) == [*kept, "cluster", "distance"]


def test_identifiers_of_other_types_in_other_shards(cli):
    shards = [
        {"id": pa.array([1], pa.int8()), "t": [None], "key": [2**60 + 1], "only": ["x"]},
        {"id": [2**40], "t": ["a"], "key": [0.5]},
    ]
    for i, shard in enumerate(shards):
        pq.write_table(pa.table({**shard, "v": [[1.0 + i]]}), f"{i}.parquet")
        Path(f"{i}.jsonl").write_text(json.dumps(pq.read_table(f"{i}.parquet").to_pylist()[0]))
    for source in ("?.parquet", "?.jsonl"):
        cli.json(
            f"kmeans {source} -k 1 --out out.parquet --representatives near.parquet --per-cluster 5"
        )
        expected = {"id": [1, 2**40], "t": [None, "a"], "key": [str(2**60 + 1), "0.5"]}
        for path in ("out.parquet", "near.parquet"):
            assert pq.read_table(path).select([0, 1, 2]).to_pydict() == expected


def test_globs_and_several_files(cli):
    write_shards()
    names = sorted(map(str, Path("shards").glob("part-*")))
    assert cli.json("pca shards/part-* -k 2 --out out.csv")["warnings"] == []
    assert list(read("out.csv")["id"]) == IDS
    assert "10 before 2" in cli.json("pca -k 2 --out out.csv", *names)["warnings"][0]
    assert list(read("out.csv")["id"]) == IDS[:7] + IDS[40:] + IDS[7:40]
    assert "would overwrite the data" in cli.error("pca shards --out shards/part-2.parquet")
    assert "in the data's folder" in cli.json("pca shards --out shards/out.csv")["warnings"][0]


@pytest.mark.parametrize("command", ["pca -k 2", "gmm -k 3 --covariance EII"])
def test_results_do_not_depend_on_the_working_memory(cli, command):
    write_shards("npz")
    cli.json(f"{command} shards --out whole.csv --save model")
    with mvarray.config(working_memory=0.0003):
        cli.json("predict model shards --out pieces.csv")
    pd.testing.assert_frame_equal(read("pieces.csv"), read("whole.csv"), rtol=1e-4, atol=1e-5)
    assert "needs k-means" in cli.error("predict model shards --representatives near.csv")


def test_the_algorithm_and_its_effort(cli):
    write_shards()
    for flags, wanted in [("--effort low", ("auto", "low")), ("--exact", ("lloyd", "medium"))]:
        cli.json(f"kmeans shards -k 3 --save model {flags}")
        assert ((model := mvarray.load("model")).algorithm, model.effort) == wanted
    for flags in ("--exact --effort high", "--per-cluster 2"):
        cli.error(f"kmeans shards {flags}", code=2)


def test_reading_shows_the_time_left(cli, monkeypatch):
    write_shards()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "reading rows (MB): 100%" in cli("kmeans shards -k 3").err


@pytest.mark.parametrize("flags", ["", "-k 3", "--metric euclidean"])
def test_dedupe(cli, flags):
    write_shards()
    write_parquet("shards/part-11.parquet", slice(5, 9))
    summary = cli.json(f"dedupe shards --threshold 1e-5 --out out.parquet {flags}")
    assert (summary["n_kept"], summary["n_dropped"]) == (60, 4)
    table = read("out.parquet")
    assert list(table["duplicate_of"]) == [-1] * 60 + [5, 6, 7, 8]
    assert list(table["id"][table["keep"]]) == IDS
    assert "Kept 60 rows, dropped 4" in cli("dedupe shards --threshold 1e-5 --out out.npy").out
    assert_array_equal(np.load("out.npy"), np.arange(64) < 60, strict=True)
    assert "--threshold" in cli.error("dedupe shards", code=2)


def test_distances_and_representatives_on_another_device(cli, monkeypatch):
    import torch

    write_shards("npz")
    cli.json("kmeans shards -k 3 --out here.csv --representatives near-here.csv")
    for module in ("mvarray.cli._job", "mvarray.data._rows.device"):
        monkeypatch.setattr(f"{module}.empty_on", lambda device, home: torch.empty(0))
    cli.json("kmeans shards -k 3 --device other --out there.csv --representatives near-there.csv")
    for start in ("", "near-"):
        pd.testing.assert_frame_equal(read(f"{start}there.csv"), read(f"{start}here.csv"))


@pytest.mark.parametrize("flag", ["--size-min 15", "--size-max 15"])
def test_bounds_on_the_sizes(cli, flag):
    write_shards()
    flags = f"{flag} --out out.csv --representatives near.csv --per-cluster 99 --save model"
    assert cli.json(f"kmeans shards -k 4 {flags}")["sizes"] == [15] * 4
    table, centers = read("out.csv"), mvarray.load("model").cluster_centers_
    own = cdist(X, centers)[np.arange(60), table["cluster"]]
    assert_allclose(table["distance"], own, rtol=1e-5)
    at_home = table[table["cluster"] == cdist(X, centers).argmin(axis=1)]
    assert list(read("near.csv")["id"]) == list(at_home.sort_values(["cluster", "distance"])["id"])
    assert "--size-max=15 cannot be met" in cli.error("kmeans shards -k 3 --size-max 15")
    assert "one count" in cli.error(f"kmeans shards {flag}")
