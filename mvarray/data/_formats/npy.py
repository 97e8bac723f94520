"""NumPy's ``.npy`` files, mapped and never unpickled."""

import os
from pathlib import Path
from typing import IO

import numpy as np

from mvarray.data._formats._columns import refuse_names
from mvarray.data._formats._contents import Contents, as_matrix, check_matrix
from mvarray.data._formats._mapping import map_array
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._table import Table
from mvarray.data._rows.output import write_npy


def read(path: str, options: ReadOptions) -> Contents:
    refuse_names("a .npy file", options)
    array = map_npy(path)
    check_matrix(array.shape, array.dtype, "the array")
    return Contents([as_matrix(array)], mapped=True)


def write(path: Path, table: Table) -> None:
    """Just the first result (n,) if it is a label or a flag, or else the scores (n, k)."""
    is_labels = next(iter(table.results.values())).dtype.kind in "biu"
    batches = Table(table.identifiers, (), table.results).batches()
    write_npy((b[0] if is_labels else np.stack(b, axis=1) for b in batches), table.n_rows, path)


def is_npy(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX


def map_npy(path: str) -> np.ndarray:
    """The array in ``path`` as a read-only memory map, or an error that names the cause."""
    with open(path, "rb") as file:
        try:
            shape, fortran, dtype = read_header(file)
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Write it again."
            ) from error
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(f"{path} holds Python objects. Save an array of numbers.")
    return map_array(path, offset, shape, dtype, fortran=fortran)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    layout = np.lib.format
    is_v1 = layout.read_magic(file) == (1, 0)
    return layout.read_array_header_1_0(file) if is_v1 else layout.read_array_header_2_0(file)
