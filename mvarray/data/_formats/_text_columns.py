"""Text in formats that also have a type for numbers. Its cells follow the rules of CSV."""

from collections.abc import Callable, Sequence

import numpy as np

from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._variables import (
    Holds,
    Sample,
    are_distinct_wholes,
    are_whole,
    without_gaps,
)
from mvarray.data._formats.delimited import numbers


def sample_text(texts: Sequence[str | None], options: ReadOptions) -> Sample:
    """Digits were stored as text for a reason, unless that was a word for no answer."""
    sample = numbers.sample_cells(_cells(texts), options.na_values)
    if sample.holds is not Holds.NUMBERS:
        return sample
    found = without_gaps(sample.numbers())
    are_keys = are_distinct_wholes(found) and found.max(initial=0) > 10
    if are_keys or (are_whole(found) and found.min(initial=np.inf) > 9999):  # or postcodes
        return Sample(Holds.OTHER)
    if sample.word:
        return sample._replace(holds=Holds.NUMBERS_AMONG_WORDS)
    return sample if options.na_values.words else sample._replace(holds=Holds.NUMBERS_AS_TEXT)


def read_text(
    texts: Sequence[str | None], describe: Callable[[int], str], options: ReadOptions
) -> np.ndarray:
    """The numbers, with NaN for gaps. ``describe`` says where a row's cell is."""
    column = numbers.Column("", _cells(texts), describe)
    mark = options.decimal or numbers.decimal_mark([column], ",", options.spelling)
    values = options.na_values.blanked(numbers.read_numbers(column, mark))
    for row in numbers.faults(column, values, options.na_values)[:1].tolist():
        raise ValueError(numbers.describe_fault(column, row, mark, options.spelling))
    return values


def _cells(texts: Sequence[str | None]) -> np.ndarray:
    return np.array([(text or "").strip() for text in texts], np.dtypes.StringDType())
