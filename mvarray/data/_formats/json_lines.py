"""JSON lines: a record, or a bare list of numbers, on each line."""

import itertools
import json
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvarray._text import quoted
from mvarray.data._checks.vectors import VectorColumn
from mvarray.data._formats._contents import (
    Batch,
    Contents,
    Identifiers,
    NoRowsError,
    gap_at,
    rows_at_once,
)
from mvarray.data._formats._embeddings import (
    SAMPLE_ROWS,
    choose_vectors,
    form_of_values,
    is_number,
    parse_vectors,
)
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._text_columns import read_text, sample_text
from mvarray.data._formats._variables import Holds, Sample, about_columns, choose_variables
from mvarray.data._formats.delimited.decoding import (
    SAMPLE_BYTES,
    as_western,
    find_encoding,
    report_undecodable,
)

_BARE = "vector"  # the name of the list that is alone on its line
_BYTES_A_CHARACTER = 4  # once parsed
_TEXT = np.dtypes.StringDType(na_object=None)
_INTEGERS, _EXACT_AS_FLOATS = range(-(2**63), 2**63), range(-(2**53), 2**53)


class Record(NamedTuple):
    line: int
    fields: dict[str, Any]


def is_json(start: bytes, options: ReadOptions) -> bool:
    """Whether text that begins so is JSON, and not CSV whose first name has a bracket."""
    text = start.decode(find_encoding(start, options), "replace").lstrip()
    if text.startswith("{"):
        return text[1:].lstrip().startswith('"')
    line = text.partition("\n")[0].rstrip()
    return line.startswith("[") and not line.strip("[]0123456789.,eE+- \t\r")


def read(path: str, options: ReadOptions) -> Contents:
    head = list(
        itertools.islice(itertools.chain.from_iterable(_groups(path, options)), SAMPLE_ROWS)
    )
    if not head:
        raise NoRowsError("the file is empty.")
    names = list(dict.fromkeys(name for record in head for name in record.fields))
    sample = [[record.fields.get(name) for record in head] for name in names]
    vectors = choose_vectors(
        names, options, lambda j: form_of_values(names[j], sample[j]), named=True
    )
    undecided = set()

    def judge(j: int) -> Sample:
        found = _sample(sample[j], options)
        if found.holds is Holds.NOTHING and len(head) == SAMPLE_ROWS:
            undecided.add(names[j])
            return Sample(Holds.OTHER)
        return found

    chosen = choose_variables(names, options, judge, named=True) if vectors is None else [vectors]
    used = tuple(names[j] for j in chosen)
    kinds: dict[str, set[str]] = {
        name: set()
        for j, name in enumerate(names)
        if j not in chosen and not any(isinstance(value, list) for value in sample[j])
    }

    column = VectorColumn(f"column {quoted(used[0])}")
    is_guessed = vectors is None and not (options.columns or options.model_columns)

    def matrices() -> Iterator[np.ndarray]:
        start, known, late = 0, set(names) - undecided, dict[str, None]()
        for records in _groups(path, options, report=True):
            for name, seen in kinds.items():
                seen.update(_kind(record.fields.get(name)) for record in records)
            if vectors is None:
                values, gap = _numbers(records, used, start, options)
                column.first_gap = column.first_gap or gap
                yield values
            else:
                column.lines = [record.line for record in records]
                cells = (record.fields.get(used[0]) for record in records)
                yield parse_vectors(column, cells, options.na_values)
            if is_guessed and not known.issuperset(set().union(*(r.fields for r in records))):
                pairs = (pair for record in records for pair in record.fields.items())
                late |= {n: None for n, value in pairs if n not in known and is_number(value)}
            start += len(records)
        if late:
            problem = f"has no values in the first {SAMPLE_ROWS} records, and is left out."
            remedy = "To use it, move a record that has one to the top."
            options.warn(about_columns(list(late), f"{problem} {remedy}"))
        if empty := sorted(name for name in undecided if kinds.get(name) == {"NoneType"}):
            options.warn(about_columns(empty, "has no values, and is left out."))

    def batches(wanted: Sequence[str]) -> Iterator[Batch]:
        for records in _groups(path, options):
            yield {n: _column([r.fields.get(n) for r in records], kinds[n]) for n in wanted}

    def types() -> list[Batch]:
        return [{name: _column([], seen) for name, seen in kinds.items()}]

    pieces, others = column.pieces(matrices()), Identifiers(types, batches, tuple(kinds))
    return Contents(pieces, used, vectors is None, others, first_gap=lambda: column.first_gap)


def _sample(values: list[Any], options: ReadOptions) -> Sample:
    if any(map(is_number, values)):
        numbers = np.array([value if is_number(value) else np.nan for value in values], float)
        numbers = options.na_values.blanked(numbers)
        if not np.isnan(numbers).all():
            return Sample(Holds.NUMBERS, lambda: numbers)
        values = [None if is_number(value) else value for value in values]
    is_text = all(isinstance(value, str | None) for value in values)
    return (
        sample_text([_as_text(v or "") for v in values], options)
        if is_text
        else Sample(Holds.OTHER)
    )


def _groups(path: str, options: ReadOptions, *, report: bool = False) -> Iterator[list[Record]]:
    with open(path, "rb") as raw:
        encoding = find_encoding(raw.read(SAMPLE_BYTES), options)
    line, n_rows, size = 0, 0, os.path.getsize(path)
    most_items, is_legacy = rows_at_once(8), False
    with open(path, encoding=encoding, errors="surrogateescape") as file:
        while texts := _read_lines(file, line):
            records, n_items = list[Record](), 0
            for text in texts:
                line += 1
                if not text.isascii() and (byte := _undecoded_byte(text)) is not None:
                    if not is_legacy and (report or encoding != "utf-8" or options.encoding):
                        report_undecodable(line, byte, encoding, options)
                    text = as_western(text.encode(errors="surrogateescape"))
                    is_legacy = True
                if text := text.strip().lstrip("\ufeff"):  # joined files have marks within
                    records.append(Record(line, fields := _parse(text, n_rows, line)))
                    n_rows += 1
                    n_items += sum(len(v) for v in fields.values() if isinstance(v, list))
                if n_items > most_items:  # sparse vectors are far longer than their text
                    yield records
                    records, n_items = [], 0
            if report:
                options.report(os.lseek(file.fileno(), 0, os.SEEK_CUR) / size)
            if records:
                yield records


def _read_lines(file: Any, line: int) -> list[str]:
    try:
        return file.readlines(rows_at_once(_BYTES_A_CHARACTER))
    except UnicodeError as error:
        raise ValueError(
            f"the text is truncated or damaged after line {line} ({error})."
        ) from error


def _undecoded_byte(text: str) -> int | None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        return ord(text[error.start]) & 0xFF
    return None


def _parse(text: str, row: int, line: int) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        if not row and text in ("[", "[{", "[[", "{"):
            raise _not_lines_error(line) from error
        cause = ""
        if isinstance(error, json.JSONDecodeError):
            cause = f" ({error.msg}: character {error.colno})"
        raise ValueError(
            f"row {row} (line {line}) is truncated or is not JSON{cause}. "
            "Each line must hold one whole record."
        ) from error
    if isinstance(value, dict):
        return dict(_flattened(value, ""))
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        raise _not_lines_error(line)
    return {_BARE: value}


def _not_lines_error(line: int) -> ValueError:
    return ValueError(
        f"line {line} begins a whole JSON document. Save one record a line, as JSON lines."
    )


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if not isinstance(value, dict):
            yield prefix + name, value
        elif value.keys() >= {"type", "values"} and value["type"] in (0, 1):
            yield prefix + name, _spark_vector(value)
        else:
            yield from _flattened(value, f"{prefix}{name}.")


def _spark_vector(stored: dict[str, Any]) -> Any:
    if stored["type"] == 1:
        return stored["values"]
    try:
        entries = dict(zip(stored["indices"], stored["values"], strict=True))
        dense = [entries.pop(j, 0.0) for j in range(stored["size"])]
    except (KeyError, TypeError, ValueError):
        return stored
    return stored if entries else dense


def _numbers(
    records: list[Record], names: Sequence[str], first_row: int, options: ReadOptions
) -> tuple[np.ndarray, str | None]:
    """The values, and words for the first gap among them."""

    def describe(name: str, row: int) -> str:
        return f"row {first_row + row} (line {records[row].line}), column {quoted(name)}"

    values, gaps = np.empty((len(records), len(names))), []
    for j, name in enumerate(names):
        cells = [record.fields.get(name) for record in records]
        if (kinds := set(map(type, cells))) <= {int, float, bool}:
            values[:, j] = cells
            continue
        values[:, j] = [cell if isinstance(cell, int | float) else None for cell in cells]
        if not kinds <= {int, float, bool, type(None)}:
            texts = [None if isinstance(c, int | float | None) else _as_text(c) for c in cells]
            parsed = read_text(texts, partial(describe, name), options)
            values[:, j] = np.where(np.isnan(parsed), values[:, j], parsed)
        gaps += [(row, j) for row in np.flatnonzero(np.isnan(values[:, j]))[:1].tolist()]
    if not gaps:
        return values, None
    row, j = min(gaps)
    return values, gap_at(describe(names[j], row))


def _kind(value: Any) -> str:
    if type(value) is int:
        return "int" if value in _EXACT_AS_FLOATS else "long" if value in _INTEGERS else "str"
    return type(value).__name__


def _column(values: list[Any], kinds: set[str]) -> np.ndarray:
    """Identifiers in the one type that holds all of a file's exactly."""
    kinds = kinds - {"NoneType"}
    for dtype, held in (("?", {"bool"}), ("i8", {"int", "long"}), ("f8", {"int", "float"})):
        if kinds and kinds <= held:
            missing = [value is None for value in values]
            return np.ma.array([value or 0 for value in values], dtype, mask=missing)
    return np.array([None if value is None else _as_text(value) for value in values], _TEXT)


def _as_text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text.encode(errors="backslashreplace").decode()  # JSON can hold half a surrogate pair
