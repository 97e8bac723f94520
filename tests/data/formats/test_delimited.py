"""CSV as people save it gives the clean file's values, or a message with the cause."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from mvarray.cli._reading import FLAGS
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import read_dataset
from mvarray.data._formats.delimited import reader, table

CLEAN = """\
id,name,height,change,income
007,José,1.75,70.5,12345.5
008,Zoë,1.62,-55.25,2345.25
009,Ann Lee,1.8,80,1234567
010,Bob,1.55,60,999
"""
VALUES = [[1.75, 70.5, 12345.5], [1.62, -55.25, 2345.25], [1.8, 80, 1234567], [1.55, 60, 999]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = "1.5,2.5,9\n3.5,-4,8\n5,6,7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(str(path), ReadOptions(**options, spelling=FLAGS))

    return read


def check_clean(data):
    assert_array_equal(data.values, VALUES)
    assert data.columns == ("height", "change", "income")
    assert {name: cells.tolist() for name, cells in data.identifiers.items()} == {
        "id": ["007", "008", "009", "010"],
        "name": ["José", "Zoë", "Ann Lee", "Bob"],
    }


def all_quoted(text):
    out = io.StringIO()
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows(csv.reader(io.StringIO(text)))
    return out.getvalue()


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-be")},
    "unmarked utf-16": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n008", "\n\n  \n,,,,\n008") + "\n,,,,\n",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces around": CLEAN.replace(",", " , "),
    "aligned by spaces": CLEAN.replace("Ann Lee", '"Ann Lee"').replace(",", "   "),
    "all quoted": all_quoted(CLEAN),
    "separator at the end": CLEAN.replace("\n", ",\n"),
    "separator after data alone": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator after the header alone": HEADER + ",\n" + BODY,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "quoted decimal commas": all_quoted(CLEAN).replace(".", ","),
    "thousands points": GERMAN.replace("12345,5", "12.345,5").replace("1234567", "1.234.567"),
    "thousands spaces": GERMAN.replace("12345,5", "12\u00a0345,5"),
    "thousands commas": CLEAN.replace("12345.5", '"12,345.5"'),
    "lakhs": CLEAN.replace("1234567", '"12,34,567"'),
    "two marks": "\ufeff\ufeff" + CLEAN,
    "exponents": CLEAN.replace("1.75", "1.75E+00").replace("999", "9.99e2"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.75", "\uff11\uff0e\uff17\uff15"),
    "numpy's header": "# " + CLEAN,
}


@pytest.mark.parametrize("name", SAME)
def test_the_way_of_saving_changes_nothing(read, name):
    check_clean(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Survey of 2024\n\n" + CLEAN, r"skipped line 1 above the table \('Survey of 2024'\)"),
        ("Survey, first wave\n" + CLEAN, "skipped line 1"),
        ("Survey;;;;\n;;;;\n" + GERMAN, "skipped line 1"),
        ("Exported,2024-01-02,,,\nRows,,4,,\n\n" + CLEAN, "skipped lines 1 to 2"),
        ("# made by hand\n# units: m, kg\n" + CLEAN, "skipped lines 1 to 2"),
        ("Person,Person,Body,Body,Money\n" + CLEAN, "skipped line 1"),
        (CLEAN + "\nSource: a survey,,,,\n", "below the table, from line 7"),
        (CLEAN + "Total,,6.72,155.25,1250256.75\n", "skipped the row of totals on line 6"),
        ("```csv\n" + CLEAN + "```\n", "skipped"),
    ],
)
def test_what_surrounds_the_table_is_skipped_aloud(read, content, warning):
    with pytest.warns(UserWarning, match=warning):
        check_clean(read(content))


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "cp850"])
def test_a_code_page_is_guessed_only_aloud(read, encoding):
    with pytest.warns(UserWarning, match=r"line 2 is not UTF-8 .* --encoding cp1252"):
        assert_array_equal(read(CLEAN.encode(encoding)).values, VALUES)
    check_clean(read(CLEAN.encode(encoding), encoding=encoding))
    check_clean(read(CLEAN.encode("utf-16"), encoding=encoding))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        (HEADER, "a header, but no rows"),
        ("a,b\nx,y\nz,w\n", "no column of numbers .* a, b"),
        (CLEAN.replace("1.62", ""), "line 3, column 'height' has a missing value"),
        (CLEAN.replace("1.75", "NaN"), r"line 2, column 'height' has a missing value \('NaN'\)"),
        (CLEAN.replace("1.62", "#DIV/0!"), "line 3, column 'height' holds '#DIV/0!'"),
        (CLEAN.replace("1.62", "about 1.6"), "line 3, column 'height' holds 'about 1.6'"),
        (CLEAN.replace("1.62", "inf"), "holds 'inf'"),
        (CLEAN.replace("1.62", "1e999"), "holds '1e999'"),
        (CLEAN.replace("999", "1_0"), "holds '1_0'"),
        (CLEAN.replace("999", "10²"), "holds '10²'"),
        (CLEAN.replace("-55.25", "(55.25)"), r"holds '\(55.25\)'"),
        ("a,b\n1,$5\n2,$6\n", r"column 'b' holds '\$5'"),
        ("a,5\n1,2\n4,6\n", "If the line holds column names, give --header"),
        ("country,2019\nA,1.5\nB,3\n", "--header or --no-header"),
        ("sample,400,450\nA,1.5,2\nB,3,7\n", "--header or --no-header"),
        ('v,n\n"[1, 2]",1\n"[3, 4]",2\n', "'v' holds what may be lists of numbers as text"),
        ("a,b\n1,5%\n2,6%\n", "column 'b' holds '5%'"),
        ("a,b\n1,5 kg\n2,6 kg\n", "column 'b' holds '5 kg'"),
        (GERMAN.replace("70,5", "70.5"), "holds '70.5', but the file's decimal mark is ','"),
        (f"{HEADER}\n,,m,-,EUR\n{BODY}", "line 2 .* a row of units"),
        (CLEAN + CLEAN, "line 6 .* a second header"),
        (CLEAN + "Average,,1.68,38.8,312564\n", "line 6 is called 'Average'"),
        (CLEAN.replace(",2345.25", ""), "line 3 has 4 cells, but the header has 5"),
        (CLEAN.replace("Ann Lee", "Lee, Ann"), "line 4 has 6 cells, but the header has 5"),
        (CLEAN.replace("\n009", "\nSecond wave\n009"), "line 4 has 1 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells, but the header has 2.* decimal commas"),
        (CLEAN.replace("Zoë", '"Zoë'), "line 3 has a quotation mark that is not closed"),
        (CLEAN.replace("Zoë", "z" * 140_000), "line 3 has a cell of more than 131,072"),
        (BARE.replace("1.5", ""), "line 1, column 'x0' has a missing value"),
        (BARE.replace("1.5", "#DIV/0!"), "line 1, column 'x0' holds"),
        (BARE.replace(",9", ""), "line 1 has 2 cells, but the other rows have 3"),
        ('[{"a": 1, "b": 2}]', "this is JSON"),
        (CLEAN.encode("utf-16")[:-1], "line 5 is not UTF-16"),
        (bytes(range(256)) * 4, "neither text nor"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content).check_finite()


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [("a;b\n1.234;5\n999;6\n", 1.234, 1234), ('a,b\n"1,234",5\n999,6\n', 1234, 1.234)],
)
def test_decimals_or_thousands_is_asked(read, content, as_point, as_comma):
    with pytest.raises(ValueError, match=r"line 2, column 'a' holds '1.234'.* --decimal"):
        read(content)
    assert read(content, decimal=".").values[0, 0] == as_point
    assert read(content, decimal=",").values[0, 0] == as_comma


def test_another_cell_settles_the_decimal_mark(read):
    assert read("a;b\n1.234;5,5\n999;6\n").values[0, 0] == 1234
    assert read("a;b\n1.234;5.5\n9.999;6\n").values[0, 0] == 1.234
    assert read("a,b\n1.234,5\n999,6\n").values[0, 0] == 1.234


@pytest.mark.parametrize(
    "content",
    [BARE, BARE.replace(",", " "), *(BARE.replace(",", s).replace(".", ",") for s in ";\t ")],
)
def test_no_header(read, content):
    data = read(content)
    assert_array_equal(data.values, [[1.5, 2.5, 9], [3.5, -4, 8], [5, 6, 7]])
    assert (data.columns, data.named) == (("x0", "x1", "x2"), False)


@pytest.mark.parametrize("title", ["Readings\n", "Readings,,\n,,\n", "# from a, b\n"])
def test_a_title_is_no_header(read, title):
    with pytest.warns(UserWarning, match="skipped line 1"):
        data = read(title + BARE)
    assert (data.values.shape, data.named) == ((3, 3), False)


def test_no_header_with_names_of_rows(read):
    data = read("Ann,1.5,2\nBob,3,4\n")
    assert_array_equal(data.values, [[1.5, 2], [3, 4]])
    assert data.identifiers["x0"].tolist() == ["Ann", "Bob"]


@pytest.mark.parametrize("first", ["0,1,2", "2019,2020,2023", "400,405,410"])
def test_a_header_of_numbers_is_asked_about(read, first):
    with pytest.raises(ValueError, match=r"line 1 .* --header or --no-header"):
        read(f"{first}\n{BARE}")
    assert read(f"{first}\n{BARE}", header=True).columns == tuple(first.split(","))
    assert read(f"{first}\n{BARE}", header=False).values.shape == (4, 3)


@pytest.mark.parametrize(
    "content", ["x\n1.5\n-2\n", "x\n1,5\n-2\n", "1.5\n-2\n", "x\r\n1.5\r\n\r\n-2"]
)
def test_one_column(read, content):
    assert_array_equal(read(content).values, [[1.5], [-2]])


@pytest.mark.parametrize(
    "content",
    [
        pd.DataFrame({"a": [1.5, 3], "b": [2, 4]}, index=[1, 2]).to_csv(),
        pd.DataFrame([[1.5, 2], [3, 4]], index=[1, 2]).to_csv(),
        '"a" "b"\n"1" 1.5 2\n"2" 3 4\n',
    ],
)
def test_row_names_of_pandas_and_r(read, content):
    data = read(content)
    assert_array_equal(data.values, [[1.5, 2], [3, 4]])
    assert data.identifiers["row"].tolist() == ["1", "2"]


def test_identifiers_are_told_from_variables(read):
    content = "userId,Sample ID,zip,date,grid,acid,tag,a\n"
    content += "1,5,02134,45293,1,2,x1,3\n2,6,10001,45294,0,5,B,4\n"
    assert read(content).columns == ("grid", "acid", "a")
    assert read("card,a\n12345678901234567,1\n22345678901234567,2\n").columns == ("a",)
    assert read(content, identifiers=("GRID,a",)).columns == ("acid",)
    chosen = read(content, columns=("a", "zip"))
    assert_array_equal(chosen.values, [[3, 2134], [4, 10001]])
    assert len(chosen.identifiers) == 6
    with pytest.raises(ValueError, match="--columns names 'b', but the file has userId, "):
        read(content, columns=("b",))
    with pytest.raises(ValueError, match="line 2, column 'tag' holds 'x1'"):
        read(content, columns=("tag",))
    with pytest.raises(ValueError, match="'a' cannot be both"):
        read(content, columns=("a",), identifiers=("a",))


def test_columns_that_differ_in_their_marks(read):
    assert_array_equal(read("a;b\n1,5;2.59E+02\n2;3.0\n").values, [[1.5, 259], [2, 3]])
    with pytest.raises(ValueError, match=r"line 3, column 'b' holds '3\.5', but"):
        read("a;b\n1,5;1.234\n2;3.5\n")
    with pytest.warns(UserWarning, match="column 'b' holds '1,935', which is read as a fraction"):
        assert read("a;b\n1,5;259\n2;1,935\n").values[1, 1] == 1.935


def test_the_header_settles_the_separator(read):
    assert read("name,tags,x\nA,1;2;3;4,1\nB,5;6;7;8,2\n").columns == ("x",)


def test_sodium_is_no_missing_name(read):
    assert read("sample,Na\nA,1\nB,3\n").columns == ("Na",)


def test_an_instruments_details_above_two_columns(read):
    with pytest.warns(UserWarning, match="skipped lines 1 to 2"):
        assert read("Operator,Ann\nScans,2\n\nt,y\n5,1.5\n6,2.5\n7,1\n").columns == ("t", "y")


def test_names_with_commas_and_repeats(read):
    assert read('"a, m",b\n1,2\n4,3\n', columns=("a, m",)).columns == ("a, m",)
    with pytest.warns(UserWarning, match="called a_2"):
        assert read("a,a,b\n1,5,2\n4,3,1\n").columns == ("a", "a_2", "b")


def test_doubtful_rows_and_columns_are_used_aloud(read):
    with pytest.warns(UserWarning, match="'No' counts the rows"):
        read("No,a\n" + "".join(f"{i + 1},{i % 3}\n" for i in range(12)))
    with pytest.warns(UserWarning, match="line 2, column 'place' says 'Total'"):
        read("place,a\nTotal,9\nNorth,4\nSouth,5\n")
    with pytest.warns(UserWarning, match="line 5 is the sum"):
        assert len(read("a,b\n1,2\n3,4\n5,1\n9,7\n").values) == 4


def test_lines_are_counted_across_batches_and_quoted_line_breaks(read, monkeypatch):
    monkeypatch.setattr(table, "_CELLS_AT_ONCE", 50)
    with pytest.raises(ValueError, match="line 603, column 'a' holds 'x'"):
        read("note,a\n" + '"two\nlines",1.5\n' * 300 + "\nlast,x\n")


def test_a_huge_text_file_is_refused_unread(tmp_path):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.write(CLEAN.encode())
        file.truncate(reader.MOST_BYTES + 10**6)
    with pytest.raises(ValueError, match=r"may have 500 MB, and this has 501 MB.* Parquet"):
        read_dataset(str(path), ReadOptions())


@given(
    arrays(float, (5, 3), elements=st.floats(-1e15, 1e15), unique=True),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
)
def test_every_bit_of_what_pandas_wrote_comes_back(tmp_path_factory, values, marks):
    path, (separator, mark) = tmp_path_factory.mktemp("csv") / "data.csv", marks
    pd.DataFrame(values, columns=list("abc")).to_csv(path, sep=separator, decimal=mark)
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(read_dataset(str(path), ReadOptions()).values, np.asarray(values))
