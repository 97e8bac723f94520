"""Read CSV and TSV files."""

import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mvarray._reporting import warn
from mvarray._text import counted, quoted
from mvarray.data._checks.vectors import VectorColumn
from mvarray.data._formats._columns import choose_variables
from mvarray.data._formats._contents import Contents, NoRowsError, rows_at_once
from mvarray.data._formats._embeddings import (
    SAMPLE_ROWS,
    choose_vectors,
    form_of_values,
    parse_vectors,
)
from mvarray.data._formats._options import ReadOptions, Spelling
from mvarray.data._formats.delimited import numbers
from mvarray.data._formats.delimited.decoding import Text
from mvarray.data._formats.delimited.header import Header, column_labels, find_header
from mvarray.data._formats.delimited.numbers import Column
from mvarray.data._formats.delimited.records import Record, find_separator, first_records, records
from mvarray.data._formats.delimited.totals import ends_with_totals, warn_of_inner_totals
from mvarray_backends.tiles import spans

MOST_BYTES = 500_000_000
_CELLS_AT_ONCE = 100_000


def read(path: str, options: ReadOptions) -> Contents:
    if (size := os.path.getsize(path)) > MOST_BYTES:
        raise ValueError(
            f"a text file may have {MOST_BYTES // 10**6} MB, and this has {size / 10**6:,.0f} MB. "
            "Save it as Parquet or .npy."
        )
    with open(path, "rb") as file:
        text = Text(file.read(), options)
    if text.lines().read(200).lstrip().startswith(('{"', "[{", "[[", "{\n", "[\n", "<?", "<!")):
        raise ValueError("this is JSON, XML or HTML. Save the table as CSV, JSON lines or Parquet.")
    separator = find_separator(text)
    if not (sample := first_records(records(text, separator))):
        raise NoRowsError("the file is empty.")
    header = find_header(sample, options)
    body = itertools.islice(records(text, separator), header.n_records, None)
    n_lines, named = text.n_lines, header.names is not None
    columns = _columns(_table_records(body, header), header, lambda n: options.report(n / n_lines))
    labels = [column.name for column in columns]
    place = choose_vectors(
        labels,
        options,
        lambda j: form_of_values(labels[j], columns[j].cells[:SAMPLE_ROWS].tolist()),
        named=named,
    )
    if place is not None:
        return _vectors(columns, place)

    chosen = choose_variables(
        labels,
        options,
        lambda j: numbers.holds_measurements(columns[j].cells),
        named=named,
    )
    variables, used = [columns[j] for j in chosen], set(chosen)
    others = [column for j, column in enumerate(columns) if j not in used]
    mark = options.decimal or numbers.decimal_mark(variables, separator, options.spelling)
    either_mark = partial(numbers.read_with_either_mark, separator=separator)
    parse = numbers.read_numbers if options.decimal else either_mark
    values = np.stack([parse(column, mark) for column in variables], axis=1)
    n = len(values) - ends_with_totals(values, columns)
    _check_values(values[:n], variables, mark, named, options.spelling)
    warn_of_inner_totals(others)
    names = tuple(column.name for column in variables)
    identifiers = {column.name: column.cells[:n] for column in others}
    return Contents([values[:n]], names, named, identifiers)


def _table_records(body: Iterator[Record], header: Header) -> Iterator[Record]:
    """Records of the header's width. Lines of text alone may follow the table."""
    width, notes, last_line = header.width, list[Record](), 0
    for record in body:
        line, cells = record
        is_apart = len(cells) == 1 or bool(notes) or line > last_line + 1 > 1
        if is_apart and width > 1 and not any(cells[1:]) and not numbers.is_number(cells[0]):
            notes.append(record)
            continue
        if notes:
            raise _wrong_width(notes[0].line, 1, header)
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


def _columns(body: Iterator[Record], header: Header, report: Callable[[int], None]) -> list[Column]:
    """The columns that have a name or a value. NumPy's strings take far less room than Python's."""
    blocks, lines, strings = [], [], np.dtypes.StringDType()
    while batch := list(itertools.islice(body, max(1, _CELLS_AT_ONCE // header.width))):
        cells = [cell.strip() for record in batch for cell in record.cells]
        blocks.append(np.array(cells, strings).reshape(len(batch), header.width))
        lines.append(np.array([record.line for record in batch]))
        report(batch[-1].line)
    if not blocks:
        raise NoRowsError("the file has a header, but no rows of data.")
    all_lines, typed = np.concatenate(lines), header.names or [""] * header.width
    columns = [
        Column(name, np.concatenate([block[:, j] for block in blocks]), all_lines)
        for j, name in enumerate(column_labels(header))
    ]
    return [c for c, name in zip(columns, typed, strict=True) if name or (c.cells != "").any()]


def _vectors(columns: list[Column], place: int) -> Contents:
    vectors = columns[place]
    column, size = (
        VectorColumn(f"column {quoted(vectors.name)}"),
        rows_at_once(len(vectors.cells[0])),
    )

    def pieces() -> Iterator[np.ndarray]:
        for span in spans(len(vectors.cells), size):
            column.lines = vectors.lines[span]
            yield parse_vectors(column, vectors.cells[span].tolist())

    others = {other.name: other.cells for other in columns if other is not vectors}
    return Contents(pieces(), (vectors.name,), False, others)


def _check_values(
    values: np.ndarray, variables: list[Column], mark: str, named: bool, spelling: Spelling
) -> None:
    faulty = ~np.isfinite(values)
    if not faulty.any():
        return
    row, j = divmod(int(faulty.argmax()), values.shape[1])
    cells = [column.cells[row] for column in variables]
    words = list(filter(numbers.is_word, cells))
    if faulty[row].all() and words and len(cells) > 1:
        raise ValueError(
            f"line {variables[0].lines[row]} has text such as {quoted(words[0])} and no numbers. "
            "If it is a row of units or a second header, remove it."
        )
    hint = ""
    if words and not named and row == 0:
        hint = f" If the line holds column names, give {spelling.header}."
    if named and row == 0 and faulty[0].all():
        hint = " If the line is a row of units, remove it."
    raise ValueError(numbers.describe_fault(variables[j], row, mark, spelling) + hint)
