"""Numbers as people write them. The cells must show which decimal mark they use."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.data._formats._options import Spelling

_OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "?", "."}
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
_SAMPLE_CELLS = 500


class Column(NamedTuple):
    name: str
    cells: np.ndarray
    lines: np.ndarray

    def describe(self, row: int) -> str:
        return f"line {self.lines[row]}, column {quoted(self.name)}"


def is_missing(cell: str) -> bool:
    return _to_ascii(cell).lower() in _MISSING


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


def holds_measurements(cells: np.ndarray) -> bool:
    """Whether a column is of numbers, and those are not codes such as 007."""
    sample = cells[:: max(1, len(cells) // _SAMPLE_CELLS)].tolist()
    if all(map(is_missing, sample)):
        sample = list(set(cells.tolist()))
    if not mostly_numbers(sample):
        return False
    if any(not cell.isdecimal() and is_number(cell) for cell in sample):
        return True
    suspects = cells[np.strings.startswith(cells, "0") | (np.strings.str_len(cells) > 16)]
    return not any(map(_CODE.fullmatch, set(suspects.tolist())))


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
        with suppress(ValueError), np.errstate(over="ignore"):
            return (cells if mark == "." else np.strings.replace(cells, mark, ".")).astype(float)
    return np.array([_number(cell, mark) for cell in cells.tolist()])


def read_with_either_mark(column: Column, mark: str, separator: str) -> np.ndarray:
    """As ``read_numbers``, for a ``mark`` that other columns showed and this one may not share."""
    values = read_numbers(column, mark)
    unread = np.isnan(values)
    if unread.any():
        other = read_numbers(column, _OTHER_MARK[mark])
        return other if np.isfinite(other).all() and (other == values)[~unread].all() else values
    if mark == "," or separator in ";\t":
        marked = _has(column.cells, mark)
        fractions = column.cells[marked]
        if 0 < len(fractions) < len(values) and all(map(_THOUSANDS.fullmatch, fractions)):
            warn(
                f"{column.describe(int(marked.argmax()))} holds {quoted(fractions[0])}, which is "
                "read as a fraction, like the other columns. If it has thousands, remove the mark."
            )
    return values


def describe_fault(column: Column, row: int, mark: str, spelling: Spelling) -> str:
    cell, where = column.cells[row], column.describe(row)
    remedy = f"or keep the column out of the analysis with {spelling.identifiers}."
    if is_missing(cell):
        found = f" ({quoted(cell)})" if cell else ""
        return f"{where} has a missing value{found}. Fill it in, remove the row, {remedy}"
    if is_number(cell) and math.isnan(_number(cell, mark)):
        return (
            f"{where} holds {quoted(cell)}, but the file's decimal mark is {mark!r}. "
            f"Use one mark throughout, {remedy}"
        )
    return f"{where} holds {quoted(cell)}, which is not a plain finite number. Correct it, {remedy}"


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
