"""Surveys as the software that collects or analyses them exports them."""

import csv
import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mvarray

ITEMS = np.random.default_rng(0).integers(1, 6, (12, 3))
ROWS, NAMES = ITEMS.tolist(), ["q1", "q2", "q3"]
QUESTIONS = ["Do you\nlike it?\n", "Is it good, or not?", "Why?"]
KEYS = [json.dumps({"ImportId": f"QID{j}"}) for j in range(3)]


@pytest.fixture
def read(tmp_path):
    def read(*shards, **options):
        """The data, and all the warnings."""
        for i, rows in enumerate(shards):
            with (tmp_path / f"{i}.csv").open("w", newline="") as file:
                csv.writer(file).writerows(rows)
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = mvarray.open_rows(tmp_path, **options)._dataset
        return data, " ".join(str(warning.message) for warning in caught)

    return read


@pytest.mark.parametrize("more", [[QUESTIONS], [QUESTIONS, KEYS], [["m", "kg", "s"]]])
def test_more_rows_of_header(read, more):
    data, said = read([NAMES, *more, *ROWS])
    assert_array_equal(data.values, ITEMS)
    assert list(data.columns) == NAMES
    assert "for part of the header" in said


@pytest.mark.parametrize(
    "rows", [[["Refused"] * 3, *ROWS], [["Refused", "Unsure", "Skip"], *ROWS, [1, "Refused", 2]]]
)
def test_answers_in_words_are_no_header(read, rows):
    with pytest.raises(ValueError, match=r"line 2 .* na_values="):
        read([NAMES, *rows])
    assert read([NAMES, *rows], na_values=rows[0])[0].shape == (len(rows), 3)


@pytest.mark.parametrize("n_groups", [1, 3])
def test_headings_of_groups(read, n_groups):
    items = [f"q{j}" for j in range(3 * n_groups)]
    upper = ["Respondent ID", "Collector ID", *["Rate these", "", ""] * n_groups]
    rows = [[9000 + 7 * i, 4001, *row * n_groups] for i, row in enumerate(ROWS)]
    data, _ = read([upper, ["", "", *items], *rows])
    assert_array_equal(data.values, np.tile(ITEMS, n_groups))
    assert (list(data.columns), list(data.identifiers)) == (items, upper[:2])


def test_the_columns_that_qualtrics_adds(read):
    rows = [["Progress", "Duration (in seconds)", *NAMES], *([100, 61, *row] for row in ROWS)]
    data, said = read(rows, rows)
    assert list(data.columns) == NAMES
    assert "'Progress' is the survey software's own" in said
    assert read([row[:1] + row[2:] for row in rows], [])[0].shape == (12, 4)


@pytest.mark.parametrize(
    ("name", "cells", "width", "warning"),
    [
        ("q4", ["Strongly agree", "Neutral", "Disagree"], 3, "has answers in words"),
        ("q4", ["1 - Nie", "2 - Oft", "3 - Immer"], 3, "has answers in words"),
        ("city", ["Rome", "Oslo", "Bern"], 3, ""),
        ("weight", [0.5, 1.4, 1.1], 4, "looks like sampling weights"),
        ("weight", [61.5, 80.4, 72.1], 4, ""),
    ],
)
def test_doubtful_columns(read, name, cells, width, warning):
    data, said = read([[*NAMES, name], *([*row, cells[i % 3]] for i, row in enumerate(ROWS))])
    assert data.shape == (12, width)
    assert warning in said if warning else not said


@pytest.mark.parametrize("header", [[], [NAMES]])
def test_the_gaps_of_stata_and_sas(read, header):
    data, _ = read([*header, [".a", ".Z", 2], *ROWS, [], ["._", "", ""]])
    assert_array_equal(data.values, [[np.nan, np.nan, 2], *ROWS, [np.nan] * 3])


def test_a_column_that_is_empty_in_the_first_shard(read):
    shards = [NAMES, [1, "", 2]], [NAMES, *ROWS]
    with pytest.raises(ValueError, match=r"'q2' is a variable here, .* with column="):
        read(*shards)
    assert_array_equal(read(*shards, column="q1:q3")[0].values, [[1, np.nan, 2], *ROWS])


def test_opened_rows_say_what_was_left_out(tmp_path):
    (path := tmp_path / "a.csv").write_text("respondent,q1,q2\n101,1,2\n102,5,4\n205,1,1\n")
    assert repr(mvarray.open_rows(path)).endswith("shape (3, 2), without respondent>")


def test_a_stata_file_is_named(tmp_path):
    (path := tmp_path / "a.dta").write_bytes(b"<stata_dta><header><release>118</release>")
    with pytest.raises(ValueError, match="is Stata's or SAS's"):
        mvarray.open_rows(path)
