"""The command line on passages stored as Parquet shards, and on ten times the rows."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import mvarray
from bench import datasets, machine
from bench.harness import Measurement

SHARD_ROWS = 100_000
MOST_MEGABYTES = 1500


def write_shards(folder, n_rows):
    """float16 vectors with ids. Beyond the millionth row, the passages come again with noise."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    passages, rng = np.load(datasets.passages_file(), mmap_mode="r"), np.random.default_rng(0)
    for start in range(0, n_rows, SHARD_ROWS):
        rows = passages[start % len(passages) :][:SHARD_ROWS]
        if start >= len(passages):
            rows = rows + (rng.random(rows.shape, np.float32) - 0.5) / 32
        values = pa.array(rows.astype(np.float16).ravel())
        vectors = pa.FixedSizeListArray.from_arrays(values, rows.shape[1])
        table = pa.table({"id": np.arange(start, start + len(rows)), "embedding": vectors})
        pq.write_table(table, folder / f"part-{start // SHARD_ROWS}.parquet", use_dictionary=False)


def run_command(source, out, threads):
    """Its seconds, and the peak private MB of this process."""
    from mvarray.cli._main import main

    words = ["kmeans", str(source), "-k", "4096", "--metric", "cosine", "--out", str(out)]
    began = time.perf_counter()
    with mvarray.config(n_threads=threads), machine.watch_private_memory() as peak:  # noqa: SIM117
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(words) == 0
    return time.perf_counter() - began, peak[0]


def cluster_shards(n_rows, options):
    import pyarrow.parquet as pq

    datasets.passages_file()
    with tempfile.TemporaryDirectory(dir=datasets.CACHE) as scratch:
        folder, out = Path(scratch, "shards"), Path(scratch, "clusters.parquet")
        folder.mkdir()
        write_shards(folder, n_rows)
        for source in (folder / "part-0.parquet", folder):  # the first compiles the kernels
            # A fresh process, so that the memory figure holds nothing from other jobs.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, megabytes = pool.submit(run_command, source, out, options.threads).result()
        written = pq.read_table(out)
    np.testing.assert_array_equal(written["id"], np.arange(n_rows))
    inertia = np.mean(np.square(written["distance"], dtype=float))
    measured = f"{seconds:.0f} s, {megabytes:.0f} MB private, inertia {inertia:.4f} a row"
    return measured, megabytes < MOST_MEGABYTES


JOBS = [
    Measurement(
        f"shards-{name}",
        f"mvarray kmeans -k 4096 --metric cosine on {n_rows:,} passages in Parquet shards",
        f"under {MOST_MEGABYTES:,} MB",
        partial(cluster_shards, n_rows),
    )
    for name, n_rows in (("million", 10**6), ("ten-million", 10**7))
]
