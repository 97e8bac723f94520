"""A survey with gaps, in every format for tables."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from sklearn import datasets

import mvarray
from mvarray.data._checks.gaps import ALLOWED, check_missing
from mvarray.data._sources import as_rows, gathered
from tests.support.programs import ROOT

NAN = np.nan
RAISE, DROP = (check_missing(way, ("raise", "drop")) for way in ("raise", "drop"))
ITEMS = np.random.default_rng(0).integers(1, 6, (60, 3)).astype(float)
GAPPED = ITEMS.copy()
GAPPED[[3, 7, 7, 40], [1, 0, 2, 1]] = NAN
SHUFFLED = np.random.default_rng(1).permutation(60)

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(items=ITEMS, **others):
    answers = pd.DataFrame(items, columns=["q1", "q2", "q3"]).astype("Int64")
    return pd.concat([pd.DataFrame(others), answers], axis=1)


def write_sav(frame, path, **options):
    floats = {name: float for name, column in frame.items() if column.dtype == "Int64"}
    pyreadstat.write_sav(frame.astype(floats), path, **options)


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", na_rep="NA"),
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=2),
    "a.arrow": lambda frame, path: frame.to_feather(path, chunksize=2),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.sav": write_sav,
    "a.zsav": lambda frame, path: write_sav(frame, path, compress=True),
}
every_format = pytest.mark.parametrize("name", WRITERS)


def read(source, **options):
    """The values and the names."""
    return gathered(mvarray.open_rows(source, **options), gaps=ALLOWED)


def saved(frame, name="a.csv"):
    WRITERS[name](frame, name)
    return name


def text(content, name="a.csv"):
    Path(name).write_text(content)
    return name


def check(source, expected, **options):
    values, names = read(source, **options)
    assert_array_equal(values, expected)
    assert names == ("q1", "q2", "q3")


@every_format
def test_gaps_are_nan_and_refused_by_place(name):
    check(saved(survey(GAPPED, respondent=SHUFFLED + 101), name), GAPPED)
    assert as_rows(name, gaps=DROP).n_rows == 57
    place = {"sav": "case 4", "uet": "row 3", "row": "row 3", "onl": r"row 3 \(line 4\)"}
    start = f"^{name}: {place.get(name[-3:], 'line 5')}, column 'q2' has a missing value"
    for source in (name, [name, name], lambda: [name]):
        for call in (as_rows, gathered):
            with pytest.raises(ValueError, match=start) as caught:
                call(source, gaps=RAISE)
            assert str(caught.value).endswith(RAISE.remedy)


@pytest.mark.parametrize("memory", [256, 0.0001])
@pytest.mark.parametrize(
    ("types", "expected"), [("i1 i1 i8", "f8"), ("i1 f4 i2", "f4"), ("f2 f2 f2", "f2")]
)
def test_a_late_gap_keeps_one_type(types, expected, memory):
    pairs = zip(ITEMS.T, types.split(), np.isnan(GAPPED.T), strict=True)
    table = pa.table([pa.array(x.astype(t), mask=m) for x, t, m in pairs], ["q1", "q2", "q3"])
    pq.write_table(table, "a.parquet", row_group_size=2)
    with mvarray.config(working_memory=memory):
        for source in ("a.parquet", table.to_reader(2)):
            assert_array_equal(read(source)[0], GAPPED.astype(expected), strict=True)


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "n/a", "null", ".", " ", "#NULL!", "#N/A"])
@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
def test_spellings_of_a_gap(gap, marks):
    items = GAPPED + 0.5
    items[0, :2] = NAN
    frame = pd.DataFrame(items, columns=["q1", "q2", "q3"])
    for header in (True, False):
        frame.to_csv(
            "a.csv", index=False, header=header, na_rep=gap, sep=marks[0], decimal=marks[1]
        )
        assert_array_equal(read("a.csv")[0], items)


def test_no_row_need_be_complete():
    with pytest.warns(UserWarning, match="skipped line 1"):
        check(
            text("Wave 1\nq1,q2,q3\n1,,3\n,2,3\n1,2,\n"),
            np.where(np.eye(3)[[1, 0, 2]], NAN, [1, 2, 3]),
        )


def test_a_gap_in_the_first_row_does_not_hide_a_header_of_numbers():
    with pytest.raises(ValueError, match="may be column names or data"):
        read(text(",2019,2020\n1,1.5,2\n2,3,7\n"))


def test_write_table_with_tabs_and_no_quotation_marks():
    rows = ["q1 q2 q3 note", "1 1 2 3 so", "2 NA 5 1 ", "3 3 1 2 z", "4 4 7 2 "]
    expected = [[1, 2, 3], [NAN, 5, 1], [3, 1, 2], [4, 7, 2]]
    check(text("\n".join(rows).replace(" ", "\t").replace("so", "so so")), expected)


def test_a_row_of_dashes_below_the_header():
    with pytest.warns(UserWarning, match="line 2 has no numbers. If it is a row of units"):
        read(text("a,b\n-,-\n1,2\n"))


def test_a_respondent_with_no_answers_keeps_a_place():
    content = "name,q1,q2,q3\nAnn,1,2,3\n\nBob,,,\nCy,4,5,6\n"
    with pytest.warns(UserWarning, match="skipped the empty line 3 inside"):
        check(text(content), [[1, 2, 3], [NAN] * 3, [4, 5, 6]])
    check(
        text(content.replace("Ann,1,2,3\n", '"Ann\nLee",1,2,3')), [[1, 2, 3], [NAN] * 3, [4, 5, 6]]
    )


@pytest.mark.parametrize("vectors", [[None] * 3 + [[1.0, None], [], [3.0, 4.0]]])
@pytest.mark.parametrize("memory", [256, 0.0001])
def test_missing_vectors_and_numbers_in_them(vectors, memory):
    pq.write_table(table := pa.table({"v": vectors}), "a.parquet", row_group_size=2)
    text("".join(json.dumps({"v": v}) + "\n" for v in vectors), "a.jsonl")
    pd.DataFrame({"v": [v and json.dumps(v) for v in vectors]}).to_csv("a.csv", na_rep="NA")
    chunks = pa.chunked_array([vectors[:2], vectors[2:]], table["v"].type)
    expected = [[NAN, NAN]] * 3 + [[1, NAN], [NAN, NAN], [3, 4]]
    with mvarray.config(working_memory=memory):
        for source in ("a.parquet", "a.jsonl", "a.csv", chunks, pd.Series(vectors)):
            assert_array_equal(read(source)[0], expected)


@every_format
def test_an_empty_column_is_left_out_aloud(name):
    saved(survey(GAPPED, skipped=np.full(60, NAN)), name)
    with pytest.warns(UserWarning, match="column 'skipped' has no values, and is left out"):
        check(name, GAPPED)
    with pytest.raises(ValueError, match="column 'skipped' has no values, so no row is complete"):
        as_rows(mvarray.open_rows(name, column="skipped:q3"), gaps=DROP)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl"])
def test_a_column_that_few_answered(name):
    late = np.r_[np.full(297, NAN), 2, 1, 2]
    frame = survey(np.tile(ITEMS, (5, 1)), late=late)
    if name == "a.jsonl":
        with pytest.warns(UserWarning, match="'late' has no values in the first 256 records"):
            check(saved(frame, name), np.tile(ITEMS, (5, 1)))
        return
    frame.to_csv(name, index=False) if name == "a.csv" else frame.to_parquet(name)
    assert_array_equal(read(name)[0][:, 0], late)
    with pytest.warns(UserWarning, match="'late' has values in only 3 of 300 rows"):
        as_rows(name, gaps=DROP)


def test_totals_below_gaps():
    def ending(*rows):
        return text(
            survey(GAPPED, name=[f"p{i}" for i in range(60)]).to_csv(index=False) + "\n".join(rows)
        )

    sums, means = np.nansum(GAPPED, axis=0), np.nanmean(GAPPED, axis=0)
    with pytest.warns(UserWarning, match="skipped the row of totals on line 62"):
        check(ending(f"Total,{sums[0]},,{sums[2]}"), GAPPED)
    for rows, message in [
        ([f",,{sums[1]},"], "line 62 is the sum"),
        ([",{:.2f},{:.2f},{:.2f}".format(*means)], "line 62 is the mean"),
        (["Mean,3,3,", "SD,1.4,1.5,"], "line 62, column 'name' says 'Mean'"),
    ]:
        with pytest.warns(UserWarning, match=message):
            read(ending(*rows))


@every_format
def test_codes_are_pointed_out_and_blanked(name):
    saved(survey(np.nan_to_num(GAPPED, nan=-99)), name)
    warning = r"'q1' holds -99, though its other values are from 1 to 5.* na_values=\[-99\]"
    with pytest.warns(UserWarning, match=warning):
        read(name)
    with pytest.warns(UserWarning, match="use mvarray.open_rows"):
        mvarray.mean(name)
    for codes in (-99, "-99.0", [-98, -99.0], np.array([-99])):
        check(name, GAPPED, na_values=codes)


def test_codes_in_arrays_and_in_narrow_floats():
    np.save("a.npy", np.where(np.isnan(GAPPED), -99.9, GAPPED).astype("f4"))
    assert_array_equal(read("a.npy", na_values=-99.9)[0], GAPPED.astype("f4"), strict=True)
    check(text("q1;q2;q3\n-99,0;1,5;2\n1;2;3\n"), [[NAN, 1.5, 2], [1, 2, 3]], na_values=-99)


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        *(((1, 5), [code]) for code in (-1, -9, -999, 9, 99, 999)),
        ((1, 5), [-9, -8, 8, 9]),
        ((0, 10), [-1]),
        ((0, 10), [77, 88, 99]),
        ((-3, 3), [-9]),
        ((1, 2), [9]),
        ((18, 80), [99]),
        ((1000, 90000), [-99]),
    ],
)
def test_suspicious_codes(scale, codes):
    answers = np.random.default_rng(0).integers(scale[0], scale[1] + 1, 200)
    answers[:12] = np.resize(codes, 12)
    with pytest.warns(UserWarning, match=rf"na_values=\[{','.join(map(str, codes))}\]"):
        read(saved(pd.DataFrame({"a": answers})))


def test_real_data_raise_no_alarm():
    assert read(ROOT / "examples/data/bfi.csv")[0].shape == (2800, 28)
    assert np.isnan(read(ROOT / "examples/data/airquality.csv")[0]).sum() == 44
    for name in ("digits", "wine", "iris", "breast_cancer", "diabetes", "linnerud"):
        frame = getattr(datasets, f"load_{name}")(as_frame=True).data
        assert_array_equal(read(frame)[0], frame)
    rng = np.random.default_rng(0)
    scales = [(-1, 1), (-1, 0, 1), (-2, -1, 1, 2), range(-3, 4), range(1, 10), range(100)]
    columns = [rng.choice(scale, 300) for scale in scales] + list(rng.poisson(2, (50, 300)))
    assert read(pd.DataFrame(np.array(columns).T).add_prefix("v"))[0].shape == (300, 56)


@pytest.mark.parametrize("name", [*WRITERS, "frame"])
def test_an_item_that_is_mostly_words(name):
    expected, frame = ITEMS.copy(), survey().astype({"q2": object})
    expected[SHUFFLED[:45], 1], frame.loc[SHUFFLED[:45], "q2"] = NAN, "Don\u2019t know"
    source = frame if name == "frame" else saved(frame.astype({"q2": str}), name)
    with pytest.warns(UserWarning, match="'q2' has numbers among words such as .* na_values="):
        assert read(source)[1] == ("q1", "q3")
    with pytest.raises(ValueError, match=r"column 'q2' holds .* na_values="):
        read(source, column="q1:q3")
    check(source, expected, na_values="don't know")


def test_numbers_stored_as_text():
    frame = survey().astype({"q2": str})
    with pytest.warns(UserWarning, match="'q2' holds numbers as text, and is left out"):
        read(saved(frame, "a.parquet"))
    check("a.parquet", ITEMS, column="q1:q3")
    check(saved(frame, "a.xlsx"), ITEMS)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"column": "b:c"}, ["b", "a:b", "c"]),
        ({"column": "a:b"}, ["a:b"]),
        ({"column": "a:b:c"}, ["a:b", "c"]),
        ({"column": ["E,C:b", "a"]}, ["e", "c", "a:b", "b", "a"]),
        ({"column": "a:e", "identifiers": "b:c"}, ["a", "e"]),
        ({"identifiers": "a:c"}, ["e"]),
    ],
)
def test_ranges(options, expected):
    assert list(read(text("a,b,a:b,c,e\n1,2,3,4,5\n5,1,2,2,3\n"), **options)[1]) == expected


def test_a_range_with_an_unknown_end():
    with pytest.raises(ValueError, match="column= names 'q4' in 'q1:q4', but the file has q1"):
        read(saved(survey()), column="q1:q4")


@pytest.mark.parametrize(
    "name", ["respondent", "Participant", "caseid", "Nr", "...1", "Unnamed: 0", "SubjectNo"]
)
def test_identifiers_by_name_and_content(name):
    check(
        text(f"{name},q1,q2,q3\n101,1,2,1\n102,5,4,3\n205,1,1,1\n"), [[1, 2, 1], [5, 4, 3], [1] * 3]
    )
    check(saved(survey(**{name: 7 * SHUFFLED}), "a.parquet"), ITEMS)


@pytest.mark.parametrize(
    ("name", "values", "warning"),
    [
        ("X", np.arange(1, 61), "counts the rows"),
        ("party_id", ITEMS[:, 0], "may be an identifier or the answers on a scale"),
        ("item", [f"0{x:.0f}" for x in ITEMS[:, 0]], "may be an identifier or the answers"),
        ("index", ITEMS[:, 0] / 7 + SHUFFLED, "is named like an identifier but holds fractions"),
    ],
)
def test_doubtful_columns_are_left_out_aloud(name, values, warning):
    saved(survey(**{name: values}))
    with pytest.warns(UserWarning, match=f"'{name}' {warning}.* left out.* column="):
        check("a.csv", ITEMS)
    check("a.csv", ITEMS, identifiers=name)
    assert read("a.csv", column=f"{name}:q3")[0].shape == (60, 4)


@pytest.mark.parametrize(
    ("name", "values", "warning"),
    [
        ("a", np.arange(1001, 1061), "counts the rows"),
        ("a", np.arange(60) / 10, "moves in equal steps"),
        ("a", np.cumsum(ITEMS[:, 0]), "rises from each row"),
        ("a", SHUFFLED, "has another number for each row"),
        ("a", 1000 + SHUFFLED**3, "has a long number for each row"),
        ("a", 1.7e9 + SHUFFLED**3 / 8, "looks like dates or times"),
        ("a", 1_700_000_000_000 + SHUFFLED // 2, "looks like dates or times"),
        ("a", 20240101 + SHUFFLED % 28, "looks like dates or times"),
        ("StartDate", 45000 + SHUFFLED / 7, "looks like dates or times"),
        ("participant", SHUFFLED // 3, "is named like an identifier"),
        ("X", SHUFFLED**2, "is named like an identifier"),
        ("label", SHUFFLED % 3, "is named like a class or a key"),
    ],
)
def test_doubtful_columns_are_used_aloud(name, values, warning):
    saved(survey(**{name: values}))
    with pytest.warns(UserWarning, match=f"'{name}' {warning}.* is used.* identifiers="):
        assert_array_equal(read("a.csv")[0][:, 0], values)
    assert read("a.csv", column=f"{name}:q3")[0].shape == (60, 4)


def test_real_variables_stay():
    measured = np.random.default_rng(0).normal(size=60)
    for others in (
        {"X": measured},
        {"t": measured, "response": 300 + SHUFFLED**3},
        {"weight": np.sort(measured)},
        {"Y": measured, "X": SHUFFLED**2},
    ):
        assert read(saved(survey(**others)))[1] == (*others, "q1", "q2", "q3")
    with pytest.warns(UserWarning, match="'X' counts the rows, and is used"):
        assert read(saved(survey(X=np.arange(60), Y=measured)))[0].shape == (60, 5)


def test_the_first_shard_settles_doubts():
    text("respondent,q1,q2,q3\n1,1,2,3\n2,4,5,6\n", "1.csv")
    text("respondent,q1,q2,q3\n3,1,,3\n3,4,,6\n", "2.csv")
    saved(survey(), "a.xlsx")  # a codebook
    check(".", [[1, 2, 3], [4, 5, 6], [1, NAN, 3], [4, NAN, 6]])


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl", "a.xlsx"])
@pytest.mark.parametrize("n_rows", [1, 5])
def test_an_embedding_as_text_beside_a_count(name, n_rows):
    frame = pd.DataFrame({"id": range(n_rows), "n_tokens": 5, "embedding": "[0.1, 0.2]"})
    assert read(saved(frame, name))[0].tolist() == [[0.1, 0.2]] * n_rows


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("notes", [("", "", ""), ("so, so", "", ""), ("", "ok", "fine")])
@pytest.mark.parametrize("rows", [(1, 2, 3), (4, 9, 17)])
def test_write_table_with_empty_text_at_the_end(separator, notes, rows):
    lines = [['"q1"', '"q2"', '"q3"', '"note"']]
    lines += [
        [f'"{r}"', "1.5", "NA" if r == rows[1] else "2", "3", f'"{n}"']
        for r, n in zip(rows, notes, strict=True)
    ]
    text("".join(separator.join(line) + "\n" for line in lines))
    check("a.csv", [[1.5, 2, 3], [1.5, NAN, 3], [1.5, 2, 3]], identifiers="note")


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "größe"),
        ("cp850", "Grüße"),
        ("cp1251", "рост"),
        ("shift_jis", "身長"),
        ("gbk", "身高"),
    ],
)
def test_a_code_page_is_read_aloud(encoding, name):
    Path("a.csv").write_bytes(f"{name};b\n1,5;2\n3;4\n".encode(encoding))
    with pytest.warns(UserWarning, match="line 1 is not UTF-8 .*cp1252"):
        values, names = read("a.csv")
    assert values.tolist() == [[1.5, 2], [3, 4]]
    assert (names[0] == name) == (encoding == "cp1252")
    assert read("a.csv", encoding=encoding)[1] == (name, "b")
    with pytest.raises(ValueError, match="line 1 is not UTF-8"):
        read("a.csv", encoding="utf-8")


def test_spss_gives_codes_and_honours_missing_values():
    frame = survey(np.nan_to_num(GAPPED, nan=9), town=["Köln"] * 60, seen=[pd.Timestamp(0)] * 60)
    frame.loc[7, "q1"] = -8
    ranges = {"q1": [{"lo": -9, "hi": -1}], "q2": [8, 9], "q3": [9]}
    write_sav(frame, "a.sav", missing_ranges=ranges, variable_value_labels={"q1": {1: "Agree"}})
    check("a.sav", GAPPED)
    Path("a.sav").write_bytes(Path("a.sav").read_bytes().replace("ö".encode(), b"\xf6\xf6"))
    with pytest.warns(UserWarning, match="read as Latin-1"):
        check("a.sav", GAPPED)


@pytest.mark.parametrize(
    ("name", "package"), [("a.xlsx", "python_calamine"), ("a.sav", "pyreadstat")]
)
def test_damage_and_a_missing_package(name, package, monkeypatch):
    content = Path(saved(survey(), name)).read_bytes()
    Path("no suffix").write_bytes(content)
    check("no suffix", ITEMS)
    Path(name).write_bytes(content[:-100])
    with pytest.raises(ValueError, match=f"^{name}: .*truncated or damaged"):
        read(name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(name)


def test_options_are_checked():
    saved(survey())
    for options in ({"na_values": {"q1": 9}}, {"na_values": [[9]]}, {"sheet": 0}):
        with pytest.raises(TypeError, match=next(iter(options))):
            read("a.csv", **options)
    with pytest.raises(ValueError, match="no workbook, so sheet= does not apply"):
        read("a.csv", sheet="Data")
