"""A look at an .xlsx sheet's XML, for what calamine does not tell.

It makes room for every cell up to the last one, and ends the process if it cannot. And it gives
an empty cell for a formula that failed.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

MOST_CELLS, MOST_BYTES = 20_000_000, 1_000_000_000
_BYTES_AT_ONCE = 2**20
_FILLED = re.compile(rb'<(?:\w+:)?c(?: [^>]*?)? r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_CELL = re.compile(rb"<((?:\w+:)?c)( [^>]*)(?<!/)>(.*?)</\1>", re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_ADDRESS = re.compile(rb' r="(\w+)"')
_ROW_END = re.compile(rb"</(?:\w+:)?row>")


class TooLargeSheetError(ValueError):
    """Other sheets of the workbook may still be read."""


class FailedFormula(NamedTuple):
    address: str
    error: str
    """Empty if the formula was never calculated."""


def check_extent(sheet: str, n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MOST_CELLS:
        raise TooLargeSheetError(
            f"a sheet may span {MOST_CELLS:,} cells, and {sheet!r} reaches row {n_rows:,} and "
            f"column {n_columns:,}. Delete any stray cell far from the table, or use Parquet."
        )


def inspect_sheet(path: str, sheet: str) -> list[FailedFormula]:
    """Refuse a sheet that is too large. Other kinds of workbook pass unseen."""
    failed: list[FailedFormula] = []
    n_rows = n_columns = 0
    for xml in _whole_rows(path, sheet):
        if cells := _FILLED.findall(xml):
            n_rows = max(n_rows, *map(int, {row for _, row in cells}))
            n_columns = max(n_columns, *map(_column_number, {column for column, _ in cells}))
            check_extent(sheet, n_rows, n_columns)
        if b't="e"' in xml or _FORMULA.search(xml):
            failed += _failed_formulas(xml)
    return failed


def _failed_formulas(xml: bytes) -> Iterator[FailedFormula]:
    for _, attributes, inside in _CELL.findall(xml):
        value = _VALUE.search(inside)
        # A formula of the type "str" may have been calculated to give empty text.
        is_unknown = not value and b't="str"' not in attributes and _FORMULA.search(inside)
        if (is_unknown or b't="e"' in attributes) and (address := _ADDRESS.search(attributes)):
            yield FailedFormula(address[1].decode(), value[1].decode("latin1") if value else "")


def _whole_rows(path: str, sheet: str) -> Iterator[bytes]:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if (part := _find_part(archive, sheet)) is None:
            return
        if (size := archive.getinfo(part).file_size) > MOST_BYTES:
            raise TooLargeSheetError(
                f"a sheet may unpack to {MOST_BYTES // 10**6:,} MB, and {sheet!r} has "
                f"{size / 10**6:,.0f} MB. Copy the table alone to a new workbook, or use Parquet."
            )
        with archive.open(part) as file:
            rest = b""
            while more := file.read(_BYTES_AT_ONCE):
                end = _ROW_END.search(more)
                yield rest + more[: end.end() if end else None]
                rest = more[end.end() :] if end else b""
            yield rest


def _find_part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    index, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not {index, links} <= (parts := set(archive.namelist())):
        return None
    sheets = ElementTree.fromstring(archive.read(index)).iterfind("{*}sheets/{*}sheet")
    keys = [v for s in sheets if s.get("name") == sheet for k, v in s.items() if k.endswith("}id")]
    for link in ElementTree.fromstring(archive.read(links)):
        if link.get("Id") in keys:
            part = "xl/" + link.get("Target", "").lstrip("/").removeprefix("xl/")
            return part if part in parts else None
    return None


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))
