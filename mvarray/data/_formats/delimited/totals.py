"""Rows of totals, which a spreadsheet adds and which are no observations."""

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.data._formats.delimited.numbers import Column

_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totale"}
_SUMMARIES |= {"mean", "average", "合计", "合計", "итого"}
_LEAST_SUMMED_ROWS, _FOOTER_ROWS, _SEEN_ROWS = 3, 8, 200
_INNER_TOTALS = ("Total", "TOTAL", "Subtotal", "Grand Total")


def ends_with_totals(values: np.ndarray, columns: list[Column], lines: np.ndarray) -> bool:
    """Whether the last row is called a total and is one. Either sign alone is reported."""
    line, last = lines[-1], [column.cells[-1] for column in columns]
    label = next((cell for cell in last if _is_summary(cell)), None)
    if label and any((c.cells[:-1] == label).any() for c in columns if c.cells[-1] == label):
        label = None  # a category
    with np.errstate(all="ignore"):
        filled = np.isfinite(values[-1]) & (values[-1] != 0)
        above, found = values[:-1], values[-1, filled]
        sums, counts = above.sum(axis=0), np.full(values.shape[1], len(above))
        for j in np.flatnonzero(np.isnan(sums)):
            sums[j], counts[j] = np.nansum(above[:, j]), np.count_nonzero(~np.isnan(above[:, j]))
        can_tell = filled.any() and counts[filled].max() >= _LEAST_SUMMED_ROWS
        is_sum = can_tell and np.allclose(sums[filled], found, rtol=1e-3, atol=0)
        is_mean = can_tell and _are_means(
            found, (sums / counts)[filled], above[:_SEEN_ROWS, filled]
        )
    if label and is_sum:
        warn(f"skipped the row of totals on line {line}.")
    elif label:
        raise ValueError(
            f"line {line} is called {quoted(label)}, like a row of totals. "
            "Remove it, or rename it if it is an observation."
        )
    elif (is_sum or is_mean) and (filled.sum() > 1 or np.isnan(values[-1]).any()):
        what = "sum" if is_sum else "mean"
        warn(f"line {line} is the {what} of the rows above it. If it is a total, remove it.")
    return bool(label)


def warn_of_inner_totals(identifiers: list[Column], n_rows: int) -> None:
    """Also of a row such as Mean that others such as SD follow."""
    for column in identifiers:
        cells = column.cells[:n_rows]
        footer = [c for c in cells[-_FOOTER_ROWS:-1].tolist() if _is_summary(c)]
        for label in (*_INNER_TOTALS, *(c for c in footer if (cells == c).sum() == 1)):
            if (found := column.cells[:-1] == label).any():
                where = column.describe(int(found.argmax()))
                warn(f"{where} says {label!r}, and the row is used. If it is a total, remove it.")
                return


def _is_summary(cell: str) -> bool:
    return cell.casefold().rstrip(": ") in _SUMMARIES


def _are_means(found: np.ndarray, means: np.ndarray, above: np.ndarray) -> bool:
    """Means may be rounded. A middling row of data is told from them by its likeness to others."""
    is_exact = np.allclose(means, found, rtol=1e-8, atol=0) and not (above == found).any()
    are_wholes_above = not (above > np.floor(above)).any() and (found > np.floor(found)).any()
    return bool(is_exact or (are_wholes_above and np.allclose(means, found, rtol=0, atol=0.051)))
