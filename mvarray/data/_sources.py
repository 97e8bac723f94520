"""Recognise what a call was given as its data, and open it as rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import array_api_compat
import numpy as np

from mvarray.data._checks.convert import (
    as_array,
    is_array,
    is_scipy_sparse,
    is_sparse,
    lists_masked_arrays,
    move_argument,
)
from mvarray.data._checks.frames import check_same_names, column_names, is_frame
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.kinds import is_arrow_matrix, is_arrow_table, is_path
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.sparse import can_stay_sparse
from mvarray.data._formats._contents import NoRowsError
from mvarray.data._formats._dataset import Dataset
from mvarray.data._opening import opened
from mvarray.data._rows.array import array_rows, sparse_block, sparse_rows
from mvarray.data._rows.complete import complete_rows
from mvarray.data._rows.device import through_device
from mvarray.data._rows.gathering import all_rows
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.stream import Shard, StreamRows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, library, namespace, place
from mvarray_backends.tiles import spans


def as_rows(
    X: Any,
    sample_weight: Any = None,
    *,
    device: Any = None,
    name: str = "X",
    batched: bool = True,
    keep_gradients: bool = False,
    move_weights: bool = False,
    sparse: bool = False,
    gaps: Gaps = REFUSED,
) -> Rows:
    """Check the data and weights of a public call, and present them as blocks of rows.

    With a ``device`` the blocks pass through it, and results go back by ``Rows.to_home``.
    ``move_weights`` accepts weights from another library or device, as estimators must.
    ``sparse`` accepts a SciPy sparse matrix, whose block then holds ``SparseValues``.
    ``gaps`` lets the blocks hold NaN, or drops such rows: see ``Rows.has_gaps`` and ``omitted``.
    """
    in_memory = partial(array_rows, batched=batched, keep_gradients=keep_gradients, gaps=gaps)
    if type(X) is np.ndarray and sample_weight is None:  # the usual case skips the questions below
        return _ready(in_memory(X, None, name), name, device, gaps)
    if not gaps.are_refused:
        X = _gaps_as_nan(X)
    if sparse and is_scipy_sparse(X):
        if device is None and can_stay_sparse(X):
            if move_weights and sample_weight is not None:
                sample_weight = move_argument(sample_weight, "sample_weight", np.empty(0))
            return sparse_rows(X, sample_weight, name, gaps)
        X = _densified(X)
    X = opened(X, name)
    if isinstance(X, Rows):
        rows = X
    elif isinstance(X, Dataset):
        if move_weights and sample_weight is not None:
            sample_weight = move_argument(sample_weight, "sample_weight", np.empty(0))
        rows = X.weighted_rows(sample_weight, gaps)
    elif library(X) == "dask":
        from mvarray.data._rows.dask import DaskRows

        rows = chunks = DaskRows(X, sample_weight, name, gaps)
        if gaps.missing == "drop" and chunks.has_gaps:
            rows = chunks.complete(name)
    elif (read := _reader(X, batched)) is not None:
        once = isinstance(X, Iterator)
        rows = StreamRows(
            partial(_titled, read, name, gaps.in_place()), sample_weight, name, once=once, gaps=gaps
        )
        rows.may_change = not _is_stored_matrix(X)
    else:
        if move_weights and sample_weight is not None:
            X = as_array(X, name) if is_array(X) else X
            like = X if is_array(X) else np.empty(0)
            sample_weight = move_argument(sample_weight, "sample_weight", like)
        rows = in_memory(X, sample_weight, name)
    return _ready(rows, name, device, gaps)


def _ready(rows: Rows, name: str, device: Any, gaps: Gaps) -> Rows:
    return through_device(complete_rows(rows, name) if gaps.missing == "drop" else rows, device)


def _gaps_as_nan(X: Any) -> Any:
    """A masked array with NaN for its masked entries. A sparse matrix with NaN is made dense."""
    if is_scipy_sparse(X):
        return _densified(X) if np.isnan(X.tocsr().data).any() else X
    return [*map(_unmasked, X)] if lists_masked_arrays(X) else _unmasked(X)


def _unmasked(X: Any) -> Any:
    if not isinstance(X, np.ma.MaskedArray):
        return X
    return np.ma.filled(X.astype(np.float64) if X.dtype.kind in "biu" else X, np.nan)


def rows_for_fit(
    X: Any,
    fitted: Array,
    batch_shape: tuple[int, ...],
    names: tuple[str, ...] | None,
    sample_weight: Any = None,
    *,
    keep_gradients: bool = False,
    sparse: bool = False,
    gaps: Gaps = REFUSED,
) -> Rows:
    """New rows for a result that holds the array ``fitted``. One matrix serves a whole batch."""
    gaps = gaps.in_place()
    if batch_shape and not isinstance(X, Rows):
        X, own_names = gathered(X, gaps=gaps)
        check_same_names(own_names, names)
        if (X := as_matrices(X)).ndim == 2:
            X = namespace(X).broadcast_to(X, (*batch_shape, *X.shape))
    rows = as_rows(X, sample_weight, keep_gradients=keep_gradients, sparse=sparse, gaps=gaps)
    if place(rows.like) != place(fitted):
        raise ValueError(
            f"X must use the same namespace and device as the fit: it is an array of "
            f"{place(rows.like)}, but the fit is of {place(fitted)}. Convert X, or fit again."
        )
    check_same_names(rows.column_names, names)
    return rows


def gathered(X: Any, name: str = "X", gaps: Gaps = REFUSED) -> tuple[Any, tuple[str, ...] | None]:
    """For calls that need all rows at once: files and streams as one array, and the columns' names.

    What is in memory already comes back as it is, unchecked. No row is dropped.
    """
    if not gaps.are_refused:
        X = _gaps_as_nan(X)
    if is_array(X):
        return X, None
    X = opened(X, name)
    if isinstance(X, Dataset):
        values = X.values
        X.check_finite(gaps)
        return values, X.names
    is_whole = hasattr(X, "__array__") or (isinstance(X, list | tuple) and not any(map(is_path, X)))
    if not isinstance(X, Rows) and (is_whole or _reader(X, batched=True) is None):
        return X, column_names(X)
    rows = as_rows(X, name=name, gaps=gaps.in_place())
    return rows.restore(all_rows(rows, f"Gathering {name}").values), rows.column_names


def _titled(read: Callable[[], Iterable[Any]], name: str, gaps: Gaps) -> Iterator[Shard]:
    for index, item in enumerate(read()):
        title = f"block {index} of {name}"
        try:
            item = opened(item, title)
        except NoRowsError:
            continue
        if isinstance(item, Dataset):
            item.check_gaps(gaps)
        elif not gaps.are_refused:
            item = _unmasked(item)
        yield from item.shards() if isinstance(item, Dataset) else [Shard(title, item)]


def dense_rows(rows: Rows) -> Rows:
    """``rows`` with no sparse block, for a method that cannot follow the non-zeros."""
    if (block := sparse_block(rows)) is None:
        return rows
    weights = None if block.weights is None else block.weights[0]
    return as_rows(_densified(block.values.matrix), weights)


def _densified(X: Any) -> Any:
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
        if is_arrow_matrix(item):
            return not batched
        if is_path(item) or is_arrow_table(item):
            return True
        return getattr(item, "ndim", 0) == 2 and (isinstance(item, np.memmap) or not batched)

    return bool(items) and all(map(is_shard, items))


def _is_stored_matrix(X: Any) -> bool:
    """HDF5 and Zarr arrays, and maps of the other byte order: converting reads them whole."""
    if isinstance(X, np.memmap):
        return X.ndim == 2 and not X.dtype.isnative
    return hasattr(X, "chunks") and hasattr(X, "dtype") and len(getattr(X, "shape", ())) == 2
