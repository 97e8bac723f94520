"""Which array of an archive holds the rows, and which are their identifiers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import listed, quoted
from mvarray.data._formats._columns import find_columns, find_identifiers
from mvarray.data._formats._dataset import Dataset, as_matrix
from mvarray.data._formats._options import ReadOptions


class ArrayInfo(NamedTuple):
    shape: tuple[int, ...]
    kind: str
    """As ``numpy.dtype.kind``."""


def choose_matrix(
    path: str, arrays: dict[str, ArrayInfo], load: Callable[[str], np.ndarray], options: ReadOptions
) -> Dataset:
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
    if arrays[name].kind == "O":
        raise ValueError(f"{quoted(name)} holds Python objects. Save an array of numbers.")
    values, kept = as_matrix(load(name), quoted(name)), {}
    for other, info in arrays.items():
        if other != name and info.shape == values.shape[:1]:
            if info.kind == "O":
                warn(f"left out {quoted(other)}, which is pickled. Save it with dtype=str.")
            else:
                kept[other] = load(other)
    return Dataset(path, values, (name,), identifiers=kept)
