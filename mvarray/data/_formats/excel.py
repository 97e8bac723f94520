"""Excel and OpenDocument workbooks. A sheet is read as the CSV file that it would be saved as."""

import datetime
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from mvarray._extras import require
from mvarray._text import counted, listed, quoted
from mvarray.data._formats._columns import find_columns
from mvarray.data._formats._contents import Contents, NoRowsError
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._xlsx_cells import (
    FailedFormula,
    TooLargeSheetError,
    check_extent,
    inspect_sheet,
)
from mvarray.data._formats.delimited.header import find_header
from mvarray.data._formats.delimited.numbers import is_gap, is_number
from mvarray.data._formats.delimited.records import Record, first_records
from mvarray.data._formats.delimited.table import read_table

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_JUDGED_ROWS = 200
_NUMBER_TYPES = (int, float)


def is_workbook(path: str) -> bool:
    """Whether a zip file is one."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not _PARTS.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        return path.lower().endswith(SUFFIXES)


def read(path: str, options: ReadOptions) -> Contents:
    with _opened(path) as workbook:
        name, others = _choose_sheet(path, workbook, options)
        remedy = f"For {listed(others)}, give {options.spelling.sheet}."
        try:
            sheet, failed = _load_sheet(path, workbook, name)
            _warn_of_formulas(failed, options)
            rows = _trimmed(sheet.to_python(skip_empty_area=False))
            del sheet
            contents = _read_rows(rows, options)
        except ValueError as error:
            if not others:
                raise
            raise ValueError(f"in the sheet {quoted(name)}, {error} {remedy}") from error
    if others:
        options.warn(f"read the sheet {quoted(name)}, the first that has numbers. {remedy}")
    return contents


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    calamine = require("python_calamine", "Reading workbooks")
    try:
        # Given a path, it would go by the suffix.
        with open(path, "rb") as file, calamine.CalamineWorkbook.from_filelike(file) as workbook:
            yield workbook
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ParseError) as error:
        raise ValueError(
            f"the workbook is truncated or damaged, or has a password ({error}). "
            "Save it again, without one."
        ) from error


def _load_sheet(path: str, workbook: Any, name: str) -> tuple[Any, list[FailedFormula]]:
    failed = inspect_sheet(path, name)
    sheet = workbook.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    check_extent(name, last_row + 1, last_column + 1)
    return sheet, failed


def _warn_of_formulas(failed: list[FailedFormula], options: ReadOptions) -> None:
    errors = [cell for cell in failed if not is_gap(cell.error, options.na_values)]
    unknown = [cell for cell in failed if not cell.error]
    for cells, remedy in (
        (
            errors,
            f"Correct it, or name it with {options.spelling.na_values} if it means no answer.",
        ),
        (unknown, "Open the workbook in a spreadsheet, and save it again."),
    ):
        if cells:
            (address, error), *more = cells
            what = f"the error {quoted(error)}" if error else "a formula that was never calculated"
            also = f", like {counted(len(more), 'other cell')}" if more else ""
            options.warn(f"cell {address} holds {what}, and is read as missing{also}. {remedy}")


def _choose_sheet(path: str, workbook: Any, options: ReadOptions) -> tuple[str, list[str]]:
    """The sheet to read, and others that might have been meant."""
    names, wanted = workbook.sheet_names, options.sheet
    shown = [s.name for s in workbook.sheets_metadata if str(s.visible).endswith(".Visible")]
    if wanted is not None:
        if wanted not in names and wanted.isdecimal() and 1 <= int(wanted) <= len(shown):
            return shown[int(wanted) - 1], []
        (place,) = find_columns(names, [wanted], f"{options.spelling.sheet} names", split=False)
        return names[place], []
    if not (shown := shown or names):
        raise NoRowsError("the workbook has no sheets.")
    if len(shown) > 1:
        counts = {name: _rows_with_numbers(path, workbook, name) for name in shown}
        enough = min(2, max(counts.values()))  # a cover may have a year on it
        shown = [name for name in shown if counts[name] >= enough]
    return shown[0], shown[1:]


def _rows_with_numbers(path: str, workbook: Any, name: str) -> int:
    try:
        rows = _load_sheet(path, workbook, name)[0].to_python(nrows=_JUDGED_ROWS)
    except TooLargeSheetError:  # which matters only if it is the one to read
        return _JUDGED_ROWS
    return sum(any(is_number(_text(cell)) for cell in row) for row in rows)


def _trimmed(rows: list[list[Any]]) -> list[list[Any]]:
    """Without the margin left of the table. A title or a note in it moves to the table's edge."""
    left = len(rows[0]) if rows else 0
    for row in rows:
        if len(row) - row.count("") > 1:
            left = next((j for j in range(left) if row[j] != ""), left)
    if not rows or left in (0, len(rows[0])):
        return rows
    return [[next((c for c in row[: left + 1] if c != ""), ""), *row[left + 1 :]] for row in rows]


def _read_rows(rows: list[list[Any]], options: ReadOptions) -> Contents:
    def records() -> Iterator[Record]:
        for line, row in enumerate(rows, start=1):
            if row.count("") < len(row) and any(cells := list(map(_text, row))):
                yield Record(line, cells)

    if not (sample := first_records(records())):
        raise NoRowsError("the sheet is empty.")
    stored = np.empty((len(rows), len(rows[0])))
    for numbers, row in zip(stored, rows, strict=True):
        if row.count("") < len(row):
            numbers[:] = [cell if type(cell) in _NUMBER_TYPES else np.nan for cell in row]
    return read_table(records(), find_header(sample, options), options, len(rows), stored=stored)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()
