"""Which array of an archive holds the rows, and which are their identifiers."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import listed, quoted
from mvarray.data._formats._columns import find_columns, find_identifiers
from mvarray.data._formats._contents import (
    Batch,
    Contents,
    Identifiers,
    as_matrix,
    check_matrix,
    identifiers_at_once,
    rows_at_once,
)
from mvarray.data._formats._options import ReadOptions
from mvarray_backends.tiles import spans


class StoredArray(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    """Of the arrays that the next two give."""
    decode: Callable[[int], Iterator[np.ndarray]]
    """Gives so many rows at a time."""
    map: Callable[[], np.ndarray] | None = None

    @classmethod
    def mapped(
        cls, shape: tuple[int, ...], dtype: np.dtype, open_map: Callable[[], np.ndarray]
    ) -> "StoredArray":
        return cls(shape, dtype, lambda size: in_pieces(open_map(), size), open_map)


def in_pieces(array: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (array[span] for span in spans(len(array), size))


def choose_matrix(arrays: dict[str, StoredArray], options: ReadOptions) -> Contents:
    """The one matrix, with every array that has a value for each of its rows."""
    names, spelling = list(arrays), options.spelling
    identifiers = [names[j] for j in find_identifiers(names, options)]
    if options.columns:
        places = find_columns(names, options.columns, f"{spelling.columns} names")
        chosen = [names[j] for j in places]
    else:
        matrices = [name for name in names if len(arrays[name].shape) == 2]
        chosen = [name for name in matrices or names if name not in identifiers]
    if len(chosen) != 1:
        raise ValueError(
            f"name one array with {spelling.columns}. The file has {listed(names) or 'none'}."
        )
    (name,) = chosen
    matrix, kept = arrays[name], {}
    if matrix.dtype.kind == "O":
        raise ValueError(f"{quoted(name)} holds Python objects. Save an array of numbers.")
    check_matrix(matrix.shape, matrix.dtype, quoted(name) if name else "the array")
    for other, array in arrays.items():
        if other != name and array.shape == matrix.shape[:1]:
            if array.dtype.kind == "O":
                warn(f"left out {quoted(other)}, which is pickled. Save it with dtype=str.")
            else:
                kept[other] = array
    pieces = [as_matrix(matrix.map())] if matrix.map else _decoded(matrix, options)
    return Contents(pieces, (name,) if name else (), False, _identifiers(kept), bool(matrix.map))


def _decoded(matrix: StoredArray, options: ReadOptions) -> Iterator[np.ndarray]:
    size = rows_at_once(math.prod(matrix.shape[1:]) * matrix.dtype.itemsize)
    for index, piece in enumerate(matrix.decode(size)):
        options.report(index * size / matrix.shape[0])
        yield as_matrix(piece.astype(piece.dtype.newbyteorder("="), copy=False))


def _identifiers(arrays: dict[str, StoredArray]) -> Identifiers:
    def batches(names: Sequence[str]) -> Iterator[Batch]:
        size = identifiers_at_once(len(names), sum(arrays[name].dtype.itemsize for name in names))
        for pieces in zip(*(arrays[name].decode(size) for name in names), strict=True):
            yield dict(zip(names, pieces, strict=True))

    types = [{name: np.empty(0, array.dtype) for name, array in arrays.items()}]
    return Identifiers(types.copy, batches, tuple(arrays))
