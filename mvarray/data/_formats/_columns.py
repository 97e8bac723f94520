"""Find the columns of a table by their names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from mvarray._text import listed, quoted
from mvarray.data._formats._options import ReadOptions

IDENTIFIER_NAME = re.compile(
    r"(?i:index|row|rownames|unnamed: 0|id[_ .-].*|(.*[_ .-])?(id|date|timestamp))|.*[a-z](Id|ID)"
)


def find_identifiers(names: Sequence[str], options: ReadOptions) -> list[int]:
    return find_columns(names, options.identifiers, f"{options.spelling.identifiers} names")


def named_identifiers(names: Sequence[str], given: Iterable[str]) -> set[str]:
    """Those of ``names`` that are called like an identifier, or are among those ``given``."""
    found = {name for name in names if IDENTIFIER_NAME.fullmatch(name)}
    for part in (part for entry in given for part in {entry, *entry.split(",")}):
        with suppress(ValueError):  # a column that is not written
            found.update(names[j] for j in find_columns(names, [part], ""))
    return found


def find_columns(
    names: Sequence[str],
    wanted: Iterable[str],
    error_start: str,
    *,
    split: bool = True,
    not_in_ranges: Collection[int] = (),
) -> list[int]:
    """The places of ``wanted``. Case counts only where it tells two names apart.

    With ``split``, an entry that is no name may be a list ``a,b`` or a range ``a:b``.
    """
    exact, alike = {name: [j] for j, name in enumerate(names)}, defaultdict(list)
    for j, name in enumerate(names):
        alike[_caseless(name)].append(j)

    def matches(name: str) -> list[int]:
        return exact.get(name) or alike.get(_caseless(name), [])

    def ranges(text: str) -> list[range]:
        cuts = (colon.start() for colon in re.finditer(":", text) if split)
        ends = ((a, b) for i in cuts for a in matches(text[:i]) for b in matches(text[i + 1 :]))
        return [range(a, b + 1) if a <= b else range(a, b - 1, -1) for a, b in ends]

    places = []
    for entry in wanted:
        is_list = split and not matches(entry) and not ranges(entry)
        for name in entry.split(",") if is_list else [entry]:
            if len(found := matches(name)) == 1:
                places += found
            elif not found and len(spans := ranges(name)) == 1:
                places += [j for j in spans[0] if j not in not_in_ranges]
            elif not found and spans:
                raise ValueError(
                    f"{error_start} {quoted(name)}, which fits several ranges. List the columns."
                )
            else:
                ends = name.split(":") if split and name.count(":") == 1 else []
                absent = [end for end in ends if not matches(end)]
                end = f"{quoted(absent[0])} in " if len(absent) == 1 else ""
                raise ValueError(
                    f"{error_start} {end}{quoted(name)}, but the file has {listed(names)}."
                )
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


def refuse_names(what: str, options: ReadOptions) -> None:
    if options.columns or options.identifiers:
        raise ValueError(
            f"{what} has no column names, so {options.spelling.columns} and "
            f"{options.spelling.identifiers} do not apply."
        )


def refuse_sheet(options: ReadOptions) -> None:
    if options.sheet is not None:
        raise ValueError(f"this is no workbook, so {options.spelling.sheet} does not apply.")


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()
