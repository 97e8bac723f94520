"""The numbers and words that the user says stand for a missing value."""

import math
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class NaValues(NamedTuple):
    codes: frozenset[float] = frozenset()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, values: Iterable[str | float]) -> "NaValues":
        codes, words = set(), set()
        for value in values:
            try:
                codes.add(float(value.replace("−", "-") if isinstance(value, str) else value))
            except ValueError:
                words.add(_folded(str(value)))
        return cls(frozenset(c for c in codes if not math.isnan(c)), frozenset(words - {""}))

    def has_word(self, cell: str) -> bool:
        return bool(self.words) and _folded(cell) in self.words

    def blanked(self, values: np.ndarray) -> np.ndarray:
        """``values`` as floats with NaN for the codes, or untouched if there are no codes."""
        if not self.codes:
            return values
        blanked, codes = values.astype(float_type(values.dtype)), np.array(list(self.codes))
        with np.errstate(over="ignore"):
            stored = codes.astype(blanked.dtype)  # -99.9 is another number in float32
        blanked[np.isin(blanked, stored[np.isinf(stored) == np.isinf(codes)])] = np.nan
        return blanked


def float_type(dtype: np.dtype) -> np.dtype:
    """The type that holds NaN beside values of ``dtype``."""
    return dtype.newbyteorder("=") if dtype.kind == "f" else np.dtype(np.float64)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold().replace("\u2019", "'")
