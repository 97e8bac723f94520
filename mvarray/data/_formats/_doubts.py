"""Warn of variables that look like identifiers, and of values that look like codes for a gap."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mvarray._text import listed, quoted
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._variables import (
    about_columns,
    are_distinct_wholes,
    are_whole,
    is_vague,
    may_name_cases,
    without_gaps,
)

_MOST_CELLS, _MOST_ROWS, _FIRST_ROWS, _MOST_SUSPECTS = 2**18, 2048, 32, 32
_LEAST_ROWS, _LEAST_ROWS_WITH_HINT = 10, 4
_CLASS_NAME = re.compile(r"(?i)(.*[_ .-])?label|labels|class|target|cluster|fold|split|key")
_TIME_NAME = re.compile(r"(?i).*(date|datum|time|stamp|_at)")
_WEIGHT_NAME = re.compile(r"(?i).*(weights?|wght|wgt|gewicht)|(.*[_ .-])?wt")
_UNIX_SECONDS, _SPREADSHEET_DAYS = (6e8, 2.3e9), (32_000, 52_000)  # both from about 1989 to 2042
_LONG_CODES = [66, 77, 88, 97, 98, 99, 99.9, 99.99, 666, 777, 888, 997, 998, 999, 999.9, 999.99]
_LONG_CODES += [7777, 8888, 9997, 9998, 9999, 9999.9, *(10**k - 1 for k in range(5, 10))]
_HIGH_CODES = np.array([7, 8, 9, *_LONG_CODES])
_LOW_CODES = -np.array([*range(1, 10), 9.9, 9.99, *_LONG_CODES])


def warn_of_identifiers(values: np.ndarray, names: Sequence[str], options: ReadOptions) -> None:
    """``values`` are the first rows of columns that nobody asked for by name."""
    values, has_y = values[:_MOST_ROWS], "y" in map(str.lower, names)
    signs: dict[str, list[str]] = defaultdict(list)
    by_name = (j for j, name in enumerate(names) if is_suspect(name))
    with np.errstate(all="ignore"):
        for j in sorted({0, *_suspects(values[:_FIRST_ROWS].astype(np.float64)), *by_name}):
            name = "" if has_y and names[j].lower() == "x" else names[j]
            column = without_gaps(values[:, j])
            sign = _sign_in_values(name, column) or _sign_in_name(name, column)
            if not sign and j == 0 and _stands_before_scales(column, values[:_FIRST_ROWS, 1:]):
                sign = "has a long number for each row"
            if sign:
                signs[sign].append(names[j])
    remedy = f"If it is an identifier, name it with {options.spelling.identifiers}."
    for sign, affected in signs.items():
        options.warn(about_columns(affected, f"{sign}, and is used as a variable. {remedy}"))


def is_suspect(name: str) -> bool:
    patterns = (_CLASS_NAME, _TIME_NAME, _WEIGHT_NAME)
    return may_name_cases(name) or is_vague(name) or any(p.fullmatch(name) for p in patterns)


def warn_of_codes(values: np.ndarray, names: Sequence[str], options: ReadOptions) -> None:
    values = values[:: max(1, values.size // _MOST_CELLS) | 1]
    low, high = (extreme.reduce(values, axis=0) for extreme in (np.fmin, np.fmax))
    found: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for j in np.flatnonzero(_among(low, _LOW_CODES) | _among(high, _HIGH_CODES)).tolist():
        distinct, counts = np.unique(without_gaps(values[:, j]), return_counts=True)
        n_low = _count_codes(-distinct[::-1], counts[::-1], are_negated=True)
        n_high = _count_codes(distinct[n_low:], counts[n_low:], are_negated=False)
        if n_low or n_high:
            stop = len(distinct) - n_high
            found[names[j]] = np.r_[distinct[:n_low], distinct[stop:]], distinct[n_low:stop]
    if not found:
        return
    (name, (own, rest)), *others = found.items()
    codes = np.unique(np.concatenate([codes for codes, _ in found.values()]))
    options.warn(
        f"column {quoted(name)} holds {' and '.join(_spelled(own))}, though its other values are "
        f"from {rest[0]:g} to {rest[-1]:g}"
        + (f", and so it is with {listed([n for n, _ in others], 5)}" if others else "")
        + ". If such codes mean no answer, give "
        + options.spelling.these_na_values.format(",".join(_spelled(codes)))
        + "."
    )


def _suspects(first: np.ndarray) -> list[int]:
    """The columns that deserve a closer look. Of very many, those at the table's ends."""
    steps = np.diff(first, axis=0)
    is_ordered = (steps > 0).any(axis=0) != (steps < 0).any(axis=0)
    is_whole = ~(first > np.floor(first)).any(axis=0)
    is_distinct = np.diff(np.sort(first, axis=0), axis=0).all(axis=0)
    found = np.flatnonzero(is_ordered | (is_whole & is_distinct) | (first > 1e7).any(axis=0))
    return [*found[:_MOST_SUSPECTS].tolist(), *found[-_MOST_SUSPECTS:].tolist()]


def _sign_in_values(name: str, column: np.ndarray) -> str | None:
    n, steps = len(column), np.diff(column)
    if n >= _LEAST_ROWS_WITH_HINT and _are_times(name, column):
        return "looks like dates or times"
    if n < _LEAST_ROWS:
        return None
    if (steps == 1).all():
        return "counts the rows"
    if steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
        return "moves in equal steps"
    if not are_distinct_wholes(column):
        return None
    if (steps > 0).all():
        return "rises from each row to the next"
    # Measurements so close together would have had this many ties.
    n_ties = n * (n - 1) / (2 * (np.ptp(column) + 1))
    return "has another number for each row" if n_ties > 12 or np.ptp(column) < n else None


def _sign_in_name(name: str, column: np.ndarray) -> str | None:
    is_weight = _WEIGHT_NAME.fullmatch(name) and len(column) >= _LEAST_ROWS
    if is_weight and column.min() >= 0 and abs(column.mean() - 1) < 0.15:
        return "looks like sampling weights"
    if not len(column) or not are_whole(column):
        return None
    if _CLASS_NAME.fullmatch(name):
        return "is named like a class or a key"
    is_keyed = is_vague(name) and len(column) >= _LEAST_ROWS_WITH_HINT
    if may_name_cases(name) or (is_keyed and are_distinct_wholes(column)):
        return "is named like an identifier"
    return None


def _stands_before_scales(column: np.ndarray, others: np.ndarray) -> bool:
    if len(column) < _LEAST_ROWS_WITH_HINT or column.min() < 100 or not others.size:
        return False
    answers = without_gaps(others)
    are_scales = len(answers) > 0 and are_whole(answers) and np.median(np.abs(answers)) <= 10
    return bool(are_scales) and are_distinct_wholes(column)


def _are_times(name: str, column: np.ndarray) -> bool:
    """Unix time down to nanoseconds, digits such as 20240131, or a spreadsheet's days."""
    low, high = column.min(), column.max()
    if any(_UNIX_SECONDS[0] < low / 1000**k < high / 1000**k < _UNIX_SECONDS[1] for k in range(4)):
        return True
    for dates in (column // 10**k for k in (0, 4, 6)):
        month, day = dates // 100 % 100, dates % 100
        if ((dates > 19e6) & (dates < 21e6) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16)).all():
            return True
    is_ordered = len(column) >= _LEAST_ROWS and (np.diff(column) >= 0).all()
    are_days = _SPREADSHEET_DAYS[0] < low < high < _SPREADSHEET_DAYS[1]
    return bool(are_days and (is_ordered or _TIME_NAME.fullmatch(name)))


def _count_codes(distinct: np.ndarray, counts: np.ndarray, *, are_negated: bool) -> int:
    """How many of the last of these rising values are codes, set apart from the others."""
    are_codes = _among(distinct[::-1][:8], -_LOW_CODES if are_negated else _HIGH_CODES)
    for n in range(min(int(np.cumprod(are_codes).sum()), len(distinct) - 2), 0, -1):
        rest, code, n_coded = distinct[:-n], distinct[-n], counts[-n:].sum()
        gap, span = code - rest[-1], rest[-1] - rest[0]
        if code > 10:  # a single 99 may be the end of a long tail
            is_apart = gap > span or (n_coded >= 3 and gap > span / 5)
            is_apart |= are_negated and rest[-1] <= 0
        elif counts.sum() < _LEAST_ROWS:
            is_apart = False
        elif are_negated and rest[-1] <= 0:
            # -1 beside 0 needs more evidence, and a scale from -2 to 2 may have no 0.
            is_odd = n_coded > 3 * counts[-n - 1] + 3 or (len(rest), span) == (11, 10)
            is_apart = gap >= 2 or (n == 1 and len(rest) > 4 and is_odd)
            is_apart &= not (gap == 2 and distinct[-1] == -rest[0])
            is_apart &= n_coded >= 3 or (distinct[-1] in (1, 9) and are_whole(rest) and span <= 10)
        else:
            is_scale = are_whole(rest) and span == len(rest) - 1 and rest[0] <= 1
            is_end_in_use = counts[-n - 1] >= 0.02 * counts.sum()  # unlike the tail of a count
            is_usual = distinct[-1] >= 9 or (code == 8 and n_coded >= 3)
            is_apart = is_scale and gap >= 2 and is_end_in_use and is_usual
        if is_apart:
            return n
    return 0


def _among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """To the precision of float32, in which a file may hold 99.9."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), codes.astype(np.float32))


def _spelled(codes: np.ndarray) -> list[str]:
    return [f"{code:.0f}" if code.is_integer() else f"{code:.6g}" for code in codes.tolist()]
