"""Messages name a reader's options as Python does, or as the caller asks."""

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save

from mvarray.cli._reading import FLAGS
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset

X = np.eye(2)
TABLE = b"a,b\n1,2\n4,3\n"
HINT = "If the line holds column names, give"
OR = "if it means no answer, or keep the column out of the analysis with"
MODEL = save({"x": X}, {"format": "mvarray model"})


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


def message(path, **options):
    with pytest.raises((ValueError, UserWarning)) as caught:  # the suite raises warnings
        read_dataset(str(path), ReadOptions(**options))
    return str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "python", "flags"),
    [
        (TABLE, {"columns": ("c",)}, "column= names 'c'", "--columns names 'c'"),
        (TABLE, {"identifiers": ("c",)}, "identifiers= names 'c'", "--id names 'c'"),
        (TABLE, {"columns": ("a",), "identifiers": ("a",)}, "an identifiers= col", "an --id col"),
        (b"id\n1\n2\n", {}, "with column=.", "with --columns."),
        (b"a\n1\n2\n-99\n", {}, "na_values=[-99]", "--na-values=-99"),
        (TABLE, {"sheet": "a"}, "sheet=", "--sheet"),
        (
            b"vector,n\nAACAPwAAAEA=,1\n",
            {},
            "with identifiers=.",
            "with --id.",
        ),
        (b"n\n0\n1\n2\n3\n4\n5\n6\n7\n8\n9\n", {}, "with identifiers=.", "with --id."),
        (b"\xe9,b\n1,2\n", {}, 'encoding="cp1252"', "--encoding cp1252"),
        (b"a;b\n1.234;5\n", {}, 'decimal="." or decimal=","', "--decimal . or --decimal ,"),
        (b"0,1,2\n5,1,7\n", {}, "header=True or header=False", "--header or --no-header"),
        (
            b"a,5\n1,2\n4,6\n",
            {},
            f"na_values= {OR} identifiers=. {HINT} header=True",
            f"--na-values {OR} --id. {HINT} --header",
        ),
        (parquet(a=[1, 2, 3], b=["1", "x", "x"]), {}, "with na_values=.", "with --na-values."),
        (parquet(v=[[1.0]], w=[[2.0]]), {}, "with column=.", "with --columns."),
        (save({"a": X, "b": X}), {}, "with column=.", "with --columns."),
        (b"\x93NUMPY", {"columns": ("a",)}, "column= and identifiers=", "--columns and --id"),
        (MODEL, {}, "Open it with mvarray.load.", "Run: mvarray predict MODEL FILE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_spellings(tmp_path, content, options, python, flags):
    (path := tmp_path / "data").write_bytes(content)
    assert python in message(path, **options)
    assert message(path, **options, spelling=FLAGS) == message(path, **options).replace(
        python, flags
    )


def test_users_text_that_looks_like_an_option_is_kept(tmp_path):
    (path := tmp_path / "columns= --id {0}").write_text("identifiers=,--id\n1,2\n4,3\n")
    rest = "names 'header=True', but the file has identifiers=, --id."
    assert message(path, columns=("header=True",)) == f"{path}: column= {rest}"
    assert message(path, columns=("header=True",), spelling=FLAGS) == f"{path}: --columns {rest}"
