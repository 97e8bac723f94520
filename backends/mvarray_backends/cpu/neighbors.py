"""Nearest points by a k-d tree or by products of bytes where those pay, or else by a scan."""

import numpy as np

from mvarray_backends.cpu import kdtree_neighbors, quantized, scan
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.neighbors import Search

_MOST_MIRRORED_ROWS = 1024  # one tile holds so many, whose symmetry saves more than bytes would


def keep_nearest(
    X: np.ndarray,
    Y: np.ndarray,
    kind: str,
    values: np.ndarray,
    indices: np.ndarray,
    *,
    power: float = 2.0,
    first_index: int = 0,
    own_index: int | None = None,
    directionless: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
) -> tuple[np.ndarray, np.ndarray]:
    values, indices = np.ascontiguousarray(values), np.ascontiguousarray(indices, np.intp)
    search = Search(X, Y, kind, power, first_index, own_index, *directionless)
    if kdtree_neighbors.pays(search, values):
        is_merged = kdtree_neighbors.merge(search, values, indices)
    else:
        is_merged = _merge_by_bytes(search, values, indices) or scan.merge(search, values, indices)
    return (values, indices) if is_merged else NotImplemented


def _merge_by_bytes(search: Search, values: np.ndarray, indices: np.ndarray) -> bool:
    X, Y, kind, _, first_index, own_index, *masks = search
    if kind not in PRODUCT_KINDS or any(mask is not None and mask.any() for mask in masks):
        return False
    if own_index == first_index and Y.shape[1] <= _MOST_MIRRORED_ROWS:
        return False
    own_point = -X.shape[1] if own_index is None else own_index - first_index
    best = quantized.Nearest(
        values[0], indices[0], first_index, own_point, kind == "euclidean", kind == "cosine"
    )
    return quantized.search(X, Y, None, best)
