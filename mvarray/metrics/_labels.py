"""Labels of any kind as numbered clusters, and batches of partitions one by one."""

from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import restore_batch
from mvarray.data._checks.convert import as_companion, is_array
from mvarray.data._rows.complete import no_complete_row_error
from mvarray_backends.arrays import Array, namespace, to_host


class Clustering(NamedTuple):
    """One partition, on the host."""

    labels: np.ndarray
    """(n,): from 0 to k − 1, in the order of their first rows."""
    first_rows: np.ndarray
    """(k,)"""
    sizes: np.ndarray
    """(k,)"""

    def check_scorable(self, score: str) -> None:
        if not 1 < len(self.sizes) < len(self.labels):
            raise ValueError(
                f"Number of labels is {len(self.sizes)}. Valid values are 2 to n_samples - 1 "
                f"(inclusive) for {score}, here {len(self.labels) - 1}. Pass another partition."
            )


def number_clusters(labels: np.ndarray) -> Clustering:
    codes, n = _codes(labels), len(labels)
    sizes = np.bincount(codes)
    first_rows = np.full(len(sizes), n)
    np.minimum.at(first_rows, codes, np.arange(n))
    order = np.argsort(first_rows)
    used = order[: np.count_nonzero(sizes)]
    return Clustering(np.argsort(order).take(codes), first_rows[used], sizes[used])


def _codes(labels: np.ndarray) -> np.ndarray:
    """A number below n for each label. Integers that lie close together need no sorting."""
    if np.can_cast(labels.dtype, np.intp):
        least = int(labels.min())
        if int(labels.max()) - least < len(labels):
            return np.subtract(labels, least, dtype=np.intp)
    return np.unique(labels, return_inverse=True)[1]


def home_of(labels: Any) -> Array:
    """An array of the library and device that ``labels`` count as."""
    return labels if is_array(labels) and not isinstance(labels, np.ndarray) else np.empty(0)


def host_labels(
    labels: Any, name: str, like: Array, like_name: str = "X", *, may_lack: bool = False
) -> np.ndarray:
    """Numbers, strings or other values that sort (..., n), which must be where ``like`` is.

    With ``may_lack``, a missing value becomes −1.
    """
    if type(labels) is not np.ndarray:
        for field in ("labels", "labels_"):
            if hasattr(labels, field) and not hasattr(labels, "shape"):
                raise ValueError(
                    f"{name} must hold one label for each row. Pass the fit's {field}."
                )
    home = home_of(labels)
    if not isinstance(labels, list | tuple | range):
        as_companion(home, name, like, like_name)
    if isinstance(labels, np.ndarray) and np.ma.is_masked(labels):
        if not may_lack:
            raise ValueError(f"{name} has masked entries. Drop those rows, or give them a label.")
        labels = np.where(np.ma.getmaskarray(labels), -1, labels.astype(object))
    values = to_host(labels) if home is labels else np.asarray(labels)
    if values.ndim == 0 or 0 in values.shape[:-1]:
        raise ValueError(f"{name} must hold one label for each row, but has shape {values.shape}.")
    if values.dtype.kind == "O":
        missing = np.vectorize(_is_missing, otypes=[bool])(values)
    else:
        missing = values != values
    if missing.any():
        if not may_lack:
            raise ValueError(
                f"{name} has a missing value at {np.argwhere(missing)[0].tolist()}. "
                "Drop the row, or give it a label."
            )
        values = np.where(missing, -1, values)
    if values.dtype.kind != "O":
        return values
    numbers: dict[Any, int] = {-1: -1}  # objects of mixed types do not sort
    return np.reshape([numbers.setdefault(x, len(numbers) - 1) for x in values.flat], values.shape)


def has_label(labels: np.ndarray) -> np.ndarray:
    """The mask of the labels other than −1, which a fit gives to a row that it drops."""
    return labels != -1 if labels.dtype.kind in "if" else np.ones(labels.shape, bool)


def scored_rows(labels: np.ndarray, n_observed: np.ndarray, least: int, most: int) -> np.ndarray:
    """The rows that have ``least`` values of ``most``, but for those that a fit dropped for a gap.

    On a complete row −1 is a cluster like any other, such as a mixture's noise.
    """
    kept = (n_observed >= least) & (has_label(labels) | (n_observed == most))
    if not kept.any():
        raise no_complete_row_error("X")
    return np.flatnonzero(kept)


def _is_missing(label: Any) -> bool:
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def broadcast_labels(
    labels: np.ndarray, name: str, batch_shape: tuple[int, ...], n_rows: int, like_name: str = "X"
) -> tuple[list[tuple[int, np.ndarray]], tuple[int, ...]]:
    """Broadcast ``labels`` (..., n) against a batch of problems.

    Returns each problem's flat index with its labels (n,), and the shape of them all.
    """
    mismatch = (
        f"{name} has shape {labels.shape}, but {like_name} needs {(*batch_shape, n_rows)}: "
        "give one label for each row."
    )
    if labels.shape[-1] != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"{[n_rows, labels.shape[-1]]}. {mismatch}"
        )
    problems = np.arange(np.prod(batch_shape, dtype=int)).reshape(batch_shape)
    try:
        shape = np.broadcast_shapes(batch_shape, labels.shape[:-1])
    except ValueError:
        raise ValueError(mismatch) from None
    problems, labels = np.broadcast_to(problems, shape), np.broadcast_to(labels, (*shape, n_rows))
    return [(int(problems[index]), labels[index]) for index in np.ndindex(shape)], shape


def stack_problems(results: list[Array], batch_shape: tuple[int, ...]) -> Array:
    """One result for each problem, as one array. A lone NumPy score is a scalar."""
    stacked = namespace(results[0]).stack(results)
    return (
        stacked[0] if stacked.ndim == 1 and not batch_shape else restore_batch(stacked, batch_shape)
    )
