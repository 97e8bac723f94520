"""The library's errors and warnings, in the command line's words."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mvarray._text import printable

# Quoted names and whatever is part of a path stay as they are.
_TERM = re.compile(
    r"(?<!\w)'[^']*'|(?<![^\s(])(?:"
    r"(?P<option>missing|metric|linkage|method|correlation|rotation)=['\"](?P<value>[\w-]+)['\"]"
    r"|(?P<switch>standardize|noise|prior)=(?:True|['\"]default['\"])"
    r"|(?P<word>X|n_clusters|n_components|n_factors|covariance_type|size_min|size_max|device(?==))"
    r"(?![^\s=,.)]|\.\S))"
)
_WORDS = {
    "X": "the data",
    "n_clusters": "-k",
    "n_components": "-k",
    "n_factors": "-k",
    "covariance_type": "--covariance",
    "size_min": "--size-min",
    "size_max": "--size-max",
    "device": "--device",
}
_PHRASES = {
    "Leave prior out": "Leave --prior out",
    "Leave the column out, group": "Leave the column out with --id or --columns, group",
    'use "spearman"': "give --correlation spearman",
}
_REMEDY_WITH_NO_FLAG = re.compile(r" Raise max_iter[^.]*\.|max_iter=")


class _VerbatimError(ValueError):
    pass


class _VerbatimWarning(UserWarning):
    pass


@contextmanager
def verbatim() -> Iterator[None]:
    """Spare the messages of this block from rewording, which could hit a column called X."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise _VerbatimError(str(error)) from error
    finally:
        for warning in caught:
            category = _VerbatimWarning if warning.category is UserWarning else warning.category
            warnings.warn(str(warning.message), category, stacklevel=1)


def print_line(line: str, stream: TextIO) -> None:
    """Print one line, whatever is in it and whatever the terminal can encode."""
    encoding = stream.encoding or "utf-8"
    safe = printable(line).encode(encoding, "backslashreplace").decode(encoding)
    print(safe, file=stream, flush=True)


def describe_error(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return f"not enough memory. {error}".strip()
    if isinstance(error, ValueError | ImportError | OSError):
        return _reworded(error)
    return f"{type(error).__name__}: {error}"


def describe_warnings(caught: list[warnings.WarningMessage]) -> list[str]:
    notes = [
        "the plot's font lacks some letters. A .svg file shows them with the viewer's fonts."
        if str(warning.message).startswith(("Glyph ", "Matplotlib currently does not support"))
        else _reworded(warning.message)
        for warning in caught
        if issubclass(warning.category, UserWarning | RuntimeWarning)
    ]
    return list(dict.fromkeys(notes))


def _reworded(problem: Exception | str) -> str:
    if isinstance(problem, _VerbatimError | _VerbatimWarning):
        return str(problem)
    message = _REMEDY_WITH_NO_FLAG.sub("", str(problem).strip())
    for phrase, with_flag in _PHRASES.items():
        message = message.replace(phrase, with_flag)
    message = re.sub(r", ([^,]*) or a larger reg_covar", r" or \1", message)
    return _TERM.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    if match["option"]:
        return f"--{match['option']} {match['value']}"
    return f"--{match['switch']}" if match["switch"] else _WORDS.get(match["word"], match[0])
