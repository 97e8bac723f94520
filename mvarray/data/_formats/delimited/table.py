"""From rows of cells to variables and identifiers, for CSV files and spreadsheets alike."""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mvarray._reporting import warn
from mvarray._text import counted, quoted
from mvarray.data._checks.vectors import VectorColumn
from mvarray.data._formats._contents import Contents, NoRowsError, gap_at, rows_at_once
from mvarray.data._formats._embeddings import (
    SAMPLE_ROWS,
    choose_vectors,
    form_of_values,
    parse_vectors,
)
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._variables import choose_variables
from mvarray.data._formats.delimited import numbers
from mvarray.data._formats.delimited.header import Header, column_labels
from mvarray.data._formats.delimited.numbers import Column
from mvarray.data._formats.delimited.records import Record
from mvarray.data._formats.delimited.totals import ends_with_totals, warn_of_inner_totals
from mvarray_backends.tiles import spans

_CELLS_AT_ONCE = 100_000
_NOTE_START = re.compile(r"(?i)(notes?|sources?|quellen?|anmerkung(en)?) ?:|\*+ ?\w")


def read_table(
    records: Iterator[Record],
    header: Header,
    options: ReadOptions,
    n_lines: int,
    *,
    separator: str = ",",
    stored: np.ndarray | None = None,
) -> Contents:
    """``stored`` has, by line and column, the cells that a spreadsheet holds as numbers."""
    body = _table_records(itertools.islice(records, header.n_records, None), header)
    placed, lines = _columns(body, header, lambda line: options.report(line / n_lines))
    columns, named = list(placed.values()), header.names is not None
    labels = [column.name for column in columns]
    place = choose_vectors(
        labels,
        options,
        lambda j: form_of_values(labels[j], columns[j].cells[:SAMPLE_ROWS].tolist()),
        named=named,
    )
    if place is not None:
        return _vectors(columns, place, lines, options)

    na = options.na_values
    chosen = choose_variables(
        labels, options, lambda j: numbers.sample_cells(columns[j].cells, na), named=named
    )
    variables, used = [columns[j] for j in chosen], set(chosen)
    others = [column for j, column in enumerate(columns) if j not in used]
    if stored is None:
        values, mark = _parsed(variables, separator, options)
    else:  # only numbers that were typed as text have a decimal mark
        known = stored[lines - 1][:, np.array(list(placed))[chosen]]
        pairs = zip(variables, np.isnan(known).T, strict=True)
        typed = [c._replace(cells=np.where(is_text, c.cells, "")) for c, is_text in pairs]
        values, mark = _parsed(typed, separator, options)
        values = np.where(np.isnan(known), values, known)
    n = len(values) - ends_with_totals(values, columns, lines)
    values = na.blanked(values[:n])
    gap = _check_values(values, variables, lines, mark, named, options)
    if gap is not None:
        _warn_of_empty_lines(columns, lines[:n])
    warn_of_inner_totals(others, n)
    if header.names and not (options.columns or options.model_columns):
        unnamed = {column.name for j, column in placed.items() if not header.names[j]}
        _warn_of_stray_numbers([c for c in variables if c.name in unnamed], options)
    names = tuple(column.name for column in variables)
    identifiers = {column.name: column.cells[:n] for column in others}
    return Contents([values], names, named, identifiers, first_gap=lambda: gap)


def _warn_of_empty_lines(columns: list[Column], lines: np.ndarray) -> None:
    """In a table with gaps, one may be a row with no answers, whose loss would shift the rest."""
    rows = np.flatnonzero(np.diff(lines) > 1)
    if 2 * len(rows) >= len(lines):  # double spacing
        return
    for column in columns:
        rows = rows[np.strings.find(column.cells[rows], "\n") < 0]
    if len(rows):
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        warn(
            f"skipped the empty line {lines[rows[0]] + 1}{more} inside the table. "
            "To keep the place of a row with no answers, write NA in it."
        )


def _warn_of_stray_numbers(unnamed: list[Column], options: ReadOptions) -> None:
    """Such as a sum that was worked out beside the table."""
    for column in unnamed:
        if 0 < 2 * len(rows := np.flatnonzero(column.cells != "")) < len(column.cells):
            options.warn(
                f"{column.describe(int(rows[0]))} is in a column with no name and few values, "
                f"which is used as a variable. If it is none, name it with "
                f"{options.spelling.identifiers}."
            )


def _table_records(body: Iterator[Record], header: Header) -> Iterator[Record]:
    """Records of the header's width. Lines of text alone may follow the table."""
    width, notes, last_line = header.width, list[Record](), 0
    for record in body:
        line, cells = record
        is_apart = len(cells) == 1 or bool(notes) or line > last_line + 1 > 1
        if width > 1 and (is_apart or _NOTE_START.match(cells[0])) and _is_note(cells):
            notes.append(record)
            continue
        while notes:  # they were no notes, but rows with a name and no values
            if len(notes[0].cells) != width:
                raise _wrong_width(notes[0].line, len(notes[0].cells), header)
            yield notes.pop(0)
        if len(cells) != width:
            if any(map(str.strip, cells[width:])) or any(
                (header.names or ["x"] * width)[len(cells) :]
            ):
                raise _wrong_width(line, len(cells), header)
            record = Record(line, (cells + [""] * width)[:width])
        last_line = line
        yield record
    if notes:
        line, (note, *_) = notes[0]
        warn(f"skipped the text below the table, from line {line} ({quoted(note)}).")


def _is_note(cells: list[str]) -> bool:
    if any(cells[1:]):  # as in Note:,1 is low
        is_label = cells[0].rstrip().endswith(":") and _NOTE_START.match(cells[0])
        return bool(is_label) and not any(numbers.is_number(cell.strip()) for cell in cells)
    return not (numbers.is_number(cells[0]) or (len(cells) > 1 and numbers.is_missing(cells[0])))


def _wrong_width(line: int, n_cells: int, header: Header) -> ValueError:
    other = "the other rows have" if header.names is None else "the header has"
    remedy = (
        "Put quotation marks around cells that hold the separator, such as decimal commas."
        if n_cells > header.width
        else "Complete the line, or remove it."
    )
    return ValueError(
        f"line {line} has {counted(n_cells, 'cell')}, but {other} {header.width}. {remedy}"
    )


def _columns(
    body: Iterator[Record], header: Header, report: Callable[[int], None]
) -> tuple[dict[int, Column], np.ndarray]:
    """By their places, the columns that have a name or a value; and each row's line."""
    # NumPy's strings take far less room than Python's.
    blocks, lines, strings = [], [], np.dtypes.StringDType()
    while batch := list(itertools.islice(body, max(1, _CELLS_AT_ONCE // header.width))):
        cells = [cell.strip() for record in batch for cell in record.cells]
        blocks.append(np.array(cells, strings).reshape(len(batch), header.width))
        lines.append(np.array([record.line for record in batch]))
        report(batch[-1].line)
    if not blocks:
        raise NoRowsError("the file has a header, but no rows of data.")
    all_lines, typed = np.concatenate(lines), header.names or [""] * header.width

    def describe(name: str, row: int) -> str:
        return f"line {all_lines[row]}, column {quoted(name)}"

    columns = {}
    for j, name in enumerate(column_labels(header)):
        cells_of_column = np.concatenate([block[:, j] for block in blocks])
        if typed[j] or (cells_of_column != "").any():
            columns[j] = Column(name, cells_of_column, partial(describe, name))
    return columns, all_lines


def _vectors(
    columns: list[Column], place: int, lines: np.ndarray, options: ReadOptions
) -> Contents:
    vectors = columns[place]
    column = VectorColumn(f"column {quoted(vectors.name)}")
    size = rows_at_once(max(map(len, vectors.cells[:SAMPLE_ROWS].tolist())))

    def matrices() -> Iterator[np.ndarray]:
        for span in spans(len(vectors.cells), size):
            column.lines = lines[span]
            yield parse_vectors(column, vectors.cells[span].tolist(), options.na_values)

    others = {other.name: other.cells for other in columns if other is not vectors}
    pieces = column.pieces(matrices())
    return Contents(pieces, (vectors.name,), False, others, first_gap=lambda: column.first_gap)


def _parsed(
    variables: list[Column], separator: str, options: ReadOptions
) -> tuple[np.ndarray, str]:
    """The numbers, with NaN for any other cell, and their decimal mark."""
    mark = options.decimal or numbers.decimal_mark(variables, separator, options.spelling)
    either_mark = partial(numbers.read_with_either_mark, separator=separator, na=options.na_values)
    parse = numbers.read_numbers if options.decimal else either_mark
    return np.stack([parse(column, mark) for column in variables], axis=1), mark


def _check_values(
    values: np.ndarray,
    variables: list[Column],
    lines: np.ndarray,
    mark: str,
    named: bool,
    options: ReadOptions,
) -> str | None:
    """Refuse any cell that is neither a number nor a gap. Describe the first gap."""
    unread = ~np.isfinite(values)
    if not unread.any():
        return None
    faults = [
        (row, j)
        for j in np.flatnonzero(unread.any(axis=0)).tolist()
        for row in numbers.faults(variables[j], values[:, j], options.na_values)[:1].tolist()
    ]
    if not faults:
        if unread[0].all() and len(variables) > 1 and variables[0].cells[0] in ("-", "--"):
            warn(f"line {lines[0]} has no numbers. If it is a row of units, remove it.")
        row, j = divmod(int(unread.argmax()), values.shape[1])
        return gap_at(variables[j].describe(row), variables[j].cells[row])
    row, j = min(faults)
    words = [column.cells[row] for column in variables if numbers.is_word(column.cells[row])]
    if unread[row].all() and words and len(variables) > 1:
        raise ValueError(
            f"line {lines[row]} has text such as {quoted(words[0])} and no numbers. "
            "If it is a row of units or a second header, remove it. "
            f"If the words mean no answer, name them with {options.spelling.na_values}."
        )
    hint = ""
    if words and not named and row == 0:
        hint = f" If the line holds column names, give {options.spelling.header}."
    if named and row == 0 and unread[0].all():
        hint = " If the line is a row of units, remove it."
    raise ValueError(numbers.describe_fault(variables[j], row, mark, options.spelling) + hint)
