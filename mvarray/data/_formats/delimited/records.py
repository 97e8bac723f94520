"""Split text into records, and find the separator that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from mvarray.data._formats.delimited.decoding import Text
from mvarray.data._formats.delimited.numbers import is_missing, is_number

_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.I)
_SAMPLE_RECORDS, _SAMPLE_CELLS, _LEAST_SAMPLE_RECORDS = 200, 20_000, 8
_QUOTED_NAMES = re.compile(r'"[^"]*"( "[^"]*")+\s*')  # as R's write.table begins
_COMMA_NUMBER = re.compile(r"-?\d+(,\d+)?")


class Record(NamedTuple):
    line: int
    cells: list[str]


def records(text: Text, separator: str, *, strict: bool = True) -> Iterator[Record]:
    """The records that hold anything, each with the number of its first line."""
    lines: Iterable[str] = text.lines()
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)) and not (
                line == 1 and _DECLARATION.fullmatch(separator.join(cells))
            ):
                yield Record(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if "limit" in str(error):
            raise ValueError(
                f"line {line} has a cell of more than {csv.field_size_limit():,} characters, "
                "or a quotation mark that is never closed. Shorten the cell, or close the quote."
            ) from error
        raise ValueError(
            f"line {line} has a quotation mark that is not closed at the end of its cell. "
            'Close it, and write "" for a quotation mark inside a quoted cell.'
        ) from error


def first_records(source: Iterator[Record]) -> list[Record]:
    """Enough records to show the layout, with their cells trimmed."""
    sample, n_cells = [], 0
    for line, cells in source:
        sample.append(Record(line, [cell.strip() for cell in cells]))
        n_cells += len(cells)
        if len(sample) >= (_LEAST_SAMPLE_RECORDS if n_cells > _SAMPLE_CELLS else _SAMPLE_RECORDS):
            break
    return sample


def usual_width(sample: list[Record]) -> int:
    """The commonest number of cells, among the records that have a number if any do."""
    with_numbers = [record for record in sample if any(map(is_number, record.cells))]
    widths = Counter(len(record.cells) for record in with_numbers or sample)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_separator(text: Text) -> str:
    """The declared separator, or the one that gives a header and leaves most digits in numbers."""
    if declared := _DECLARATION.fullmatch(text.lines().readline(100)):
        return declared[1]
    if _QUOTED_NAMES.fullmatch(text.lines().readline(10**6)):
        return " "
    samples: dict[str, list[Record]] = {}
    for separator in _SEPARATORS + " ":
        with suppress(ValueError):  # the reading proper reports it
            samples[separator] = first_records(records(text, separator, strict=False))
    if _is_one_column(samples.get(";", [])):
        return ";"
    scores = {name: score for name, sample in samples.items() if (score := _score(sample))}
    # Spaces also stand inside text, so they need better evidence.
    if " " in scores and len(scores) > 1:
        last = samples[" "][-1].cells
        # Read as spaces, tabs lose their empty cells.
        has_tabs = "\t" in scores and scores["\t"][2] >= scores[" "][2]
        are_tabs_enough = has_tabs and samples["\t"][0] == samples[" "][0]
        is_tabbed = are_tabs_enough and any(cells[-1] for _, cells in samples["\t"][1:])
        if is_tabbed or not all(is_number(cell) or is_missing(cell) for cell in last):
            del scores[" "]
    return max(scores, key=scores.__getitem__, default=",")


def _score(sample: list[Record]) -> tuple[bool, int, int] | None:
    if (width := usual_width(sample)) < 2:
        return None
    rows = [cells for _, cells in sample if len(cells) == width]
    if 4 * len(rows) < len(sample) and not any(map(is_number, rows[-1])):
        return None  # a title or a note alone has this character
    numbers = "".join(cell for cells in rows for cell in cells if is_number(cell))
    has_header = bool(numbers) and not any(map(is_number, rows[0]))
    return has_header, sum(map(str.isdigit, numbers)), len(rows)


def _is_one_column(sample: list[Record]) -> bool:
    """A single name above numbers with decimal commas."""
    if len(sample) < 2 or any(len(cells) > 1 for _, cells in sample):
        return False
    name, *values = (cells[0] for _, cells in sample)
    return "," not in name and "," in "".join(values) and all(map(_COMMA_NUMBER.fullmatch, values))
