"""Recognise data that do not come as one array in memory."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import array_api_compat
import numpy as np

from mvarray.data._convert import is_sparse
from mvarray.data._frames import is_frame
from mvarray.data._npy import map_npy
from mvarray.data._rows import Rows, as_rows
from mvarray.data._stream import StreamRows
from mvarray_backends import settings
from mvarray_backends.arrays import library
from mvarray_backends.tiles import spans


def open_source(X: Any, sample_weight: Any, name: str, *, batched: bool) -> Rows | None:
    """The rows of files, a Dask array or a source of blocks. None for an ordinary array."""
    if library(X) == "dask":
        from mvarray.data._dask import DaskRows

        return DaskRows(X, sample_weight, name)
    if isinstance(X, str | os.PathLike):
        return as_rows(map_npy(X), sample_weight, name=name, batched=batched)
    read = _reader(X, batched)
    return (
        None
        if read is None
        else StreamRows(read, sample_weight, name, once=isinstance(X, Iterator))
    )


def densified(X: Any) -> Any:
    """A SciPy sparse matrix as an array, or as a source of dense blocks if that is too large."""
    block_rows = settings.working_bytes() // (4 * 8 * max(1, X.shape[-1]))
    if X.ndim != 2 or X.shape[0] <= 4 * block_rows:
        return X.toarray()
    X = X.tocsr()
    return lambda: (X[span].toarray() for span in spans(X.shape[0], block_rows))


def _reader(X: Any, batched: bool) -> Callable[[], Iterable[Any]] | None:
    if isinstance(X, list | tuple):
        return (lambda: X) if is_shard_list(X, batched=batched) else None
    if _is_stored_matrix(X):
        return lambda: [X]
    if array_api_compat.is_array_api_obj(X) or is_frame(X) or is_sparse(X):
        return None
    if hasattr(X, "__array__") or isinstance(X, Sequence | Mapping):
        return None
    if isinstance(X, Iterable):
        return lambda: X
    return X if callable(X) else None


def is_shard_list(items: Sequence[Any], *, batched: bool = True) -> bool:
    """Matrices in memory are not shards where the call takes batches: they are the batch."""

    def is_shard(item: Any) -> bool:
        if isinstance(item, str | os.PathLike):
            return True
        return getattr(item, "ndim", 0) == 2 and (isinstance(item, np.memmap) or not batched)

    return bool(items) and all(map(is_shard, items))


def _is_stored_matrix(X: Any) -> bool:
    """HDF5 and Zarr arrays, and maps of the other byte order: converting reads them whole."""
    if isinstance(X, np.memmap):
        return X.ndim == 2 and not X.dtype.isnative
    return hasattr(X, "chunks") and hasattr(X, "dtype") and len(getattr(X, "shape", ())) == 2
