"""``open_rows``, and the same reader for a path or Arrow data that a call is given directly."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice
from mvarray._text import listed
from mvarray._types import Data
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.kinds import is_arrow_matrix, is_arrow_table, is_path
from mvarray.data._checks.vectors import is_arrow_number
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import PYTHON, ReadOptions
from mvarray.data._formats.npy import is_npy, map_npy
from mvarray_backends.arrays import library

DecimalMark: TypeAlias = Literal[".", ","]
_NO_OPTIONS = PYTHON._replace(where=" For such options, use mvarray.open_rows.")


class OpenedRows:
    """What ``open_rows`` returns. Pass it as ``X``."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset

    @property
    def shape(self) -> tuple[int, int]:
        return self._dataset.shape

    def __repr__(self) -> str:
        unused = listed(self._dataset.identifiers.names)
        without = f", without {unused}" if unused else ""
        return f"<rows of {self._dataset.title}, shape {self.shape}{without}>"


def open_rows(
    source: Data,
    *,
    column: str | Sequence[str] | None = None,
    identifiers: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    header: bool | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    sheet: str | None = None,
) -> OpenedRows:
    """Open files of vectors or tables, to pass as ``X`` to any call.

    It reads Parquet, Arrow, .npy, .npz, safetensors, .fvecs, .bvecs, .fbin, HDF5, JSON lines, CSV,
    Excel, SPSS and .pt. What can be mapped is mapped. The rest is decoded now, once: into memory if
    it fits ``working_memory``, and otherwise into a temporary file that goes when the result does.
    Empty cells, ``NA``, nulls and the like become NaN, for the ``missing`` option of each call.

    Parameters
    ----------
    source : path, list of paths, table or stream of Arrow batches
        A file, a folder or a glob, or a list of those, which keeps its order. The files of a
        folder or a glob come in natural order (part-2 before part-10), without ``_SUCCESS``, hidden
        files and the like. A table is a pandas, Polars or Arrow one, or one of its columns.
    column : str or list of str, optional
        The column of vectors, the array of an archive, or the columns of numbers to use.
        ``"A1:O5"`` is a range, with both its ends. The default is the only column of vectors or
        the only matrix, or else all columns of numbers but identifiers such as ``id``. A warning
        names any doubtful column.
    identifiers : str or list of str, optional
        Columns or ranges to pass over, though they hold numbers.
    encoding : str, optional
        Of a text file that is not Unicode, such as ``"cp1251"``. The default is to read it as
        cp1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark of a CSV file whose numbers do not show it.
    header : bool, optional
        Whether the first row of a CSV file or a sheet holds names, where it could be either.
    na_values : number, str or list of those, optional
        What else stands for a missing value in any variable, as in ``[-99, "Don't know"]``. Numbers
        match by value, and words in any letter case.
    sheet : str, optional
        The name of a workbook's sheet. The default is the first with numbers, with a warning if
        others have some too.

    Returns
    -------
    object
        The rows, in their stored type. Its only attribute is ``shape``, which is (n, p).

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import mvarray
    >>> folder = tempfile.mkdtemp()
    >>> np.savez(f"{folder}/part-1.npz", text=[[0.0, 1.0], [2.0, 3.0]], image=np.eye(2))
    >>> np.savez(f"{folder}/part-2.npz", text=[[4.0, 8.0]], image=np.ones((1, 2)))
    >>> rows = mvarray.open_rows(folder, column="text")
    >>> rows.shape
    (3, 2)
    >>> mvarray.mean(rows).round(6).tolist()
    [2.0, 4.0]
    """
    if encoding is not None:
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError(f"encoding {encoding!r} is unknown. Try 'cp1252'.") from None
    if not isinstance(sheet, str | None):
        raise TypeError(f"sheet must be the name of a sheet, but is {sheet!r}.")
    options = ReadOptions(
        columns=_names("column", column),
        identifiers=_names("identifiers", identifiers),
        encoding=encoding,
        decimal=check_choice("decimal", decimal, (*get_args(DecimalMark), None)),
        header=check_choice("header", header, (True, False, None)),
        na_values=_na_values(na_values),
        sheet=sheet,
    )
    if isinstance(source, OpenedRows) and options == ReadOptions():
        return source
    return OpenedRows(_read(source, options))


def opened(X: Any, name: str) -> Any:
    """A ``Dataset`` if ``X`` is files or Arrow batches, and otherwise what serves as ``X``."""
    if isinstance(X, np.ndarray):
        return X
    if isinstance(X, OpenedRows):
        return X._dataset
    if is_path(X) and is_npy(X):
        from mvarray.data._formats._reading import naming

        with naming(path := os.fspath(X)):
            if (array := map_npy(path)).ndim != 2:
                return array  # a batch of problems, or condensed distances
    if is_arrow_table(X) and all(map(is_arrow_number, X.schema.types)):
        return as_array(X, name)
    if isinstance(X, Iterator) and library(X) != "pyarrow":
        first = list(itertools.islice(X, 1))
        X = itertools.chain(first, X)
        is_ours = any(map(is_arrow_table, first))
    elif isinstance(X, list | tuple):
        are_batches = all(map(is_arrow_table, X)) and not all(map(is_arrow_matrix, X))
        is_ours = bool(X) and (are_batches or all(map(is_path, X)))
    else:
        is_ours = is_path(X) or (library(X) == "pyarrow" and _has_batches(X))
    if not is_ours:
        return X
    try:
        return _read(X, ReadOptions(spelling=_NO_OPTIONS), name, every_column=True)
    except ValueError as error:
        if (message := _NO_OPTIONS.pointing(str(error))) != str(error):
            raise ValueError(message) from error
        raise


def _has_batches(value: Any) -> bool:
    return (
        is_arrow_table(value) or hasattr(value, "to_batches") or hasattr(value, "read_next_batch")
    )


def _names(argument: str, value: Any) -> tuple[str, ...]:
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    names = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, but is {value!r}.")
    return names


def _na_values(given: Any) -> NaValues:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    values = [value for value in (given if is_list else [given]) if value is not None]
    if not all(isinstance(value, str | Real) and not isinstance(value, bool) for value in values):
        raise TypeError(f"na_values must be a number, a word or a list of those, but is {given!r}.")
    return NaValues.of(values)


def _read(source: Any, options: ReadOptions, name: str = "source", **more: bool) -> Dataset:
    from mvarray.data._formats._source import read_source  # a call on an array needs no reader

    return read_source(source, options, name, **more)
