"""Which columns of a table are variables."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mvarray._reporting import warn
from mvarray._text import listed, quoted
from mvarray.data._formats._options import ReadOptions, Spelling

_IDENTIFIER_NAME = re.compile(
    r"(?i:index|row|rownames|unnamed: 0|id[_ .-].*|(.*[_ .-])?(id|date|timestamp))|.*[a-z](Id|ID)"
)
_LEAST_COUNTED_ROWS = 10


def choose_variables(
    names: Sequence[str], options: ReadOptions, is_variable: Callable[[int], bool], *, named: bool
) -> list[int]:
    """The places of the columns that were asked for, or else of those that ``is_variable``."""
    identifiers, spelling = find_identifiers(names, options), options.spelling
    if options.columns:
        chosen = find_columns(names, options.columns, f"{spelling.columns} names")
    elif options.model_columns and named:
        chosen = find_columns(names, options.model_columns, "the model needs", split=False)
    else:
        chosen = [
            j
            for j, name in enumerate(names)
            if j not in identifiers and not _IDENTIFIER_NAME.fullmatch(name) and is_variable(j)
        ]
    if both := [names[j] for j in chosen if j in identifiers]:
        raise ValueError(
            f"{quoted(both[0])} cannot be both a variable and an {spelling.identifiers} column."
        )
    if not chosen:
        raise ValueError(
            f"no column of numbers is left to analyse among {listed(names)}. "
            f"To use one that looks like an identifier, name it with {spelling.columns}."
        )
    return chosen


def is_identifier(name: str, given: Iterable[str]) -> bool:
    """Whether a column is called like one, or is among those ``given``."""
    named = {_caseless(part) for entry in given for part in (entry, *entry.split(","))}
    return bool(_IDENTIFIER_NAME.fullmatch(name)) or _caseless(name) in named


def find_identifiers(names: Sequence[str], options: ReadOptions) -> list[int]:
    return find_columns(names, options.identifiers, f"{options.spelling.identifiers} names")


def find_columns(
    names: Sequence[str], wanted: Iterable[str], error_start: str, *, split: bool = True
) -> list[int]:
    """The places of ``wanted``. Case counts only where it tells two names apart."""
    exact, alike = {name: [j] for j, name in enumerate(names)}, defaultdict(list)
    for j, name in enumerate(names):
        alike[_caseless(name)].append(j)
    places = []
    for entry in wanted:
        for name in entry.split(",") if split and _caseless(entry) not in alike else [entry]:
            found = exact.get(name) or alike.get(_caseless(name), [])
            if len(found) != 1:
                raise ValueError(f"{error_start} {quoted(name)}, but the file has {listed(names)}.")
            places += found
    return list(dict.fromkeys(places))


def unique_names(names: Iterable[str]) -> list[str]:
    """``names``, with _2, _3 and so on after those that came before."""
    taken: dict[str, int] = {}
    for name in names:
        unused = name
        while unused in taken:
            taken[name] += 1
            unused = f"{name}_{taken[name]}"
        taken[unused] = 1
    return list(taken)


def warn_of_row_numbers(values: np.ndarray, names: Sequence[str], spelling: Spelling) -> None:
    n = len(values)
    if n < _LEAST_COUNTED_ROWS:
        return
    first, last = values[[0, -1]].astype(np.float64)  # n may not fit the stored type
    for j in np.flatnonzero(np.isin(first, (0, 1)) & (last == first + n - 1)):
        if (np.diff(values[:, j]) == 1).all():
            warn(
                f"column {quoted(names[int(j)])} counts the rows, and is used as a variable. "
                f"If it is an identifier, name it with {spelling.identifiers}."
            )


def refuse_names(what: str, options: ReadOptions) -> None:
    if options.columns or options.identifiers:
        raise ValueError(
            f"{what} has no column names, so {options.spelling.columns} and "
            f"{options.spelling.identifiers} do not apply."
        )


def missing_value_error(row: str, name: str, spelling: Spelling) -> ValueError:
    return ValueError(
        f"{row}, column {quoted(name)} has a missing value. Fill it in, remove the row, "
        f"or keep the column out of the analysis with {spelling.identifiers}."
    )


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()
