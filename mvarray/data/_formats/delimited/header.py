"""Find where a table begins, and what its columns are called."""

import re
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import listed, quoted
from mvarray.data._formats._columns import unique_names
from mvarray.data._formats._contents import default_names
from mvarray.data._formats._embeddings import form_of_values
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import ReadOptions, Spelling
from mvarray.data._formats.delimited.numbers import is_missing, is_number, is_word, mostly_numbers
from mvarray.data._formats.delimited.records import Record, usual_width

_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_LEAST_RISING_NAMES, _MOST_SUBHEADERS = 6, 2


class Header(NamedTuple):
    names: list[str] | None
    """As typed, so some may be empty or equal."""
    width: int
    n_records: int
    """How many records come before the data."""


def find_header(sample: list[Record], options: ReadOptions, last_line: str = "") -> Header:
    """``last_line`` is that of the sample as it was typed, with its quotation marks."""
    width, has_header, na = usual_width(sample), options.header, options.na_values

    def answers(cells: list[str]) -> list[str]:
        return ["" if na.has_word(cell) else cell for cell in cells] if na.words else cells

    full = [answers(cells) for _, cells in sample if len(cells) == width]
    numeric = [j for j in range(width) if mostly_numbers(row[j] for row in full[1:] or full)]
    if has_header is None and (header := _header_above_vectors(sample, width, numeric)):
        return header
    if has_header is not False and _is_from_qualtrics(sample):
        _report_subheaders(sample[1:3])
        return Header(sample[0].cells, len(sample[0].cells), 3)
    if not numeric:
        return Header(None, width, 0) if has_header is False else _header_at(sample, 0, None)

    def values(cells: list[str]) -> list[str]:
        return answers([cells[j] if j < len(cells) else "" for j in numeric])

    def is_data(cells: list[str]) -> bool:
        return len(cells) == width and all(map(is_number, values(cells)))

    rows = [_uncommented(cells) for _, cells in sample]
    first_data = next((i for i, (_, cells) in enumerate(sample) if is_data(cells)), len(rows))
    # Names may be fewer than the cells below them, and a title has just one.
    candidates = [
        i
        for i, cells in enumerate(rows[:first_data])
        if _are_names(values(cells) if len(cells) >= width else cells[1:])
    ]
    if candidates and has_header is not False:
        place = max(
            candidates,
            key=lambda i: (len(set(rows[i][:width]) - {""}), _blank_lines_above(sample, i)),
        )
        if len(rows[place]) >= width or not sample[place].cells[0].startswith("#"):
            if place and _heads_groups(sample[place - 1], sample[place]):
                place -= 1
            header = _header_at(sample, place, width, last_line)
            return _with_subheaders(header, sample, numeric, options.na_values)

    start = first_data
    while start and _belongs_to_table(sample[start - 1].cells, width):
        start -= 1
    if has_header is None and start + 1 < len(rows):
        has_header = _is_pandas_default_header(rows[start])
        if not has_header and not any(map(is_word, values(rows[start]))):
            pairs = zip(values(rows[start]), values(rows[start + 1]), strict=True)
            filled = [pair for pair in pairs if not any(map(is_missing, pair))]
            _refuse_doubtful_row(sample[start], filled, options.spelling)
    if has_header:
        return _header_at(sample, start, width, last_line)
    _report_skipped(sample[:start])
    return Header(None, width, start)


def column_labels(header: Header) -> list[str]:
    """Distinct names for all columns. A first one with no name holds row names."""
    if header.names is None:
        return list(default_names(header.width))
    typed = [name or (f"x{j}" if j else "row") for j, name in enumerate(header.names)]
    labels = unique_names(typed)
    if renamed := [new for old, new in zip(typed, labels, strict=True) if old != new]:
        warn(f"the header repeats names, so the later columns are called {listed(renamed)}.")
    return labels


def _header_above_vectors(sample: list[Record], width: int, numeric: list[int]) -> Header | None:
    """A column of lists such as [0.1, 0.2] shows where the data begin, as numbers do."""
    rows = [cells if len(cells) == width else [""] * width for _, cells in sample]
    for j in sorted(set(range(width)) - set(numeric)):
        if form_of_values("", (row[j] for row in rows)) is None:
            continue
        first = next((i for i, row in enumerate(rows) if form_of_values("", [row[j]])), None)
        while first and is_missing(rows[first - 1][j]) and any(rows[first - 1][1:]):
            first -= 1
        if first == 0:
            return Header(None, width, 0)
        if first and is_word(rows[first - 1][j]) and not any(row[j] for row in rows[: first - 1]):
            return _header_at(sample, first - 1, width)
    return None


def _header_at(sample: list[Record], place: int, width: int | None, last_line: str = "") -> Header:
    _report_skipped(sample[:place])
    names, below = _uncommented(sample[place].cells), [cells for _, cells in sample[place + 1 :]]
    if len(names) + 1 == width and _begin_with_row_names(below, last_line):
        names = ["", *names]  # as R writes them
    return Header(names, len(names), place + 1)


def _is_from_qualtrics(sample: list[Record]) -> bool:
    """It writes the names, the questions, and its own keys."""
    return len(sample) > 2 and all('"ImportId"' in cell for cell in sample[2].cells)


def _heads_groups(upper: Record, lower: Record) -> bool:
    """Whether the upper row has the names that the lower lacks, and the other way round."""
    if len(upper.cells) != len(lower.cells) or upper.line + 1 != lower.line:
        return False
    pairs = list(zip(upper.cells, lower.cells, strict=True))
    n_above = sum(is_word(above) and not below for above, below in pairs)
    are_words = all(is_word(cell) for cell in lower.cells if cell)
    return n_above > 1 and are_words and any(below and not above for above, below in pairs)


def _with_subheaders(
    header: Header, sample: list[Record], numeric: list[int], na: NaValues
) -> Header:
    """Take in the rows of questions, units or a group's items that follow the names."""
    names, start = list(header.names or ()), header.n_records
    for stop in range(start, start + _MOST_SUBHEADERS + 1):
        if stop == start + _MOST_SUBHEADERS or not _is_subheader(sample[stop:], names, numeric, na):
            break
        cells = sample[stop].cells
        # A group's heading stands above its first item alone.
        is_item = [bool(cell) and not name for name, cell in zip(names, cells, strict=True)]
        for j, cell in enumerate(cells):
            if cell and any(is_item[j : j + 2]):
                names[j] = cell
    _report_subheaders(sample[start:stop])
    return Header(names, header.width, stop)


def _is_subheader(rest: list[Record], names: list[str], numeric: list[int], na: NaValues) -> bool:
    """Answers such as "Refused" repeat, along their row or further down."""
    if len(rest) < 2 or len(cells := rest[0].cells) != len(names) or numeric[-1] >= len(cells):
        return False
    if any(cell and (not is_word(cell) or na.has_word(cell)) for cell in cells):
        return False
    words = [cells[j] for j in numeric if cells[j]]
    names_items = any(cells[j] and not names[j] for j in numeric)
    is_varied = len(words) == len(numeric) and len(set(words)) > max(1, len(words) // 2)
    below = {row[j] for _, row in rest[1:] for j in numeric if j < len(row)}
    return (names_items or is_varied) and below.isdisjoint(words)


def _report_subheaders(rows: list[Record]) -> None:
    if rows:
        warn(f"took {_lines(rows)} ({_start(rows[0])}) for part of the header.")


def _blank_lines_above(sample: list[Record], place: int) -> int:
    """Blank lines set an export's details apart from its table."""
    n_breaks = sum(cell.count("\n") for _, cells in sample[:place] for cell in cells)
    return sample[place].line - place - n_breaks


def _uncommented(cells: list[str]) -> list[str]:
    """``numpy.savetxt`` puts "# " before its header, and saving twice can add a second mark."""
    return [cells[0].lstrip("\ufeff").removeprefix("# "), *cells[1:]]


def _are_names(cells: list[str]) -> bool:
    words = [cell for cell in cells if is_word(cell) or cell in ("Na", "na")]  # sodium
    numbers = [cell for cell in cells if is_number(cell)]
    is_dated = bool(words) and bool(numbers) and all(map(_is_year, numbers))
    return is_dated or 2 * len(words) > len(cells)


def _belongs_to_table(cells: list[str], width: int) -> bool:
    if cells[0].startswith("#") and not (len(cells) == width and any(map(is_number, cells))):
        return False
    return mostly_numbers(cells[:1]) or (len(cells) > 1 and any(cells[1:])) or width == 1


def _begin_with_row_names(rows: list[list[str]], last_line: str) -> bool:
    """A cell too many may also come from a decimal comma, or from a separator at the line's end."""
    firsts, n_ends = [cells[0] for cells in rows], sum(bool(cells[-1]) for cells in rows)
    is_quoted = last_line.startswith('"') and len(set(firsts)) == len(firsts)
    if is_quoted and (n_ends or last_line.endswith('""')):
        return True
    counts = firsts == [str(i + 1) for i in range(len(rows))]
    return 2 * n_ends >= len(rows) and (counts or not any(map(is_number, firsts)))


def _is_pandas_default_header(cells: list[str]) -> bool:
    """pandas writes ",0,1,2" above a frame with no names."""
    return cells == ["", *map(str, range(len(cells) - 1))]


def _refuse_doubtful_row(record: Record, pairs: list[tuple[str, str]], spelling: Spelling) -> None:
    """``pairs`` are the numbers of the first row, each with the one below it."""
    first, second = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    # Beside a word, whole numbers above fractions are suspect too.
    is_whole = [all(map(str.isdecimal, cells)) for cells in (first, second)]
    follows_word = is_whole == [True, False] and len(first) > 1 and is_word(record.cells[0])
    is_year = [all(map(_is_year, cells)) for cells in (first, second)]
    if (
        follows_word
        or is_year == [True, False]
        or (_is_sequence(first) and not _is_sequence(second))
    ):
        raise ValueError(
            f"line {record.line} ({listed(record.cells, 4)}) may be column names or data. "
            f"Say which with {spelling.header} or {spelling.no_header}."
        )


def _is_sequence(cells: list[str]) -> bool:
    """Wavelengths, or the 0, 1, 2 of a frame with no names."""
    if len(cells) < 2 or not all(map(_PLAIN_NUMBER.fullmatch, cells)):
        return False
    steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    is_even = len(cells) > 2 and len(set(steps)) == 1 and all(map(str.isdecimal, cells))
    is_long = len(cells) >= _LEAST_RISING_NAMES
    is_ordered = bool((steps > 0).all() or (steps < 0).all())
    return is_ordered and (is_even or is_long or cells == ["0", "1"])


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and 1800 <= int(cell) <= 2200


def _report_skipped(skipped: list[Record]) -> None:
    if skipped:
        warn(f"skipped {_lines(skipped)} above the table ({_start(skipped[0])}).")


def _lines(rows: list[Record]) -> str:
    first, last = rows[0].line, rows[-1].line
    return f"line {first}" if first == last else f"lines {first} to {last}"


def _start(row: Record) -> str:
    return quoted(" ".join(filter(None, row.cells)))
