"""What the command writes: files, the terminal and exit codes."""

import csv
import datetime
import io
import os
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mvarray
from mvarray.cli._main import main
from tests.support.programs import ROOT, run_python

TABLE = "name,a,b\nAnn,1,2\nBob,1.5,2\nCy,9,7\n"


@pytest.fixture(autouse=True)
def files(cli):
    Path("x.csv").write_text(TABLE)


def write_named_rows(names, header="name"):
    with open("x.csv", "w", newline="", encoding="utf-8") as file:
        rows = ([name, i % 3, i / 2] for i, name in enumerate(names))
        csv.writer(file).writerows([[header, "a", "b"], *rows])


def first_column(path, delimiter=","):
    with open(path, newline="", encoding="utf-8") as file:
        return [row[0] for row in csv.reader(file, delimiter=delimiter)]


@pytest.mark.parametrize(("path", "delimiter"), [("out.csv", ","), ("out.TSV", "\t")])
def test_text_cannot_become_a_formula(cli, path, delimiter):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\uff1d1"]
    harmless = ["007", "-5.5", "-1e-05", "1E5", "a=b", "Zoë 跺", 'say "hi", Bob', "two\nlines"]
    write_named_rows([*formulas, "a;=1", "\x1b[31mred", *harmless], header="=name")
    cli.json(f"kmeans x.csv -k 2 --id =name --out {path}")
    escaped = ["'" + text for text in ["=name", *formulas]]
    assert first_column(path, delimiter) == [*escaped, "a;'=1", r"\x1b[31mred", *harmless]


def test_parquet_keeps_text_and_types_exactly(cli):
    write_named_rows(["=1+1", "007", "x"], header="cluster")
    cli.json("kmeans x.csv -k 1 --id cluster --out out.parquet")
    expected = {"cluster": ["=1+1", "007", "x"], "cluster_2": [0, 0, 0]}
    assert pq.read_table("out.parquet").drop_columns("distance").to_pydict() == expected

    when = [datetime.datetime(2024, 1, 2), None]
    table = pa.table(
        {"id": [2**60 + 1, None], "when": when, "t": ["=1", None], "v": [[1.0], [2.0]]}
    )
    pq.write_table(table, "x.parquet")
    cli.json("kmeans x.parquet -k 1 --out out.parquet")
    assert pq.read_table("out.parquet").drop_columns(["cluster", "distance"]) == table.drop_columns(
        "v"
    )
    cli.json("kmeans x.parquet -k 1 --out out.csv")
    rows = Path("out.csv").read_text().splitlines()
    assert rows[1:] == [f"{2**60 + 1},2024-01-02 00:00:00.000000,'=1,0,0.5", ",,,0,0.5"]


def test_identifiers_of_an_npz_are_written(cli):
    np.savez("x.npz", x=[[0], [4]], text=["=a", "007"], raw=[b"=b", b"c"], n=[-1, 2])
    cli.json("kmeans x.npz -k 1 --out out.csv")
    assert (
        Path("out.csv").read_text()
        == "text,raw,n,cluster,distance\n'=a,'=b,-1,0,2.0\n007,c,2,0,2.0\n"
    )
    cli.json("kmeans x.npz -k 1 --out out.parquet")
    assert pq.read_table("out.parquet")["text"].to_pylist() == ["=a", "007"]


def test_no_control_character_reaches_the_terminal_or_a_plot(cli):
    Path("x\x1b.csv").write_text('"\x1b[2Ja\nb",$\\oops$,跺\n1,2,3\n4,6,5\n9,7,7\n', "utf-8")
    run = cli("pca -k 2 --plot out.svg", "x\x1b.csv")
    assert run.code == 0
    assert run.out.count(r"\x1b[2Ja\nb") == 2
    assert "$\\oops$" in Path("out.svg").read_text("utf-8")
    error = cli.error("pca --id \x1b", "x\x1b.csv")
    assert "\x1b" not in run.out + run.err + error + Path("out.svg").read_text("utf-8")


def test_a_terminal_that_knows_only_ascii(cli, monkeypatch):
    Path("x.csv").write_text(TABLE.replace("a,b", "é,b"), "utf-8")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["pca", "x.csv"]) == 0
    assert rb"Used: \xe9, b" in terminal.buffer.getvalue()


def test_reading_flags(cli):
    Path("x.csv").write_bytes("é;2019;2020\nx;1.234;5\ny;2;3\n".encode("cp1252"))
    summary = cli.json("kmeans x.csv -k 1 --encoding cp1252 --header --decimal , --columns 2019")
    assert (summary["identifiers"], summary["inertia"]) == (["é", "2020"], 2 * 616**2)
    assert (
        "Used: x1, x2 (no header)" in cli("pca x.csv --encoding cp1252 --no-header --decimal .").out
    )


@pytest.mark.parametrize("command", ["kmeans", "gmm --covariance EII", "hclust", "pca"])
def test_progress_shows_on_a_terminal_alone(cli, command, monkeypatch):
    assert cli(f"{command} x.csv -k 1").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = cli(f"{command} x.csv -k 1 --json --save model")
    assert "reading rows" in run.err
    assert run.err.count("100%") >= 2
    assert run.out.startswith("{")
    assert not getattr(mvarray.load("model"), "verbose", 0)


@pytest.mark.parametrize(
    ("trouble", "code", "message"),
    [
        (OSError(28, "No space left on device"), 1, "error: No space left on device."),
        (MemoryError(), 1, "error: not enough memory."),
        (RuntimeError("two\nlines"), 1, r"error: RuntimeError: two\nlines"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failed_run_leaves_the_old_files(cli, monkeypatch, trouble, code, message):
    def fail(model, path):
        Path(path).write_text("half")
        raise trouble

    Path("out.csv").write_text("old")
    monkeypatch.setattr(mvarray, "save", fail)
    run = cli("kmeans x.csv -k 2 --out out.csv --save model")
    assert run == (code, "", f"mvarray: {message}\n")
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["out.csv", "x.csv"], "old")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out ./x.csv", "would overwrite the data"),
        ("--out a.csv --save a.csv", "would overwrite the file of --out"),
        ("--out a.xlsx", "must end in one of .csv, .tsv, .parquet, .npy"),
        ("--plot a", "must end in one of .png, .svg, .pdf"),
        ("--out absent/a.csv", "does not exist"),
        ("--save .", "not a regular file"),
    ],
)
def test_destinations_are_checked_before_the_data(cli, flags, message):
    Path("x.csv").write_text("")
    assert message in cli.error(f"kmeans x.csv {flags}")


@pytest.mark.parametrize(
    "line",
    ["", "cluster x.csv", "kmeans", "predict x.csv", "kmeans x.csv --js"]
    + [
        f"kmeans x.csv {flag}" for flag in ("-k 0", "-k 5:2", "-k two", "--seed -1", "--encoding x")
    ],
)
def test_misuse_exits_with_2(cli, line):
    assert "--help" in cli.error(line, code=2)


def test_development_mode_shows_the_traceback():
    program = """
        import pytest
        from mvarray.cli._main import main
        print(pytest.raises(FileNotFoundError, main, ["pca", "absent.csv"]).value.filename)
    """
    assert run_python(program, PYTHONDEVMODE="1") == "absent.csv"


def test_help_and_version(cli):
    assert cli("--version") == (0, f"mvarray {mvarray.__version__}\n", "")
    manual = (ROOT / "docs/command-line.md").read_text("utf-8")
    for command in ("kmeans", "gmm", "hclust", "pca", "factor", "predict", "dedupe"):
        run = cli(f"{command} --help")
        flags = set(re.findall(r"--[a-z-]+", run.out)) - {"--help"}
        assert (run.code, "--json" in flags) == (0, True)
        assert all(f"`{flag}" in manual for flag in flags)


def test_a_base_install_reads_csv_and_npy_and_names_what_else_needs():
    np.save("x.npy", np.eye(3))
    pq.write_table(pa.table({"a": [1, 2]}), "x.parquet")
    script = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["mvarray"]
    program = f"""
        import pkgutil, runpy, sys
        class Absent:
            def find_spec(self, name, *_):
                if name in ("pandas", "pyarrow", "polars", "matplotlib", "torch"):
                    raise ModuleNotFoundError(name)
        sys.meta_path.insert(0, Absent())
        sys.stderr, main = sys.stdout, pkgutil.resolve_name({script!r})
        assert main(["--version"]) == 0 and "numpy" not in sys.modules
        for line in ["x.csv --out out.csv --save model", "x.npy"]:
            assert main(["kmeans", "-k", "2", *line.split()]) == 0
        assert main(["predict", "model", "x.csv"]) == 0
        for line in ["x.parquet", "x.csv --out a.parquet", "x.csv --plot a.png"]:
            assert main(["pca", *line.split()]) == 1
        sys.argv = ["mvarray", "pca", "x.csv"]
        runpy.run_module("mvarray", run_name="__main__")
    """
    errors = [line for line in run_python(program).splitlines() if "error" in line]
    packages = [line.rpartition("Run: pip install ")[2] for line in errors]
    assert packages == ["pyarrow", "pyarrow", "matplotlib"]
