"""NumPy's ``.npy`` files, mapped and never unpickled."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from mvarray.data._formats._dataset import Dataset, as_matrix
from mvarray.data._formats._options import ReadOptions

_ZIP_MAGIC = b"PK"


def read(path: str, options: ReadOptions) -> Dataset:
    if options.columns or options.identifiers:
        raise ValueError(
            f"a .npy file has no column names, so {options.spelling.columns} and "
            f"{options.spelling.identifiers} do not apply."
        )
    return Dataset(path, as_matrix(map_npy(path), "the array"))


def write(path: Path, identifiers: dict[str, Any], results: dict[str, np.ndarray]) -> None:
    """Just the labels (n,) or the scores (n, k)."""
    columns = list(results.values())
    is_labels = columns[0].dtype.kind in "iu"
    with path.open("wb") as file:
        np.save(file, columns[0] if is_labels else np.stack(columns, axis=1))


def map_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """The array in ``path`` as a read-only memory map, or an error that names the cause."""
    name = os.fspath(path)
    if os.path.isdir(name):
        raise ValueError(f"{name} is a folder. Pass a list of its .npy files, in order.")
    with open(name, "rb") as file:
        magic = file.read(len(np.lib.format.MAGIC_PREFIX))
    if magic != np.lib.format.MAGIC_PREFIX:
        what = "an archive such as .npz" if magic.startswith(_ZIP_MAGIC) else "not a .npy file"
        raise ValueError(f"{name} is {what}. Save each array with numpy.save.")
    try:
        return np.lib.format.open_memmap(name, mode="r")
    except (ValueError, EOFError) as error:
        if "Python objects" in str(error):
            raise ValueError(f"{name} holds Python objects. Save an array of numbers.") from error
        raise ValueError(f"{name} is truncated or damaged ({error}). Write it again.") from error
