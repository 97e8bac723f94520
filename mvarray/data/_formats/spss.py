"""SPSS system files, with codes and not their labels. What a file calls missing is NaN."""

from functools import partial
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray._text import quoted
from mvarray.data._formats._contents import Contents, NoRowsError, gap_at
from mvarray.data._formats._embeddings import SAMPLE_ROWS
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._text_columns import read_text, sample_text
from mvarray.data._formats._variables import Holds, Sample, are_whole, choose_variables

_TEXT = np.dtypes.StringDType()


def read(path: str, options: ReadOptions) -> Contents:
    found, types = _load(path, options)
    names, columns = list(found), [_column(found[name], types[name]) for name in found]
    if not columns or not len(columns[0]):
        raise NoRowsError("the file has no rows of data.")

    def sample(j: int) -> Sample:
        if columns[j].dtype == _TEXT:
            return sample_text(columns[j].tolist(), options)
        numbers = options.na_values.blanked(columns[j])
        holds = Holds.NOTHING if np.isnan(numbers).all() else Holds.NUMBERS
        return Sample(holds, lambda: numbers[:SAMPLE_ROWS])

    def describe(j: int, row: int) -> str:
        return f"case {row + 1}, column {quoted(names[j])}"

    chosen = choose_variables(names, options, sample, named=True)
    values = np.empty((len(columns[0]), len(chosen)))
    for place, j in enumerate(chosen):
        is_text, where = columns[j].dtype == _TEXT, partial(describe, j)
        values[:, place] = read_text(columns[j].tolist(), where, options) if is_text else columns[j]
    values, gap = options.na_values.blanked(values), None
    if (gaps := np.isnan(values)).any():
        row, place = divmod(int(gaps.argmax()), len(chosen))
        gap = gap_at(describe(chosen[place], row))
    others = {names[j]: _identifier(columns[j]) for j in sorted({*range(len(names))} - {*chosen})}
    return Contents([values], tuple(names[j] for j in chosen), True, others, first_gap=lambda: gap)


def _load(path: str, options: ReadOptions) -> tuple[dict[str, Any], dict[str, str]]:
    """The columns, and the type in which each is stored."""
    readstat = require("pyreadstat", "Reading SPSS files")

    def load(encoding: str | None) -> tuple[dict[str, Any], dict[str, str]]:
        columns, about = readstat.read_sav(path, output_format="dict", encoding=encoding)
        return columns, about.readstat_variable_types

    faults = (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError)
    try:
        return load(options.encoding)
    except faults as error:
        try:
            loaded = load("latin1")
        except faults:
            raise ValueError(f"the SPSS file is truncated or damaged ({error}).") from error
    options.warn(
        "the file's text is not in the encoding that it should have, and is read as Latin-1. The "
        "numbers do not depend on that. If names look wrong, name its encoding, as in "
        f"{options.spelling.cp1252}."
    )
    return loaded


def _column(values: Any, stored_type: str) -> np.ndarray:
    """Floats, or else text. Dates are stored as numbers, but come as objects."""
    is_filled = (value is not None and value == value for value in values)
    first = next((value for value, filled in zip(values, is_filled, strict=True) if filled), 0.0)
    if stored_type != "string" and isinstance(first, int | float):
        return np.array(values, float)
    return np.array(["" if v is None or v != v else str(v) for v in values], _TEXT)


def _identifier(column: np.ndarray) -> np.ndarray:
    """SPSS has only floats, but case 7 should not be written as 7.0."""
    if column.dtype == _TEXT:
        return column
    gaps = np.isnan(column)
    filled = np.where(gaps, 0, column)
    is_whole = are_whole(filled) and np.abs(filled).max() < 2**63
    return np.ma.array(filled, np.int64 if is_whole else float, mask=gaps)
