"""Numbers as people write them. The cells must show which decimal mark they use."""

import math
import re
import string
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import Spelling
from mvarray.data._formats._variables import Holds, Sample

_OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "?", "."}
_MISSING |= {"-nan", "#na", "n.a.", "#null!", "\\n"}  # the last two from SPSS and SQL dumps
_MISSING |= {f".{letter}" for letter in string.ascii_lowercase + "_"}  # Stata and SAS
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)
# India groups by twos above the thousands.
_GROUPS = {".": r"(,\d\d)*([, ']\d{3})+", ",": r"([. ']\d{3})+"}
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}{groups})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    )
    for mark, groups in _GROUPS.items()
}
# An amount, a percentage, a bound or an accountant's negative: meant as a number, but not read.
_DECORATED_NUMBER = re.compile(
    r"[-+(<>~]? ?[$€£¥₹]? ?-?\d[\d.,' ]*([%$€£¥₹)-]| [^\W\d]{1,3})?|[-+]?inf(inity)?", re.I
)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_CODE = re.compile(r"0\d+|\d{17,}")
_SCALE_LABEL = re.compile(
    r"(?i)-?\d\d? ?[-=:.)(] ?[^\W\d].*|[^\d]+ \(-?\d\d?\)|never|rarely|sometimes|often|always"
    r"|([a-z]+ ){0,3}((dis)?agree|(dis|un)?satisfied|(un)?likely|(un)?important|(in)?accurate)"
)
_MOST_SCALE_LABELS = 12
_SAMPLE_CELLS, _WIDER_SAMPLE_CELLS = 500, 5000
_MOST_WORDS_FOR_NO_ANSWER = 5


class Column(NamedTuple):
    name: str
    cells: np.ndarray
    describe: Callable[[int], str]
    """Says where a row's cell is."""


def is_missing(cell: str) -> bool:
    return _to_ascii(cell).lower() in _MISSING


def is_gap(cell: str, na: NaValues) -> bool:
    """Whether a cell is missing by any spelling, the user's among them."""
    if is_missing(cell) or na.has_word(cell):
        return True
    return bool(na.codes) and any(_number(cell, mark) in na.codes for mark in _OTHER_MARK)


def is_number(cell: str) -> bool:
    plain = _to_ascii(cell)
    return bool(_NUMBER_PATTERNS["."].fullmatch(plain) or _NUMBER_PATTERNS[","].fullmatch(plain))


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _is_decorated_number(cell))


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Whether half of the cells that have a value are meant as numbers."""
    filled = {cell: count for cell, count in Counter(cells).items() if not is_missing(cell)}
    n_words = sum(count for cell, count in filled.items() if is_word(cell))
    return bool(filled) and 2 * n_words <= sum(filled.values())


def sample_cells(cells: np.ndarray, na: NaValues) -> Sample:
    """Whether a column is of numbers, and those are not codes such as 007."""

    def first_numbers() -> np.ndarray:
        first = cells[:_SAMPLE_CELLS].tolist()
        mark = "," if any("," in cell for cell in first) else "."
        return na.blanked(np.array([_number(cell, mark) for cell in first]))

    if _are_plain_fractions(cells[:: max(1, len(cells) // _SAMPLE_CELLS)], na):
        return Sample(Holds.NUMBERS, first_numbers)
    filled = _filled(cells, _SAMPLE_CELLS, na) or _filled(cells, len(cells), na)
    if not filled:
        return Sample(Holds.NOTHING)
    words = Counter({cell: count for cell, count in filled.items() if is_word(cell)})
    word = max(words, key=words.__getitem__, default="")
    if 2 * words.total() > filled.total():
        if 1 < len(words) <= _MOST_SCALE_LABELS:
            labels = list(filter(_SCALE_LABEL.fullmatch, words))
            if len(labels) > 1 and 2 * len(labels) >= len(words):
                return Sample(Holds.SCALE_LABELS, word=labels[0])
        is_few = len(words) <= _MOST_WORDS_FOR_NO_ANSWER
        is_mixed = is_few and any(map(is_number, _filled(cells, _WIDER_SAMPLE_CELLS, na)))
        return Sample(Holds.NUMBERS_AMONG_WORDS if is_mixed else Holds.OTHER, first_numbers, word)
    if any(not cell.isdecimal() and is_number(cell) for cell in filled):
        return Sample(Holds.NUMBERS, first_numbers, word)
    suspects = cells[np.strings.startswith(cells, "0") | (np.strings.str_len(cells) > 16)]
    has_codes = any(map(_CODE.fullmatch, set(suspects.tolist())))
    return Sample(Holds.CODES if has_codes else Holds.NUMBERS, first_numbers, word)


def decimal_mark(columns: list[Column], separator: str, spelling: Spelling) -> str:
    """The mark of the first number that can be read in only one way."""
    doubt = None
    for column in columns:
        for row in np.flatnonzero(_has(column.cells, ".") | _has(column.cells, ",")):
            cell = column.cells[row]
            marks = [mark for mark in _NUMBER_PATTERNS if not math.isnan(_number(cell, mark))]
            if len(marks) == 1:
                return marks[0]
            # Where points group thousands, spreadsheets separate with semicolons or tabs.
            if marks and not doubt and ("," in cell or separator in ";\t"):
                doubt = f"{column.describe(int(row))} holds {quoted(cell)}"
    if doubt:
        raise ValueError(
            f"{doubt}, which may have decimals or thousands. "
            f"Give the decimal mark: {spelling.decimal_point} or {spelling.decimal_comma}"
        )
    return "."


def read_numbers(column: Column, mark: str) -> np.ndarray:
    """The column's numbers, with NaN for any other cell."""
    cells = column.cells
    if not _has(cells, _OTHER_MARK[mark]).any() and not _has(cells, "_").any():
        plain = cells if mark == "." else np.strings.replace(cells, mark, ".")
        with suppress(ValueError), np.errstate(over="ignore"):
            return plain.astype(float)
        values, filled = np.full(len(cells), np.nan), (plain != "") & (plain != "NA")
        with suppress(ValueError), np.errstate(over="ignore"):
            values[filled] = plain[filled].astype(float)
            return values
    texts = cells.tolist()
    known = {cell: _number(cell, mark) for cell in set(texts)}
    return np.array([known[cell] for cell in texts])


def faults(column: Column, values: np.ndarray, na: NaValues) -> np.ndarray:
    """The rows whose cell gave no finite value, and is no gap."""
    rows = np.flatnonzero(~np.isfinite(values))
    texts = column.cells[rows].tolist()
    wrong = {cell for cell in set(texts) if not is_gap(cell, na)}
    return rows[[cell in wrong for cell in texts]] if wrong else rows[:0]


def read_with_either_mark(column: Column, mark: str, separator: str, na: NaValues) -> np.ndarray:
    """As ``read_numbers``, for a ``mark`` that other columns showed and this one may not share."""
    values = read_numbers(column, mark)
    if len(faults(column, values, na)):
        other = read_numbers(column, _OTHER_MARK[mark])
        agrees = (other == values)[~np.isnan(values)].all()
        return other if agrees and not len(faults(column, other, na)) else values
    if mark == "," or separator in ";\t":
        is_read = ~np.isnan(values)
        marked = _has(column.cells, mark) & is_read
        fractions = column.cells[marked]
        if 0 < len(fractions) < is_read.sum() and all(map(_THOUSANDS.fullmatch, fractions)):
            warn(
                f"{column.describe(int(marked.argmax()))} holds {quoted(fractions[0])}, which is "
                "read as a fraction, like the other columns. If it has thousands, remove the mark."
            )
    return values


def describe_fault(column: Column, row: int, mark: str, spelling: Spelling) -> str:
    cell, where = column.cells[row], column.describe(row)
    remedy = f"or keep the column out of the analysis with {spelling.identifiers}."
    if is_number(cell) and math.isnan(_number(cell, mark)):
        return (
            f"{where} holds {quoted(cell)}, but the file's decimal mark is {mark!r}. "
            f"Use one mark throughout, {remedy}"
        )
    return (
        f"{where} holds {quoted(cell)}, which is not a plain finite number. Correct it, name it "
        f"with {spelling.na_values} if it means no answer, {remedy}"
    )


def _are_plain_fractions(cells: np.ndarray, na: NaValues) -> bool:
    """The usual case in a wide table, which needs no look at each cell."""
    with suppress(ValueError), np.errstate(over="ignore"):
        values = na.blanked(cells.astype(float))
        return bool((values > np.floor(values)).any() and not _has(cells, "_").any())
    return False


def _filled(cells: np.ndarray, most: int, na: NaValues) -> Counter[str]:
    """About so many cells from all over the column, without the gaps."""
    counts = Counter(cells[:: max(1, len(cells) // max(1, most))].tolist())
    return Counter({cell: count for cell, count in counts.items() if not is_gap(cell, na)})


def _is_decorated_number(cell: str) -> bool:
    """Digits and marks alone that are no number are a date, a version or a telephone's."""
    plain = _to_ascii(cell)
    return bool(_DECORATED_NUMBER.fullmatch(plain) and plain.strip("+0123456789.,' "))


def _number(cell: str, mark: str) -> float:
    plain = _to_ascii(cell)
    if not _NUMBER_PATTERNS[mark].fullmatch(plain):
        return math.nan
    for grouping in (_OTHER_MARK[mark], " ", "'"):
        plain = plain.replace(grouping, "")
    return float(plain.replace(mark, "."))


def _to_ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _has(cells: np.ndarray, character: str) -> np.ndarray:
    return np.strings.find(cells, character) >= 0
