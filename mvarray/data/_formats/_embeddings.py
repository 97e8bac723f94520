"""Find a table's column of vectors, in whatever form, so that it is never passed over."""

import base64
import binascii
import enum
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mvarray._text import listed, quoted
from mvarray.data._checks.vectors import VectorColumn
from mvarray.data._formats._columns import find_columns, find_identifiers
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats.delimited.numbers import is_missing

SAMPLE_ROWS = 256
_MOST_JUDGED = 16
_NUMBER = r"(?:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|-?(?i:nan|inf|infinity)|null|None|NA)"
_ITEM = re.compile(rf"{_NUMBER}|\.\.\.")
_SCALAR_CALL = re.compile(r"np\.\w+\(([^()]*)\)")  # as in a printed list of NumPy's scalars
_WRAPPED = re.compile(
    r"(?:array|tensor|c)?\(?[\[{(](.*?)[\]})](?:, *(?:dtype|device)=.*)?\)?", re.S
)
# A bin of pandas.cut, or of cut in R.
_HALF_OPEN = re.compile(rf"\(\s*{_NUMBER},\s*{_NUMBER}\]|\[\s*{_NUMBER},\s*{_NUMBER}\)")
_BETWEEN = re.compile(r"\s*[,;|]\s*|\s+")
_OPEN_LIST = re.compile(
    r"""(?:\w+\()?[\[{(][\s\[("']*[-+]?\d*\.\d[\d.eE+-]*["']?[\s,;]+["']?[-+.\d]"""
)
_JSON_WITH_LIST = re.compile(r"[\[{].*?\[\s*(?:-?\d+\.\d[\d.eE+-]*\s*,\s*){2}", re.S)
_VECTOR_NAME = re.compile(r"(?i)(.*[_ .-])?(emb|embed|embeddings?|vec|vectors?)")
_NO_VECTOR: tuple[Any, ...] = (None, "", b"", [], "[]", "NA", "NaN", "nan", "null", "None")
_NO_ITEM = ("null", "None", "NA")
_LONGEST_DIGEST = 64  # bytes


class Form(enum.Enum):
    FLOATS = "lists of floats"
    INTEGERS = "lists of integers"
    TEXT = "lists of numbers as text"
    DOUBTFUL = "what may be lists of numbers as text"
    BYTES = "what look like vectors as bytes"
    NESTED = "nested lists, or lists of numbers in quotation marks"


def choose_vectors(
    names: Sequence[str],
    options: ReadOptions,
    form_of: Callable[[int], Form | None],
    *,
    named: bool,
) -> int | None:
    """The place of the column of vectors to use, or None if the variables are columns."""
    spelling, excluded = options.spelling, find_identifiers(names, options)
    if options.columns:
        start = f"{spelling.columns} names"
        places = find_columns(names, options.columns, start, not_in_ranges=excluded)
    elif options.model_columns and named:
        return None
    else:
        places = [j for j in range(len(names)) if j not in excluded]
    forms = {j: form for j in places if (form := form_of(j))}
    if not forms:
        return None
    if not options.columns:
        rivals = (Form.FLOATS, Form.INTEGERS) if Form.FLOATS in forms.values() else tuple(Form)
        places = [j for j, form in forms.items() if form in rivals]
    if len(places) > 1:
        raise ValueError(
            f"a list column is used alone. Name one of {listed([names[j] for j in places])} "
            f"with {spelling.columns}."
        )
    form = forms[places[0]]
    if form in (Form.BYTES, Form.NESTED):
        remedy = "To analyse them, save each vector as one flat list of numbers."
    elif form is Form.DOUBTFUL and not options.columns:
        remedy = f"To analyse them, name the column with {spelling.columns}."
    else:
        return places[0]
    raise ValueError(
        f"column {quoted(names[places[0]])} holds {form.value}. {remedy} "
        f"To pass over them, name it with {spelling.identifiers}."
    )


def form_of_values(name: str, values: Iterable[Any]) -> Form | None:
    """How a column holds vectors, if it does, judged by its first values as Python objects."""
    sample = [value for value in values if value not in _NO_VECTOR][:_MOST_JUDGED]
    is_called_so = bool(_VECTOR_NAME.fullmatch(name))
    if texts := [value.strip() for value in sample if isinstance(value, str)]:
        if form := _form_of_text(texts):
            return form
        if all(len(text) >= 12 and text == text.replace(" ", "") for text in texts):
            sample = [_from_base64(text) for text in texts]
            # Hexadecimal digests and long codes are valid Base64 too.
            if all(sample) and (is_called_so or _are_floats(sample, ("<f4", "<f8"))):
                return Form.BYTES
    elif blobs := [value for value in sample if isinstance(value, bytes)]:
        size = len(blobs[0])
        is_even = len(blobs) > 1 and {len(blob) for blob in blobs} == {size}
        is_long = size > _LONGEST_DIGEST and (is_even or blobs[0].startswith(b"\x93NUMPY"))
        is_text = _form_of_text([blob.decode("latin-1") for blob in blobs])
        if is_called_so or is_long or is_text or _are_floats(blobs, ("<f2", "<f4", "<f8")):
            return Form.BYTES
    flat = [v for v in sample if isinstance(v, list) and any(map(is_number, v))]
    if flat:
        return Form.FLOATS if any(isinstance(x, float) for v in flat for x in v) else Form.INTEGERS
    if any(map(_hides_vectors, sample)):
        return Form.NESTED
    return Form.DOUBTFUL if is_called_so and not sample else None


def parse_vectors(column: VectorColumn, cells: Iterable[Any], na: NaValues) -> np.ndarray:
    """The matrix of cells such as ``[0.1, 0.2]``, which may be mixed with true lists."""

    def parse(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        if not (items := _items(cell.strip())):
            return None
        with suppress(ValueError):
            vector = np.array(items, np.float64)
            return None if len(items) == 1 and np.isnan(vector[0]) else vector
        if is_missing(cell.strip()) or na.has_word(cell):
            return None
        with suppress(ValueError):
            return [None if item in _NO_ITEM else float(item) for item in items]
        return cell

    return column.from_objects([parse(cell) for cell in cells], np.float64)


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _items(text: str) -> list[str]:
    if _HALF_OPEN.fullmatch(text):
        return [text]
    text = _SCALAR_CALL.sub(r"\1", text)
    inner = (wrapped[1] if (wrapped := _WRAPPED.fullmatch(text)) else text).strip()
    return _BETWEEN.split(inner) if inner else []


def _form_of_text(texts: list[str]) -> Form | None:
    if any(map(_HALF_OPEN.fullmatch, texts)):
        return None
    lists = {text: items for text in texts if all(map(_ITEM.fullmatch, items := _items(text)))}
    lengths = {len(items) for items in lists.values()}
    for text, items in lists.items():
        n_fractions = sum(not item.lstrip("+-").isdecimal() for item in items)
        if text.startswith(("[", "array(", "tensor(")) and n_fractions:
            return Form.TEXT
        # Bare digits with commas or spaces between them may be one number, or a telephone's.
        least = 2 if text.startswith("[") else 3 if _WRAPPED.fullmatch(text) else 8
        if n_fractions >= 3 or (len(lengths) == 1 and len(items) >= least):
            return Form.DOUBTFUL
    others = (text for text in texts if text not in lists)
    is_other_list = any(_OPEN_LIST.match(text) or _JSON_WITH_LIST.match(text) for text in others)
    return Form.DOUBTFUL if is_other_list else None


def _from_base64(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        return b""


def _are_floats(blobs: list[bytes], types: tuple[str, ...]) -> bool:
    """Digests and text, read as floats, have sizes all over the range."""
    size = len(blobs[0])
    if any(len(blob) != size for blob in blobs) or all(blob.isascii() for blob in blobs):
        return False
    for dtype in map(np.dtype, types):
        if size % dtype.itemsize == 0 and size >= 2 * dtype.itemsize:
            sizes = np.abs(np.frombuffer(b"".join(blobs), dtype))
            sizes, most = sizes[sizes != 0], 16 if dtype.itemsize == 2 else 1e6
            if len(sizes) >= 8 and ((sizes > 1e-12) & (sizes < most)).all():
                return True
    return False


def _hides_vectors(value: Any, depth: int = 0) -> bool:
    """Whether there is a list of numbers somewhere inside lists and records."""
    if isinstance(value, dict):
        return any(_hides_vectors(item) for item in value.values())
    if not isinstance(value, list | tuple):
        return False
    if any(isinstance(item, float) or (depth and is_number(item)) for item in value):
        return True
    if value and all(isinstance(item, str) and _ITEM.fullmatch(item) for item in value):
        return any("." in item for item in value)
    return any(_hides_vectors(item, depth + isinstance(item, list)) for item in value)
