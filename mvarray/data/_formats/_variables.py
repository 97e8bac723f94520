"""Which columns of a table are its variables, by their names and by what they hold."""

import enum
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mvarray._text import listed, quoted
from mvarray.data._formats._columns import IDENTIFIER_NAME, find_columns, find_identifiers
from mvarray.data._formats._options import ReadOptions

_PERSON = "respondent|participant|subject|subj|person|patient|student|customer|user|proband|vp"
_THING = "case|record|serial|resp|ppt|interview|household|obs"
_CASE_NAME = re.compile(
    rf"(?i){_PERSON}|({_PERSON}|{_THING}|response|row|id)[_ .-]?(id|no|nr|num|number|code|key|#)\.?"
    r"|[pusr]id|idx|seqn|(lfd[_ .]*)?nr\.?|lfdn|\.\.\.1|unnamed: 0\.\d+|level_0|_+index.*"
)
# R calls its row names X when it reads them back, but these may be measurements too.
_VAGUE_NAME = re.compile(rf"(?i)x(\.\d+)?|no\.?|num|number|key|code|#|n°|nº|№|{_THING}")
_TIME_OR_INDEX = re.compile(r"(?i).*(date|timestamp)|row|unnamed: 0")
_TOP_OF_SCALES = 10
# SPSS and R put other marks for the spaces and brackets.
_QUALTRICS_DURATION = re.compile(r"(?i)duration[ ._(]+in[ ._]seconds[)._]?")
_QUALTRICS_OTHERS = {"Status", "Progress", "Finished", "LocationLatitude", "LocationLongitude"}
_QUALTRICS_OTHERS |= {"ExternalReference", "Q_RecaptchaScore"}


class Holds(enum.Enum):
    NUMBERS = enum.auto()
    CODES = enum.auto()
    """Digits such as 007."""
    NUMBERS_AS_TEXT = enum.auto()
    """In a format that has a type for numbers."""
    NUMBERS_AMONG_WORDS = enum.auto()
    SCALE_LABELS = enum.auto()
    """Words such as "Strongly agree"."""
    NOTHING = enum.auto()
    OTHER = enum.auto()


class Sample(NamedTuple):
    """What a reader has seen of a column."""

    holds: Holds
    numbers: Callable[[], np.ndarray] = lambda: np.empty(0)
    """Those of its first rows, in order, with NaN for any other cell."""
    word: str = ""
    """The commonest one."""


def choose_variables(
    names: Sequence[str], options: ReadOptions, sample: Callable[[int], Sample], *, named: bool
) -> list[int]:
    """The places of the columns that were asked for, or else of those that hold measurements."""
    identifiers, spelling = find_identifiers(names, options), options.spelling
    doubts: dict[str, list[str]] = defaultdict(list)
    bookkeeping = _bookkeeping(names)
    if options.columns:
        start = f"{spelling.columns} names"
        chosen = find_columns(names, options.columns, start, not_in_ranges=identifiers)
    elif options.model_columns and named:
        chosen = find_columns(names, options.model_columns, "the model needs", split=False)
    elif earlier := set(options.earlier_columns):
        chosen = [
            j
            for j, name in enumerate(names)
            if j not in identifiers
            and (name in earlier or (name not in bookkeeping and _is_plain(name, sample(j))))
        ]
    else:
        chosen, has_y = [], "y" in map(str.lower, names)
        for j, name in enumerate(names):
            if j not in identifiers:
                is_coordinate = has_y and name.lower() == "x"
                is_used, doubt = _judge("" if is_coordinate else name, sample(j), options)
                if is_used and name in bookkeeping:
                    is_used, doubt = False, f"is the survey software's own, {_left_out(options)}"
                chosen += [j] * is_used
                if doubt:
                    doubts[doubt].append(name)
    if both := [names[j] for j in chosen if j in identifiers]:
        raise ValueError(
            f"{quoted(both[0])} cannot be both a variable and an {spelling.identifiers} column."
        )
    notes = [about_columns(affected, doubt) for doubt, affected in doubts.items()]
    if not chosen:
        remedy = f"To use one that looks like an identifier, name it with {spelling.columns}."
        raise ValueError(
            f"no column of numbers is left to analyse among {listed(names)}"
            + (f": {notes[0]}" if notes else f". {remedy}")
        )
    for note in notes:
        options.warn(note)
    return chosen


def about_columns(names: Sequence[str], statement: str) -> str:
    """``statement`` of the first column, and a list of the others."""
    others = f" The same goes for {listed(names[1:])}." if len(names) > 1 else ""
    return f"column {quoted(names[0])} {statement}{others}"


def may_name_cases(name: str) -> bool:
    """Whether identifiers are often called so, though not only they."""
    return bool(_CASE_NAME.fullmatch(name))


def is_vague(name: str) -> bool:
    return bool(_VAGUE_NAME.fullmatch(name))


def are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.floor(numbers)).all())


def are_distinct_wholes(numbers: np.ndarray) -> bool:
    return are_whole(numbers) and len(np.unique(numbers)) == len(numbers)


def without_gaps(numbers: np.ndarray) -> np.ndarray:
    return numbers[np.isfinite(numbers)].astype(np.float64)


def _bookkeeping(names: Sequence[str]) -> set[str]:
    """What Qualtrics and SPSS add to the answers. Elsewhere, Progress may be a variable."""
    durations = set(filter(_QUALTRICS_DURATION.fullmatch, names))
    return {"filter_$", *durations, *(_QUALTRICS_OTHERS if durations else ())}


def _left_out(options: ReadOptions) -> str:
    return f"and is left out. To use it, list the variables with {options.spelling.columns}."


def _is_plain(name: str, sample: Sample) -> bool:
    is_suspect = IDENTIFIER_NAME.fullmatch(name) or may_name_cases(name) or is_vague(name)
    return sample.holds is Holds.NUMBERS and not is_suspect


def _judge(name: str, sample: Sample, options: ReadOptions) -> tuple[bool, str | None]:
    """Whether to use a column, and what to say if leaving it out may be wrong."""
    holds, spelling, left_out = sample.holds, options.spelling, _left_out(options)
    if holds is Holds.OTHER or _is_plain(name, sample):
        return holds is Holds.NUMBERS, None
    if holds is Holds.NOTHING:
        return False, "has no values, and is left out."
    if holds is Holds.SCALE_LABELS:
        return False, (
            f"has answers in words, such as {quoted(sample.word)}, and is left out. "
            "To use it, export the answers as numbers."
        )
    numbers = without_gaps(sample.numbers())
    if IDENTIFIER_NAME.fullmatch(name) or holds is Holds.CODES:
        if _is_scale(numbers):
            return False, f"may be an identifier or the answers on a scale, {left_out}"
        if not (are_whole(numbers) or _TIME_OR_INDEX.fullmatch(name)):
            return False, f"is named like an identifier but holds fractions, {left_out}"
        return False, None
    if len(numbers) > 1 and may_name_cases(name) and are_distinct_wholes(numbers):
        return False, None
    if holds is Holds.NUMBERS_AMONG_WORDS:
        return False, (
            f"has numbers among words such as {quoted(sample.word)}, and is left out. "
            f"If the words mean no answer, name them with {spelling.na_values}."
        )
    if holds is Holds.NUMBERS_AS_TEXT:
        return False, f"holds numbers as text, {left_out}"
    if is_vague(name) and len(numbers) > 2 and (np.diff(numbers) == 1).all():
        return False, f"counts the rows, {left_out}"
    return True, None


def _is_scale(numbers: np.ndarray) -> bool:
    """Whether they are small and repeat. Some may be codes such as -99."""
    distinct = np.unique(numbers)
    sizes = np.abs(distinct)
    is_small = len(sizes) > 0 and sizes.min() <= 5 and np.median(sizes) <= _TOP_OF_SCALES
    return bool(is_small) and len(distinct) < min(len(numbers), _TOP_OF_SCALES + 5)
