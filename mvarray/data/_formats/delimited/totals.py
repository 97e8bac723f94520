"""Rows of totals, which a spreadsheet adds and which are no observations."""

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.data._formats.delimited.numbers import Column

_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totale"}
_SUMMARIES |= {"mean", "average", "合计", "合計", "итого"}
_LEAST_SUMMED_ROWS = 3
_INNER_TOTALS = ("Total", "TOTAL", "Subtotal", "Grand Total")


def ends_with_totals(values: np.ndarray, columns: list[Column]) -> bool:
    """Whether the last row is called a total and is one. Either sign alone is reported."""
    line, last = columns[0].lines[-1], [column.cells[-1] for column in columns]
    label = next((cell for cell in last if cell.casefold().rstrip(": ") in _SUMMARIES), None)
    if label and any((c.cells[:-1] == label).any() for c in columns if c.cells[-1] == label):
        label = None  # a category
    with np.errstate(all="ignore"):
        filled = np.isfinite(values[-1]) & (values[-1] != 0)
        matches = np.isclose(values[:-1].sum(axis=0), values[-1], rtol=1e-3, atol=0)[filled]
    is_sum = len(values) > _LEAST_SUMMED_ROWS and filled.any() and bool(matches.all())
    if label and is_sum:
        warn(f"skipped the row of totals on line {line}.")
    elif label:
        raise ValueError(
            f"line {line} is called {quoted(label)}, like a row of totals. "
            "Remove it, or rename it if it is an observation."
        )
    elif is_sum and filled.sum() > 1:
        warn(f"line {line} is the sum of the rows above it. If it is a total, remove it.")
    return bool(label)


def warn_of_inner_totals(identifiers: list[Column]) -> None:
    for column in identifiers:
        for label in _INNER_TOTALS:
            if (found := column.cells[:-1] == label).any():
                where = column.describe(int(found.argmax()))
                warn(f"{where} says {label!r}, and the row is used. If it is a total, remove it.")
                return
