"""Workbooks as people lay them out."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from mvarray.data._formats import _xlsx_cells
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset

TABLE = [["id", "a", "b"], [1, 1.234, 5], [2, 0.1 + 0.7, 1e-7], [3, -2, 1e20]]
VALUES = [row[1:] for row in TABLE[1:]]


@pytest.fixture
def read(tmp_path):
    def read(sheets, hidden=(), **options):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in (sheets if isinstance(sheets, dict) else {"Data": sheets}).items():
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        workbook.save(path := tmp_path / "a.xlsx")
        return read_dataset(str(path), ReadOptions(**options))

    return read


def check(data):
    assert_array_equal(data.values, VALUES)
    assert data.columns == ("a", "b")
    assert data.identifiers["id"].tolist() == ["1", "2", "3"]


@pytest.mark.parametrize("margin", [0, 2])
@pytest.mark.parametrize("title_margin", [0, 1])
def test_titles_margins_and_notes(read, margin, title_margin):
    table = [[None] * margin + row + [None, " "] for row in TABLE]
    note = [None] * margin + ["Source: a survey"]
    with pytest.warns(UserWarning, match="skipped") as caught:
        check(read([[], [None] * title_margin + ["Wave 2"], [], *table, [], note]))
    assert "line 2 above" in str(caught[0].message)
    assert "below the table, from line 9" in str(caught[1].message)


def test_dates_and_flags_are_identifiers(read):
    extra = [datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 2, 3), datetime.time(4, 5), True]
    check(data := read([TABLE[0] + list("wxyz"), *(row + extra for row in TABLE[1:])]))
    found = [data.identifiers[name][0] for name in "wxyz"]
    assert found == ["2024-01-02", "2024-01-02T03:00:00", "04:05:00", "TRUE"]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_decimal_comma_in_text_leaves_true_numbers_alone(read, options):
    data = read([["a", "b"], [1.234, "1,5"], [" 7 ", 2.345]], **options)
    assert data.values.tolist() == [[1.234, 1.5], [7, 2.345]]


def test_errors_of_formulas_are_gaps(read):
    rows = [[], ["a", "b"], [1, 2], [3, "#DIV/0!"], ["#N/A", 4]]
    with pytest.warns(UserWarning, match="cell B4 holds the error '#DIV/0!', .* missing. Correct"):
        data = read(rows)
    assert_array_equal(read(rows, na_values=NaValues.of(["#DIV/0!"])).values, data.values)
    assert_array_equal(data.values, [[1, 2], [3, np.nan], [np.nan, 4]])
    with pytest.raises(ValueError, match="line 4, column 'b' has a missing value"):
        data.check_finite()


@pytest.mark.parametrize("n_bytes", [200, 2**20])
def test_formulas_that_were_never_calculated(read, monkeypatch, n_bytes):
    monkeypatch.setattr(_xlsx_cells, "_BYTES_AT_ONCE", n_bytes)
    with pytest.warns(UserWarning, match="cell B3 .* never calculated, .* like 19 other cells"):
        data = read([["a", "b"], [1, 2], *[[3, "=A3+1"]] * 20])
    assert np.isnan(data.values).sum(axis=0).tolist() == [0, 20]


def test_a_sheet_past_the_limits(read, monkeypatch):
    sheets = {"Data": TABLE, "Far": [*TABLE, *[[]] * 2000, {"XFD": 1}]}
    with pytest.raises(ValueError, match="'Far' reaches row 2,005 and column 16,384"):
        read(sheets, sheet="Far")
    with pytest.warns(UserWarning, match="For Far, give sheet="):
        check(read(sheets))
    monkeypatch.setattr(_xlsx_cells, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="a sheet may unpack to"):
        read(TABLE)


@pytest.mark.parametrize("notes", [[["Source: a survey"]], [[], ["Note:", "1 is low"]]])
def test_notes_that_say_what_they_are(read, notes):
    with pytest.warns(UserWarning, match="skipped the text below"):
        check(read(TABLE + notes))


def test_a_number_beside_the_table(read):
    with pytest.warns(UserWarning, match="line 3, column 'x4' is in a column with no name"):
        read([*TABLE[:2], [*TABLE[2], None, 3.2], TABLE[3]])


def test_sheets(read):
    sheets = {"Cover": [["Survey", 2024]], "Old": TABLE[:3], "Data": TABLE, "Empty": []}
    check(read(sheets, hidden=["Old"]))
    with pytest.warns(UserWarning, match="read the sheet 'Old', .* For Data, give sheet="):
        assert read(sheets).shape == (2, 2)
    with pytest.raises(ValueError, match=r"in the sheet 'Old', .* For Data, give sheet="):
        read(sheets, columns=("c",))
    for sheet in ("Data", "data", "3"):
        check(read(sheets, sheet=sheet))
    with pytest.raises(ValueError, match="sheet= names '5', but the file has Cover, Old"):
        read(sheets, sheet="5")
    with pytest.raises(ValueError, match="the sheet is empty"):
        read(sheets, sheet="Empty")
